//! What can be learnt about a chip without disturbing it.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{ByteAddress, Chip};

use super::{EmulatedChip, Origin, Restart, State};
use crate::Violation;
use crate::cpu::byte_address;

impl EmulatedChip {
    /// Which chip it is.
    pub fn chip(&self) -> Chip {
        self.io.chip
    }

    /// The whole flash.
    pub fn flash(&self) -> &[u8] {
        self.io.flash.bytes()
    }

    /// The flash below the boot section.
    pub fn application_section(&self) -> &[u8] {
        &self.flash()[..self.chip().boot_start().0 as usize]
    }

    /// The top 8 KiB of flash.
    pub fn boot_section(&self) -> &[u8] {
        &self.flash()[self.chip().boot_start().0 as usize..]
    }

    /// The whole EEPROM.
    pub fn eeprom(&self) -> &[u8] {
        &self.io.eeprom.memory
    }

    /// Whether it has power. A chip that sleeps is running too.
    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Awake | State::Asleep(_))
    }

    /// Whether it is running code in the boot section.
    pub fn is_in_bootloader(&self) -> bool {
        self.is_running() && self.in_boot_section
    }

    /// Whether it is running code in the application section.
    pub fn is_in_application(&self) -> bool {
        self.is_running() && !self.in_boot_section
    }

    /// The time since the bus's start, with or without power.
    pub fn now(&self) -> Duration {
        self.time_of(self.tick())
    }

    /// The next instruction.
    pub fn pc(&self) -> ByteAddress {
        byte_address(self.wrap(self.cpu.pc))
    }

    /// Where the program is. During a short interrupt handler, that is where it was interrupted.
    pub fn origin(&self) -> Origin {
        match self.io.polls.short_handler(self.cpu.cycle) {
            Some(handler) => self.origin_at(handler.interrupted, handler.sp),
            None => self.origin_at(self.cpu.pc, self.cpu.sp),
        }
    }

    /// The bit rate of the CAN controller, or `None` while that is off.
    pub fn can_bitrate(&self) -> Option<u32> {
        self.io.can.bitrate(self.io_clock_hz()).filter(|_| self.is_running())
    }

    /// EEPROM writes so far, including those that changed nothing.
    pub fn eeprom_writes(&self) -> usize {
        self.io.eeprom.writes
    }

    /// Resets by the watchdog so far.
    pub fn watchdog_resets(&self) -> usize {
        self.history.watchdog_resets
    }

    /// The last time at which the boot section or a reset started the application.
    pub fn application_started_at(&self) -> Option<Duration> {
        self.history.application_started_at
    }

    /// Forgets the restarts, violations, EEPROM changes, frames, stack depth and waits so far.
    pub fn clear_observations(&mut self) {
        self.history.seen = Default::default();
        self.forget_waits();
        if !self.in_boot_section {
            self.cpu.stack.restart();
        }
    }

    /// The first 256 restarts.
    pub fn restarts(&self) -> &[Restart] {
        &self.history.seen.restarts
    }

    /// The broken rules: each once for an instruction, and for at most eight instructions.
    pub fn violations(&self) -> &[Violation] {
        &self.history.seen.violations
    }

    /// Each EEPROM address that was changed, in order, with the write that first changed it.
    pub fn eeprom_changes(&self) -> impl Iterator<Item = (u16, &Origin)> {
        self.history.seen.eeprom_changes.iter().map(|(&address, origin)| (address, origin))
    }

    /// Each EEPROM address that was written, in order, even with the value that it had.
    pub fn eeprom_written(&self) -> impl Iterator<Item = u16> {
        self.history.seen.eeprom_written.iter().copied()
    }

    /// What queued a frame that the chip has sent: the latest such frame among the last 1024, or
    /// else the first with its identifier.
    pub fn origin_of(&self, frame: &Frame) -> Option<&Origin> {
        let seen = &self.history.seen;
        let recent = seen.recent_frames.iter().find(|(sent, _)| sent == frame);
        recent.map(|(_, origin)| origin).or_else(|| seen.first_frames.get(&frame.id()))
    }

    /// The most bytes that the application has had on the stack.
    pub fn deepest_stack(&self) -> u16 {
        let running = if self.in_boot_section { 0 } else { self.cpu.stack.depth() };
        self.history.seen.deepest_stack.max(running)
    }

    pub(super) fn io_clock_hz(&self) -> u32 {
        self.clock_hz >> self.io.clock.shift()
    }
}
