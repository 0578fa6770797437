//! Watches the stack of one program, from its entry to its exit.

use super::SRAM_START;
use crate::rule::{Alerts, Rule};

/// The most stack that start-up code uses, in bytes.
const START_UP_STACK: u16 = 8;

pub struct StackWatch {
    sram_end: u16,
    /// The stack pointer at its lowest; it points to the first free byte.
    lowest: u16,
    /// The highest address that a push or a pop has used.
    highest: u16,
    /// The highest address stored to that was not on the stack at the time.
    static_end: u16,
}

impl StackWatch {
    pub fn new(sram_end: u16) -> Self {
        Self { sram_end, lowest: sram_end, highest: 0, static_end: SRAM_START - 1 }
    }

    /// Forgets what was seen so far.
    pub fn restart(&mut self) {
        *self = Self::new(self.sram_end);
    }

    /// Bytes of stack at its deepest. Some compilers do not begin it at the end of the SRAM.
    pub fn depth(&self) -> u16 {
        self.highest.saturating_sub(self.lowest)
    }

    /// Bytes from the end of the SRAM to the stack at its deepest.
    pub fn reach(&self) -> u16 {
        self.sram_end - self.lowest
    }

    /// Bytes from the start of the SRAM to the last static byte written.
    pub fn static_size(&self) -> u16 {
        self.static_end + 1 - SRAM_START
    }

    /// Start-up code may fill the whole SRAM, to clear it or to measure the stack later. If that
    /// explains an overlap, this forgets the static data and returns `true`.
    pub fn forget_fill(&mut self) -> bool {
        let filled = self.static_size() + START_UP_STACK > self.sram_end - SRAM_START;
        if filled {
            self.static_end = SRAM_START - 1;
        }
        filled
    }

    /// Whether the stack has held a byte at `slot` before. If so, `slot` is in the SRAM.
    #[inline(always)]
    pub fn covers(&self, slot: u16) -> bool {
        slot > self.lowest && slot <= self.highest
    }

    /// A push or a pop uses the byte at `slot`.
    pub fn used(&mut self, slot: u16, alerts: &mut Alerts) {
        alerts.require(slot <= self.sram_end, Rule::StackOutsideSram);
        if slot <= self.sram_end {
            self.highest = self.highest.max(slot);
            self.reached(slot.wrapping_sub(1), alerts);
        }
    }

    /// The stack pointer has moved to `pointer`.
    pub fn reached(&mut self, pointer: u16, alerts: &mut Alerts) {
        if !(SRAM_START..=self.sram_end).contains(&pointer) {
            return alerts.broke(Rule::StackOutsideSram);
        }
        self.grow(self.static_end, self.lowest.min(pointer), alerts);
    }

    #[inline(always)]
    pub fn stored(&mut self, address: u16, pointer: u16, alerts: &mut Alerts) {
        if address > self.static_end && address <= pointer {
            self.grow(address, self.lowest, alerts);
        }
    }

    /// Only the step that makes the two overlap is reported.
    #[cold]
    fn grow(&mut self, static_end: u16, lowest: u16, alerts: &mut Alerts) {
        let overlapped = self.static_end > self.lowest;
        (self.static_end, self.lowest) = (static_end, lowest);
        alerts.require(overlapped || static_end <= lowest, Rule::StackInStaticData);
    }
}
