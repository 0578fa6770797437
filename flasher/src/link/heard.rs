//! What one node has said.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use elmbflash_protocol::emergency::Emergency as LifeCycle;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{Chip, NodeId};

use crate::bus::Frame;
use crate::{Control, Emergency, Module};

/// The longest that a bootloader waits after a reset before it starts the application.
const WINDOW: Duration = Duration::from_millis(4400);

const TIME_TO_HOLD: Duration = Duration::from_millis(1500);

/// Within this time of an announcement, another is its duplicate, and a boot-up message may be the
/// bootloader's own.
pub(crate) const SAME_START: Duration = Duration::from_millis(100);

/// A boot-up message that follows another as closely as this is its duplicate.
const SAME_BOOT_UP: Duration = Duration::from_millis(20);

const NMT_STATE_STOPPED: u8 = 4;
const NMT_STATE_OPERATIONAL: u8 = 5;
const NMT_START: u8 = 1;

/// The predefined identifiers of a node's PDOs, less its node-ID.
const TRANSMIT_PDOS: [u16; 4] = [0x180, 0x280, 0x380, 0x480];
const RECEIVE_PDOS: [u16; 4] = [0x200, 0x300, 0x400, 0x500];

/// These limit the memory taken by a node that keeps talking to another master.
pub(crate) const REPLIES_KEPT: usize = 96;
const EMERGENCIES_KEPT: usize = 32;

/// A point in the sequence of frames heard. Frames that an adapter delivers together share a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment {
    pub(super) order: u64,
    pub time: Duration,
}

#[derive(Default)]
pub(crate) struct Heard {
    /// Frames on its SDO reply identifier that nobody has taken yet.
    pub replies: VecDeque<Frame>,
    pub emergencies: Vec<Emergency>,
    /// The last FEh emergency.
    pub announced: Option<Moment>,
    /// The last FEh emergency, also if it looked like a duplicate: it may have been another
    /// module's.
    pub announced_again: Option<Moment>,
    /// The last FEh emergency that gave a reset, and not a jump, as its cause.
    pub reset: Option<Moment>,
    pub cannot_start: Option<Moment>,
    pub no_bootloader: Option<Moment>,
    pub boot_up: Option<Moment>,
    /// The last heartbeat, or emergency that is not a bootloader's.
    pub application_spoke: Option<Moment>,
    /// The last boot-up message that was no duplicate.
    pub fresh_boot_up: Option<Moment>,
    /// The last heartbeat or guarding reply, if it said Stopped.
    stopped: Option<Moment>,
    /// The last sign of its NMT state, with whether that was Operational.
    operational: Option<(Moment, bool)>,
    /// When guarding requests last went unanswered, as they do in an application without NMT states.
    pub ignored_guarding: Option<Moment>,
    /// When a procedure last made sure that an application runs, which may not have said so itself.
    pub found_application: Option<Moment>,
    /// When a procedure last held its bootloader, and left it waiting for the next command.
    pub held: Option<Moment>,
    /// That bootloader would otherwise have started the application.
    pub held_back_start: bool,
    /// The last abort with which an application refused to hand control to the bootloader.
    pub refused_stop: Option<(Moment, AbortCode)>,
    last_reply: Option<Moment>,
    /// The identifiers of the PDOs that it sent, and that it was sent.
    pub pdos_from: BTreeSet<u16>,
    pub pdos_to: BTreeSet<u16>,
    /// Another master has guarded it, or sent it an SDO request or an NMT command.
    pub has_other_master: bool,
}

impl Heard {
    /// What the node has shown of itself unasked, if anything.
    pub fn module(&self, node: NodeId, now: Duration) -> Option<Module> {
        self.bootloader().max(self.application())?;
        let control = if self.bootloader_in_control(now) {
            Control::Bootloader
        } else {
            Control::Application
        };
        let emergencies = self.emergencies.clone();
        let nmt_stopped = self.is_nmt_stopped();
        Some(Module { chip: self.chip(), emergencies, nmt_stopped, ..Module::new(node, control) })
    }

    pub(super) fn hear(&mut self, node: NodeId, frame: &Frame, now: Moment) {
        let id = frame.id() as u16;
        let function = id - u16::from(node.get());
        if frame.is_remote() {
            self.has_other_master |= id == node.boot_up_id();
        } else if id == node.sdo_request_id() {
            self.has_other_master |= frame.data().len() == 8;
        } else if TRANSMIT_PDOS.contains(&function) {
            self.pdos_from.insert(id);
        } else if RECEIVE_PDOS.contains(&function) {
            self.pdos_to.insert(id);
        } else if id == node.sdo_reply_id() {
            self.last_reply = Some(now);
            if self.replies.len() == REPLIES_KEPT {
                self.replies.pop_front();
            }
            self.replies.push_back(*frame);
        } else if id == node.boot_up_id() {
            match frame.data() {
                [0] => {
                    self.boot_up = Some(now);
                    if self.fresh_boot_up.is_none_or(|at| now.time >= at.time + SAME_BOOT_UP) {
                        self.fresh_boot_up = Some(now);
                    }
                }
                [state] if matches!(state & 0x7F, 4 | 5 | 127) => {
                    self.application_spoke = Some(now);
                    self.stopped = (state & 0x7F == NMT_STATE_STOPPED).then_some(now);
                    self.operational = Some((now, state & 0x7F == NMT_STATE_OPERATIONAL));
                }
                _ => {}
            }
        } else if id == node.emergency_id()
            && let Ok(data) = frame.data().try_into()
        {
            self.hear_emergency(Emergency(data), now);
        }
    }

    /// Takes in an NMT command that another master has sent to the node.
    pub(super) fn hear_nmt_command(&mut self, command: u8, now: Moment) {
        self.has_other_master = true;
        self.operational = Some((now, command == NMT_START));
    }

    fn hear_emergency(&mut self, emergency: Emergency, now: Moment) {
        match LifeCycle::parse(&emergency.0) {
            Some(LifeCycle::InControl { reset_flags }) => {
                self.announced_again = Some(now);
                let is_recent = self.announced.is_some_and(|at| now.time < at.time + SAME_START);
                let repeats = self.emergencies.last() == Some(&emergency);
                if is_recent && repeats && self.boot_up < self.announced {
                    return;
                }
                self.announced = Some(now);
                if reset_flags != 0 {
                    self.reset = Some(now);
                }
            }
            Some(LifeCycle::CannotStart) => self.cannot_start = Some(now),
            Some(LifeCycle::NoBootloader) => self.no_bootloader = Some(now),
            None => self.application_spoke = Some(now),
        }
        if self.emergencies.len() == EMERGENCIES_KEPT {
            self.emergencies.remove(0);
        }
        self.emergencies.push(emergency);
    }

    /// Whether its application was last known to be in NMT Stopped, where it answers no SDO.
    pub fn is_nmt_stopped(&self) -> bool {
        self.stopped > self.program_started().max(self.last_reply)
    }

    /// Whether the application that runs now is in NMT Operational, if that has been heard.
    pub fn is_operational(&self) -> Option<bool> {
        self.operational.filter(|&(at, _)| Some(at) > self.program_started()).map(|(_, is)| is)
    }

    pub fn forget_nmt_state(&mut self) {
        self.operational = None;
    }

    /// The abort with which the application that runs now has refused to stop, if it has.
    pub fn refusal_to_stop(&self) -> Option<AbortCode> {
        self.refused_stop.filter(|&(at, _)| Some(at) > self.program_started()).map(|(_, code)| code)
    }

    /// Whether an earlier command has kept the application from starting, and none has started since.
    pub fn is_held_back(&self) -> bool {
        self.held_back_start && self.held > self.program_started().max(self.application())
    }

    /// Whether its last message said that there is no application to start.
    pub fn has_nothing_to_start(&self) -> bool {
        self.cannot_start > self.announced.max(self.application())
    }

    pub fn has_replied(&self) -> bool {
        self.last_reply.is_some()
    }

    /// The last FEh emergency.
    pub fn announcement(&self) -> Option<Emergency> {
        let announces =
            |it: &&Emergency| matches!(LifeCycle::parse(&it.0), Some(LifeCycle::InControl { .. }));
        self.emergencies.iter().rfind(announces).copied()
    }

    /// When a bootloader or an application last said that it had started.
    pub fn program_started(&self) -> Option<Moment> {
        self.announced.max(self.boot_up)
    }

    /// The last sign of a bootloader.
    pub fn bootloader(&self) -> Option<Moment> {
        self.announced.max(self.cannot_start).max(self.held)
    }

    /// The last boot-up message that cannot have been a bootloader's.
    pub fn application_started(&self) -> Option<Moment> {
        let with_announcement =
            |at: &Moment| self.announced.is_some_and(|own| at.time.abs_diff(own.time) < SAME_START);
        self.boot_up.filter(|at| !with_announcement(at))
    }

    /// The last sign of an application.
    pub fn application(&self) -> Option<Moment> {
        let spoke = self.application_started().max(self.application_spoke);
        spoke.max(self.no_bootloader).max(self.found_application)
    }

    /// Whether the bootloader was last heard counting down to the application's start.
    pub fn in_window(&self, now: Duration) -> bool {
        self.reset >= self.bootloader().max(self.application())
            && self.reset.is_some_and(|at| now < at.time + WINDOW)
    }

    /// Whether there is time to hold the window before the application can start.
    pub fn early_in_window(&self, now: Duration) -> bool {
        self.in_window(now + TIME_TO_HOLD)
    }

    /// When a window that is open has surely closed, if nothing was missed since `listening_began`.
    pub fn window_end(&self, listening_began: Duration) -> Duration {
        if self.bootloader() > self.reset {
            return Duration::ZERO;
        }
        self.reset.map_or(listening_began, |reset| reset.time) + WINDOW
    }

    /// Whether all that was heard says that a bootloader is in control.
    pub fn bootloader_in_control(&self, now: Duration) -> bool {
        let waits = self.bootloader() > self.reset && self.bootloader() > self.application();
        waits || self.in_window(now)
    }

    pub fn chip(&self) -> Option<Chip> {
        self.emergencies.iter().rev().find_map(|emergency| emergency.chip())
    }
}
