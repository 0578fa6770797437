//! The module's end of the [burst read](elmbflash_protocol::burst).
//!
//! No frame is taken during a burst, so the request itself counts the address up and the frames
//! down. Each frame is made while the one before is on the wire.

use elmbflash_protocol::{Page, burst, object, sdo};

use crate::place::Place;
use crate::{Board, Bootloader};

/// What stands in the reply buffer, unsent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiting {
    Nothing,
    Data,
    End,
}

pub(crate) struct Burst {
    waiting: Waiting,
    check: [u8; 2],
}

impl Burst {
    pub(crate) const fn new() -> Self {
        Self { waiting: Waiting::Nothing, check: [0; 2] }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.waiting != Waiting::Nothing
    }
}

impl<B: Board> Bootloader<B> {
    #[inline(always)]
    pub(crate) fn begin_burst(&mut self) {
        self.life.hold();
        self.burst.check.copy_from_slice(&self.request.data[4..6]);
        self.make_burst_frame();
    }

    /// Sends the reply buffer, and refills it if a burst goes on.
    #[inline(never)]
    pub(crate) fn send_sdo_reply(&mut self) {
        self.send_reply(8);
        if core::mem::replace(&mut self.burst.waiting, Waiting::Nothing) == Waiting::Data {
            self.make_burst_frame();
        }
    }

    #[inline(never)]
    fn make_burst_frame(&mut self) {
        let left = self.request.data[7];
        if left == 0 {
            let [low, high] = object::BURST.index.to_le_bytes();
            self.burst.waiting = Waiting::End;
            self.begin_reply([sdo::DOWNLOAD_REPLY, low, high, object::BURST.sub]);
            // The check goes in place of the address, and the request's last byte is 0 by now.
            self.request.data[4..6].copy_from_slice(&self.burst.check);
            return self.echo_argument();
        }
        self.burst.waiting = Waiting::Data;
        self.request.data[7] = left - 1;
        self.reply[0] = burst::data_mark(left);
        for at in 1..self.reply.len() {
            self.reply[at] = self.next_burst_byte();
        }
        let check = u16::from_le_bytes(self.burst.check);
        self.burst.check = self.board.crc16(check, &self.reply[1..]).to_le_bytes();
    }

    #[inline(never)]
    fn next_burst_byte(&mut self) -> u8 {
        let (address, page) = (self.request_word(4), self.request_word(5));
        let next = address.wrapping_add(1);
        self.request.data[4..6].copy_from_slice(&next.to_le_bytes());
        if next == 0 {
            self.request.data[6] |= 1;
        }
        if self.request.data[6] & burst::EEPROM != 0 {
            self.board.read_eeprom(address % self.board.chip().eeprom_size())
        } else {
            self.shown_byte(Place { page: Page(page & 0x1FF), offset: address as u8 })
        }
    }
}
