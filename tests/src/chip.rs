//! The emulator's strict chip: a broken [`Rule`] halts it, and fails the test.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

pub use elmbflash_emulator::{
    FlashOperation, HandOver, MemoryUse, Moment, Reset, Rule, Violation, register,
};
use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::Chip;
use elmbflash_simulator::Device;

/// The fuses that tests vary; `true` is programmed.
#[derive(Clone, Copy, Debug)]
pub struct Fuses {
    /// BOOTRST: a reset starts the 8 KiB boot section.
    pub boot_reset: bool,
    /// WDTON: the watchdog runs from reset, and cannot be stopped.
    pub watchdog_on: bool,
}

impl Default for Fuses {
    fn default() -> Self {
        Self { boot_reset: true, watchdog_on: false }
    }
}

impl From<Fuses> for elmbflash_emulator::Fuses {
    fn from(Fuses { boot_reset, watchdog_on }: Fuses) -> Self {
        let mut fuses = Self::default();
        (fuses.boot_reset, fuses.watchdog_on) = (boot_reset, watchdog_on);
        fuses
    }
}

/// The chip. Dropping it panics if it broke a rule that no test asked about.
pub struct EmulatedChip(elmbflash_emulator::EmulatedChip);

impl EmulatedChip {
    /// An erased chip without power. `seed` decides all that the datasheet leaves undefined.
    pub fn new(chip: Chip, clock_hz: u32, fuses: Fuses, seed: u64) -> Self {
        Self(elmbflash_emulator::EmulatedChip::strict(chip, clock_hz, fuses.into(), seed))
    }
}

impl Deref for EmulatedChip {
    type Target = elmbflash_emulator::EmulatedChip;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for EmulatedChip {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Drop for EmulatedChip {
    fn drop(&mut self) {
        let Some(violation) = self.violations().first() else { return };
        let message = format!("{} broke {:?}: {violation}", self.chip(), violation.rule);
        assert!(std::thread::panicking(), "{message}");
        // The test has failed already, most likely because the chip halted.
        eprintln!("{message}");
    }
}

impl Device for EmulatedChip {
    fn advance(&mut self, now: Duration) {
        self.0.advance(now);
    }

    fn next_activity(&self) -> Option<Duration> {
        self.0.next_activity()
    }

    fn is_on_bus(&self, bitrate: u32) -> bool {
        self.0.is_on_bus(bitrate)
    }

    fn offer(&self) -> Option<(Frame, Duration)> {
        self.0.offer()
    }

    fn send_started(&mut self) {
        self.0.send_started();
    }

    fn send_ended(&mut self, now: Duration) {
        self.0.send_ended(now);
    }

    fn receive_started(&mut self, frame: &Frame) {
        self.0.receive_started(frame);
    }

    fn receive_ended(&mut self, frame: &Frame, now: Duration) {
        self.0.receive_ended(frame, now);
    }
}
