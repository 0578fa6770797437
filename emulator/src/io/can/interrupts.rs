//! The CAN controller's flags, and the two interrupts that they request.

use super::Can;
use super::mob::{Mode, RXOK, TXOK};
use crate::io::{NEVER, bits};
use crate::register::CANSTMOB;

/// Bits of CANGIT.
const CANIT: u8 = 0x80;
pub const BOFFIT: u8 = 0x40;
const OVRTIM: u8 = 0x20;
pub const BXOK: u8 = 0x10;
const GENERAL_ERRORS: u8 = 0x0F;

/// The error bits of CANSTMOB.
const MOB_ERRORS: u8 = 0x1F;

/// Bits of CANGIE.
const ENIT: u8 = 0x80;
const ENBOFF: u8 = 0x40;
const ENRX: u8 = 0x20;
const ENTX: u8 = 0x10;
const ENERR: u8 = 0x08;
const ENBX: u8 = 0x04;
const ENERG: u8 = 0x02;
const ENOVRT: u8 = 0x01;

impl Can {
    pub fn requests_interrupt(&self) -> bool {
        self.interrupt_enabled() && self.is_signalling()
    }

    pub fn interrupt_enabled(&self) -> bool {
        self.enables(ENIT)
    }

    pub fn requests_timer_interrupt(&self, now: u64) -> bool {
        self.enables(ENOVRT) && self.general.timer.has_overrun(now)
    }

    pub fn timer_interrupt_taken(&mut self, now: u64) {
        self.general.timer.acknowledge(now);
    }

    pub fn next_cycle(&self, now: u64) -> u64 {
        let awaited = self.enables(ENOVRT) && !self.general.timer.has_overrun(now);
        if awaited { self.general.timer.next_overrun() } else { NEVER }
    }

    /// CANGIT.
    pub(super) fn flags(&self, now: u64) -> u8 {
        let overrun = self.general.timer.has_overrun(now);
        self.general.interrupt_flags | bits([(CANIT, self.is_signalling()), (OVRTIM, overrun)])
    }

    /// BXOK stays until every object of the frame buffer has been configured again.
    pub(super) fn clear_flags(&mut self, flags: u8, now: u64) {
        let held = self.frame_buffer() & !self.general.enabled_mobs != 0;
        self.general.interrupt_flags &= !flags | bits([(BXOK, held)]);
        if flags & OVRTIM != 0 {
            self.general.timer.acknowledge(now);
        }
    }

    /// The objects in frame buffer receive mode.
    pub(super) fn frame_buffer(&self) -> u16 {
        (0..).zip(&self.mobs).map(|(i, mob)| u16::from(mob.mode() == Mode::FrameBuffer) << i).sum()
    }

    /// CANSIT: a flag counts only if both CANGIE and CANIE let it through.
    pub(super) fn signalling_mobs(&self) -> u16 {
        let flags = self.enabled_flags([(RXOK, ENRX), (TXOK, ENTX), (MOB_ERRORS, ENERR)]);
        let raised =
            (0..).zip(&self.mobs).map(|(i, mob)| u16::from(mob.get(CANSTMOB) & flags != 0) << i);
        raised.sum::<u16>() & u16::from_le_bytes(self.general.interrupting_mobs)
    }

    fn is_signalling(&self) -> bool {
        let flags = self.enabled_flags([(BOFFIT, ENBOFF), (BXOK, ENBX), (GENERAL_ERRORS, ENERG)]);
        self.general.interrupt_flags & flags != 0 || self.signalling_mobs() != 0
    }

    fn enabled_flags(&self, sources: [(u8, u8); 3]) -> u8 {
        bits(sources.map(|(flags, enable)| (flags, self.enables(enable))))
    }

    fn enables(&self, bit: u8) -> bool {
        self.general.interrupt_enable & bit != 0
    }
}
