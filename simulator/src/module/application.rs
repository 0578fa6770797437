//! A NIKHEF application, as far as an update can tell. It stands in for whatever the flash holds.

use std::collections::VecDeque;
use std::time::Duration;

use elmbflash_bootloader::Channel;
use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::object::{self, Object, program_control};
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{NMT_RESET_NODE, NodeId};

use super::dictionary::{Dictionary, SET_VOLTAGE, check_flash, check_never_ends};
use super::hardware::Hardware;
use super::sdo::{abort, object_of, reply, written};
use super::{BootloaderKind, Next, Quirk, ResetCause, Traits};

const START_UP_TIME: Duration = Duration::from_millis(20);
const SHORTEST_WATCHDOG: Duration = Duration::from_millis(16);
const LATER: Duration = Duration::from_millis(1500);
const CYCLES_PER_FRAME: usize = 2000;

const NMT_START: u8 = 0x01;
const NMT_STOP: u8 = 0x02;
const NMT_PRE_OPERATIONAL: u8 = 0x80;
const NMT_RESET_COMMUNICATION: u8 = 0x82;

const NO_BOOTLOADER: [u8; 8] = [0x00, 0x50, 0x80, 0xF1, 0, 0, 0, 0];

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Initialising,
    Announcing,
    /// With the state's number in CiA 301.
    Serving(u8),
    Leaving,
    Hung,
    /// Hung before it has turned on its CAN controller.
    Dark,
}

const STOPPED: State = State::Serving(4);
const OPERATIONAL: State = State::Serving(5);
const PRE_OPERATIONAL: State = State::Serving(127);

pub(super) struct Application {
    pub(super) dictionary: Dictionary,
    traits: Traits,
    node: NodeId,
    state: State,
    /// When the watchdog resets the chip.
    bite: Option<Duration>,
    is_guarded: bool,
    guard_toggle: u8,
    /// What is left of a segmented upload.
    upload: VecDeque<u8>,
}

impl Application {
    pub(super) fn starting(hardware: &Hardware, traits: &Traits) -> Self {
        let traits = traits.of_application(hardware.application_section());
        let starves = [Quirk::NeverFeedsWatchdog, Quirk::Hung, Quirk::Silent]
            .iter()
            .any(|&it| traits.has(it));
        let life = match () {
            () if traits.has(Quirk::ResetsAtOnce) => Some(SHORTEST_WATCHDOG),
            () if traits.has(Quirk::ResetsLater) => Some(LATER),
            () => hardware.watchdog.filter(|_| starves),
        };
        let is_dark = traits.has(Quirk::Silent)
            || traits.has(Quirk::ResetsAtOnce)
            || check_never_ends(hardware, &traits);
        let mut dictionary = Dictionary::default();
        if traits.has(Quirk::StartsLive) {
            dictionary.volts = 900;
        }
        Self {
            dictionary,
            node: traits.node_of_application(hardware),
            traits,
            state: if is_dark { State::Dark } else { State::Initialising },
            bite: life.map(|life| hardware.now + life),
            is_guarded: false,
            guard_toggle: 0,
            upload: VecDeque::new(),
        }
    }

    /// One that started long ago.
    pub(super) fn running(hardware: &mut Hardware, traits: &Traits) -> Self {
        let mut application = Self::starting(hardware, traits);
        if application.is_on_bus() {
            application.begin_serving(hardware);
        }
        application
    }

    pub(super) fn is_on_bus(&self) -> bool {
        self.state != State::Dark
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.state == STOPPED
    }

    pub(super) fn is_operational(&self) -> bool {
        self.state == OPERATIONAL
    }

    /// Whether `frame` asks for this node's state.
    pub(super) fn hear_guard_request(&mut self, frame: &Frame) -> bool {
        let asks = frame.is_remote()
            && !frame.is_extended()
            && frame.id() == self.node.boot_up_id().into();
        self.is_guarded |= asks;
        asks
    }

    pub(super) fn step(&mut self, hardware: &mut Hardware) -> Next {
        if self.bite.is_some_and(|bite| bite <= hardware.now) {
            return Next::EnterBootloader(Some(ResetCause::Watchdog));
        }
        match self.state {
            _ if hardware.can.outbox.is_some() => return Next::Wait(self.bite),
            State::Initialising => {
                hardware.now += START_UP_TIME;
                if self.traits.has(Quirk::HangsOnLongFlashCheck) {
                    // An application without a CRC starts all the same.
                    let _ = check_flash(hardware);
                }
                self.state = State::Announcing;
            }
            State::Announcing => {
                self.begin_serving(hardware);
                hardware.transmit(self.node.boot_up_id(), &[0]);
            }
            State::Hung | State::Dark => return Next::Wait(self.bite),
            State::Leaving => return Next::EnterBootloader(None),
            State::Serving(state) if std::mem::take(&mut self.is_guarded) => {
                hardware.transmit(self.node.boot_up_id(), &[state | self.guard_toggle]);
                self.guard_toggle ^= 0x80;
            }
            State::Serving(_) => return self.take_frame(hardware),
        }
        Next::Continue
    }

    fn begin_serving(&mut self, hardware: &mut Hardware) {
        self.node = self.traits.node_of_application(hardware);
        self.state = if self.traits.has(Quirk::Hung) { State::Hung } else { PRE_OPERATIONAL };
        self.is_guarded = false;
        hardware.can.inbox.clear();
        hardware.can.sdo_id = Some(self.node.sdo_request_id());
    }

    fn take_frame(&mut self, hardware: &mut Hardware) -> Next {
        let Some((channel, frame)) = hardware.can.inbox.pop_front() else {
            return Next::Wait(self.bite);
        };
        hardware.spend(CYCLES_PER_FRAME);
        match (channel, frame.data()) {
            (Channel::Nmt, &[command, node]) if node == 0 || node == self.node.get() => {
                match command {
                    NMT_RESET_NODE => return Next::EnterBootloader(Some(ResetCause::Watchdog)),
                    NMT_RESET_COMMUNICATION => self.state = State::Announcing,
                    NMT_STOP => self.state = STOPPED,
                    NMT_START => self.state = OPERATIONAL,
                    NMT_PRE_OPERATIONAL => self.state = PRE_OPERATIONAL,
                    _ => {}
                }
            }
            (Channel::Sdo, request) if self.state != STOPPED => {
                if let Ok(request) = request.try_into()
                    && let Some(answer) = self.serve(hardware, request)
                {
                    hardware.transmit(self.node.sdo_reply_id(), &answer);
                }
            }
            _ => {}
        }
        Next::Continue
    }

    fn serve(&mut self, hardware: &mut Hardware, request: &[u8; 8]) -> Option<[u8; 8]> {
        let (object, command) = (object_of(request), request[0] & sdo::COMMAND);
        if command == sdo::UPLOAD_SEGMENT && !self.upload.is_empty() {
            return Some(self.next_segment(request[0] & sdo::TOGGLE));
        }
        self.upload.clear();
        let asks_to_leave = |data: [u8; 4]| {
            object == object::ENTER_BOOTLOADER
                || (object, data[0]) == (object::PROGRAM_CONTROL, program_control::STOP)
        };
        let result = match (command, written(request)) {
            (sdo::ABORT, _) => return None,
            (sdo::UPLOAD, _)
                if object.index == SET_VOLTAGE.index
                    && self.traits.has(Quirk::IgnoresVoltageRequests) =>
            {
                return None;
            }
            (_, Some(data)) if asks_to_leave(data) && self.traits.has(Quirk::RefusesToStop) => {
                Err(AbortCode::WRONG_STATE)
            }
            (sdo::UPLOAD, _) => self
                .dictionary
                .read(hardware, &self.traits, object)
                .map(|value| self.first_reply(object, value)),
            (_, Some(data)) if asks_to_leave(data) && !self.traits.has(Quirk::NoEntry) => {
                return self.leave(hardware, object);
            }
            (_, Some(data)) => self
                .dictionary
                .write(hardware, &self.traits, object, data)
                .map(|()| reply(sdo::DOWNLOAD_REPLY, object, &[])),
            (_, None) => Err(AbortCode::BAD_COMMAND),
        };
        if object == object::FLASH_CHECK && check_never_ends(hardware, &self.traits) {
            self.state = State::Hung;
            return None;
        }
        Some(result.unwrap_or_else(|code| abort(object, code)))
    }

    fn first_reply(&mut self, object: Object, value: Vec<u8>) -> [u8; 8] {
        if value.len() <= 4 {
            return reply(sdo::UPLOAD_REPLY | sdo::expedited(value.len() as u8), object, &value);
        }
        self.upload = value.into();
        reply(sdo::UPLOAD_REPLY | sdo::SIZED, object, &(self.upload.len() as u32).to_le_bytes())
    }

    fn next_segment(&mut self, toggle: u8) -> [u8; 8] {
        let (mut segment, length) = ([0; 8], self.upload.len().min(7));
        segment[1..].iter_mut().zip(self.upload.drain(..length)).for_each(|(to, from)| *to = from);
        let last = if self.upload.is_empty() { sdo::LAST_SEGMENT } else { 0 };
        segment[0] = sdo::SEGMENT | toggle | (7 - length as u8) << 1 | last;
        segment
    }

    fn leave(&mut self, hardware: &mut Hardware, object: Object) -> Option<[u8; 8]> {
        if matches!(self.traits.bootloader, BootloaderKind::Absent) {
            hardware.transmit(self.node.emergency_id(), &NO_BOOTLOADER);
            return None;
        }
        self.state = State::Leaving;
        (!self.traits.has(Quirk::NoEntryReply)).then_some(reply(sdo::DOWNLOAD_REPLY, object, &[]))
    }
}
