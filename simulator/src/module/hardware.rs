//! The chip that every program of a module runs on.

use std::collections::VecDeque;
use std::time::Duration;

use elmbflash_bootloader::{Board, Channel};
use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{Chip, NMT_ID, NodeId, Page, PageData, eeprom, sdo};

use super::flash::{Flash, OPERATION_TIME};

const EEPROM_WRITE_TIME: Duration = Duration::from_micros(8500);

pub(super) struct Hardware {
    pub(super) chip: Chip,
    pub(super) clock_hz: u32,
    pub(super) secure: bool,
    pub(super) anti_rollback: bool,
    pub(super) block_segments: u8,
    pub(super) flash: Flash,
    pub(super) eeprom: Vec<u8>,
    /// The CPU's time, which is ahead of the bus's during a step.
    pub(super) now: Duration,
    /// When the running program got control.
    pub(super) started: Duration,
    pub(super) reset_flags: u8,
    /// The watchdog's time-out, if the bootloader left it running at the application's start.
    pub(super) watchdog: Option<Duration>,
    pub(super) can: Controller,
}

#[derive(Default)]
pub(super) struct Controller {
    pub(super) sdo_id: Option<u16>,
    pub(super) stream_id: Option<u16>,
    pub(super) inbox: VecDeque<(Channel, Frame)>,
    pub(super) outbox: Option<(Frame, Duration)>,
}

impl Controller {
    /// Whether the frame was kept.
    pub(super) fn accept(&mut self, frame: &Frame) -> bool {
        let channel = match frame.data_id() {
            None => return false,
            Some(NMT_ID) => Channel::Nmt,
            id if id == self.sdo_id => Channel::Sdo,
            id if id == self.stream_id => Channel::Stream,
            _ => return false,
        };
        let has_room = self.inbox.len() < <Hardware as Board>::QUEUE;
        if has_room {
            self.inbox.push_back((channel, *frame));
        }
        has_room
    }
}

impl Hardware {
    /// A chip without memories.
    pub(super) fn bare(chip: Chip) -> Self {
        Self {
            chip,
            clock_hz: 1,
            secure: false,
            anti_rollback: false,
            block_segments: sdo::BLOCK_SEGMENTS,
            flash: Flash::default(),
            eeprom: Vec::new(),
            now: Duration::ZERO,
            started: Duration::ZERO,
            reset_flags: 0,
            watchdog: None,
            can: Controller::default(),
        }
    }

    pub(super) fn spend(&mut self, cycles: usize) {
        self.now += Duration::from_nanos(cycles as u64 * 1_000_000_000 / u64::from(self.clock_hz));
    }

    pub(super) fn node(&self) -> NodeId {
        NodeId::from_eeprom(self.eeprom[usize::from(eeprom::NODE_ID)])
    }

    pub(super) fn application_section(&self) -> &[u8] {
        &self.flash.bytes[..self.chip.boot_start().0 as usize]
    }

    pub(super) fn transmit(&mut self, id: u16, data: &[u8]) {
        assert!(self.can.outbox.is_none(), "a frame was sent while the one before was waiting");
        if self.flash.failed.is_none() {
            self.can.outbox = Some((Frame::new(id, data), self.now));
        }
    }

    /// Erases `page`, or with `data` writes it.
    pub(super) fn program(&mut self, page: Page, data: Option<&PageData>) {
        self.flash.operate(self.chip, page, data, self.now);
        self.now += OPERATION_TIME;
    }

    /// The address wraps, as the chip's does.
    pub(super) fn load_eeprom(&self, address: u16) -> u8 {
        self.eeprom[usize::from(address % self.chip.eeprom_size())]
    }

    pub(super) fn store_eeprom(&mut self, address: u16, value: u8) {
        if self.flash.failed.is_none() {
            self.eeprom[usize::from(address % self.chip.eeprom_size())] = value;
        }
        self.now += EEPROM_WRITE_TIME;
    }
}
