//! Turns what the chip does and sends into an [`Observation`], whoever drives the bus.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Emergency, Faults};
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{ByteAddress, NodeId, eeprom, object};
use elmbflash_simulator::Device;

use super::Occasion;
use super::frames::{Stray, boot_up_of};
use super::observation::{Arrival, HandBack, Mishap, MishapKind, Moment, Observation, Start};
use super::waits::Waits;
use crate::{EmulatedChip, Origin, Reset, Restart, RestartCause};

/// Some applications send their boot-up message twice. A repeat within this time is no restart.
const SAME_START: Duration = Duration::from_secs(1);

/// The most commands that are kept, and the most other stray frames.
const MOST_STRAYS: usize = 256;

#[derive(Default)]
pub(super) struct Recorder {
    pub observation: Observation,
    /// The bus's.
    pub bitrate: u32,
    /// The times of each of the observation's starts.
    times: Vec<Times>,
    restarts_seen: usize,
    waits: Waits,
    /// When 5E00h was first written. From then on a restart is wanted, until the next start.
    asked_to_leave: Option<Duration>,
}

#[derive(Clone, Copy)]
struct Times {
    /// When the start was ordered.
    ordered: Duration,
    /// When the bootloader first started the application after that.
    began: Option<Duration>,
    /// When the application last answered.
    answered: Option<Duration>,
}

impl Recorder {
    /// Counts all that follows toward a new start.
    pub fn expect_start(&mut self, occasion: Occasion, chip: &EmulatedChip) {
        self.sample(chip);
        let node = NodeId::from_eeprom(chip.eeprom()[usize::from(eeprom::NODE_ID)]);
        self.observation.starts.push(Start::new(occasion, node));
        self.times.push(Times { ordered: chip.now(), began: None, answered: None });
        self.asked_to_leave = None;
        self.waits.forget();
    }

    pub fn start(&mut self) -> Option<&mut Start> {
        self.observation.starts.last_mut()
    }

    /// Notes what the chip has done since the last call.
    pub fn sample(&mut self, chip: &EmulatedChip) {
        if let Some(times) = self.times.last_mut().filter(|times| times.began.is_none()) {
            times.began = chip.application_started_at().filter(|&at| at >= times.ordered);
        }
        for restart in &chip.restarts()[self.restarts_seen..] {
            if !restart.in_bootloader && restart.cause != RestartCause::Reset(Reset::PowerOn) {
                self.restarted(restart);
            }
        }
        self.restarts_seen = chip.restarts().len();
    }

    /// Lets time pass for the record of what the application waits for.
    pub fn sample_waits(&mut self, chip: &mut EmulatedChip) {
        self.waits.sample(chip);
    }

    fn restarted(&mut self, restart: &Restart) {
        let moment = self.moment(&restart.origin);
        let waits = match restart.cause {
            RestartCause::Reset(Reset::Watchdog) => self.waits.before(restart),
            _ => Vec::new(),
        };
        self.waits.forget();
        match (self.asked_to_leave, &mut self.observation.hand_back) {
            (Some(asked), Some(hand_back)) => {
                let delay = restart.origin.at.saturating_sub(asked);
                hand_back.restart.get_or_insert((restart.cause, delay, moment));
            }
            _ => self.add_mishap(MishapKind::Restart(restart.cause), moment, waits),
        }
    }

    /// The application has been silent for too long.
    pub fn fell_silent(&mut self, chip: &EmulatedChip) {
        let mut origin = chip.origin();
        origin.at = self.times.last().and_then(|times| times.answered).unwrap_or(origin.at);
        let kind = MishapKind::Silence { bitrate: bitrate_of(chip, self.bitrate) };
        self.add_mishap(kind, self.moment(&origin), self.waits.while_silent());
    }

    fn add_mishap(&mut self, kind: MishapKind, moment: Moment, waits: Vec<crate::Outside>) {
        if let Some(start) = self.start() {
            let is_before_arrival = start.arrival.is_none();
            start.mishap.get_or_insert(Mishap { kind, moment, is_before_arrival, waits });
        }
    }

    /// Keeps those of `faults` that this start has not reported before.
    pub fn add_faults(&mut self, faults: &Faults, moment: Moment) {
        let Some(start) = self.start() else { return };
        let new = start.faults.iter().fold(faults.clone(), |new, (known, _)| new.beyond(known));
        if !new.is_empty() && start.faults.len() < MOST_STRAYS {
            start.faults.push((new, moment));
        }
    }

    /// Notes a frame that the host sends.
    pub fn sent(&mut self, frame: &Frame, now: Duration) {
        let is_request = self.start().map(|it| it.node().sdo_request_id()) == frame.data_id();
        if is_request && names_hand_back(frame) && frame.data()[0] & sdo::COMMAND == sdo::DOWNLOAD {
            self.asked_to_leave.get_or_insert(now);
        }
    }

    /// Notes a frame that the chip has sent, unless it is the bootloader's.
    pub fn heard(&mut self, frame: &Frame, chip: &EmulatedChip) {
        let origin = chip.origin_of(frame).cloned().unwrap_or_else(|| chip.origin());
        let (Some(start), true) =
            (self.observation.starts.last(), origin.pc < chip.chip().boot_start())
        else {
            return;
        };
        let (node, arrived) = (start.node(), start.arrival.as_ref().map(|it| it.moment.after));
        let moment = self.moment(&origin);
        let is_answer = frame.data_id() == Some(node.sdo_reply_id());
        match (boot_up_of(frame), arrived) {
            (Some(node), None) => return self.arrive(node, true, moment, origin.at),
            (None, None) if is_answer => self.arrive(node, false, moment.clone(), origin.at),
            (Some(own), Some(first)) if own == node && self.asked_to_leave.is_none() => {
                if moment.after > first + SAME_START {
                    self.add_mishap(MishapKind::SecondBootUp, moment, Vec::new());
                } else if let Some(arrival) = self.start().and_then(|it| it.arrival.as_mut()) {
                    arrival.is_boot_up = true;
                }
                return;
            }
            _ => {}
        }
        if is_answer {
            self.answered(frame, moment, origin.at);
        } else if frame.data_id() == Some(node.emergency_id()) && frame.data().len() >= 2 {
            let mut bytes = [0; 8];
            bytes[..frame.data().len()].copy_from_slice(frame.data());
            let mut faults = Faults::default();
            faults.add(Emergency(bytes));
            self.add_faults(&faults, moment);
        } else if let Some(stray) = Stray::of(frame, node) {
            self.add_stray(frame, stray, moment);
        }
    }

    fn arrive(&mut self, node: NodeId, is_boot_up: bool, moment: Moment, at: Duration) {
        if let Some(start) = self.start() {
            start.arrival = Some(Arrival { node, is_boot_up, moment });
        }
        self.gave_sign_of_life(at);
    }

    fn answered(&mut self, frame: &Frame, moment: Moment, at: Duration) {
        self.gave_sign_of_life(at);
        if let (Some(hand_back), &[sdo::ABORT, _, _, _, a, b, c, d]) =
            (&mut self.observation.hand_back, frame.data())
            && self.asked_to_leave.is_some()
            && names_hand_back(frame)
            && AbortCode(u32::from_le_bytes([a, b, c, d])) != AbortCode::WRITE_ONLY
        {
            hand_back.refusal = Some((AbortCode(u32::from_le_bytes([a, b, c, d])), moment));
        }
    }

    fn gave_sign_of_life(&mut self, at: Duration) {
        self.times.last_mut().into_iter().for_each(|times| times.answered = Some(at));
        self.waits.end_silence(at);
    }

    fn add_stray(&mut self, frame: &Frame, stray: Stray, moment: Moment) {
        let strays = &mut self.observation.strays;
        let alike = || strays.iter().filter(|(_, kind, _)| kind.is_command() == stray.is_command());
        let is_known = alike().any(|(known, kind, _)| known.id() == frame.id() && *kind == stray);
        if !is_known && alike().count() < MOST_STRAYS {
            strays.push((*frame, stray, moment));
        }
    }

    /// The second update begins.
    pub fn expect_hand_back(&mut self) {
        self.observation.hand_back = Some(HandBack::default());
        self.waits.forget();
    }

    /// The second update has failed with `error`.
    pub fn fail_hand_back(&mut self, error: String, chip: &EmulatedChip) {
        let end = Some(self.moment(&chip.origin()));
        let Some(hand_back) = &mut self.observation.hand_back else { return };
        let waits = match hand_back.refusal {
            Some(_) => self.waits.read_at_all(),
            None => self.waits.while_silent(),
        };
        let (error, bitrate) = (Some(error), bitrate_of(chip, self.bitrate));
        *hand_back = HandBack { error, waits, bitrate, end, ..hand_back.clone() };
    }

    /// `origin` as the start before it sees it.
    pub fn moment(&self, origin: &Origin) -> Moment {
        let addresses = [origin.pc].into_iter().chain(origin.callers.iter().copied());
        self.moment_at(origin.at, addresses.collect())
    }

    pub fn moment_at(&self, at: Duration, addresses: Vec<ByteAddress>) -> Moment {
        let mut starts = self.observation.starts.iter().zip(&self.times);
        match starts.rfind(|(_, times)| times.ordered <= at) {
            Some((start, times)) => {
                let after = at.saturating_sub(times.began.unwrap_or(times.ordered));
                Moment { occasion: start.occasion, after, addresses }
            }
            None => Moment { occasion: Occasion::Update, after: Duration::ZERO, addresses },
        }
    }

    /// Adds what the chip has kept for the whole run.
    pub fn finish(mut self, chip: &EmulatedChip) -> Observation {
        self.sample(chip);
        let changed = chip.eeprom_changes().map(|(at, origin)| (at, self.moment(origin))).collect();
        let in_application = |pc| pc < chip.chip().boot_start();
        let violations = chip.violations().iter().filter(|it| in_application(it.pc));
        let broken = violations.map(|it| (it.rule, self.moment_at(it.at, vec![it.pc]))).collect();
        let mut observation = self.observation;
        observation.eeprom.after = chip.eeprom().to_vec();
        observation.eeprom.changed = changed;
        observation.eeprom.written = chip.eeprom_written().collect();
        Observation { deepest_stack: chip.deepest_stack(), broken_rules: broken, ..observation }
    }
}

/// The chip's bit rate, which counts as the bus's if it is near enough to take part.
fn bitrate_of(chip: &EmulatedChip, bus: u32) -> Option<u32> {
    if chip.is_on_bus(bus) { Some(bus) } else { chip.can_bitrate() }
}

/// Whether `frame`, if it is an SDO, is about 5E00h.
fn names_hand_back(frame: &Frame) -> bool {
    frame.data().get(1..3) == Some(&object::ENTER_BOOTLOADER.index.to_le_bytes())
}
