//! The whole chip: its power, its resets, and the programmer's access to its memories.

mod device;
mod history;
mod observe;
mod run;
mod strict;
mod waits;

use std::time::Duration;

use elmbflash_protocol::{ByteAddress, Chip};
use fastrand::Rng;

pub use history::{Origin, Restart, RestartCause};
pub use strict::{HandOver, MemoryUse};
pub use waits::Wait;

use crate::cpu::{Code, Cpu};
use crate::io::{Io, NEVER, Sleep};
use history::History;
use strict::Strict;

const NANOS: u64 = 1_000_000_000;

/// The fuses that change how the chip runs; `true` is programmed. The boot section has 8 KiB.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Fuses {
    /// BOOTRST: a reset starts the boot section. It is programmed by default.
    pub boot_reset: bool,
    /// WDTON: the watchdog runs from reset, and cannot be stopped.
    pub watchdog_on: bool,
}

impl Default for Fuses {
    fn default() -> Self {
        Self { boot_reset: true, watchdog_on: false }
    }
}

impl Fuses {
    /// The low, high and extended byte, for a crystal, with SPIEN programmed and JTAG off.
    pub(crate) fn bytes(self) -> [u8; 3] {
        [0xFF, 0xC8 | u8::from(!self.watchdog_on) << 4 | u8::from(!self.boot_reset), 0xFF]
    }
}

/// A cause of reset, with its flag in MCUSR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reset {
    /// Power is applied, after being cut if it was on. It alone clears the other flags.
    PowerOn = 0x01,
    /// The reset pin.
    External = 0x02,
    /// The supply dipped, which spoils an erase or a write.
    BrownOut = 0x04,
    /// The watchdog ran out.
    Watchdog = 0x08,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Off,
    Awake,
    Asleep(Sleep),
    /// A strict chip has broken a rule.
    Halted,
}

/// An AT90CAN with a CAN transceiver, and nothing else attached.
///
/// It runs as a [`Device`](elmbflash_simulator::Device), on a virtual bus or by itself. Where the
/// firmware breaks a [`Rule`](crate::Rule), the chip notes that and goes on as silicon would.
pub struct EmulatedChip {
    clock_hz: u32,
    fuses: Fuses,
    rng: Rng,
    state: State,
    cpu: Box<Cpu>,
    io: Box<Io>,
    code: Code,
    in_boot_section: bool,
    /// The tick at which the power fails.
    power_fails_at: u64,
    history: History,
    strict: Option<Box<Strict>>,
}

impl EmulatedChip {
    /// Whether `chip` can be emulated: the AT90CAN32, the AT90CAN64 and the AT90CAN128 can.
    pub fn emulates(chip: Chip) -> bool {
        matches!(chip, Chip::At90can32 | Chip::At90can64 | Chip::At90can128)
    }

    /// An erased chip without power. `seed` decides what the datasheet leaves undefined.
    ///
    /// # Panics
    /// If `clock_hz` is 0, or unless it [`emulates`](Self::emulates) `chip`.
    pub fn new(chip: Chip, clock_hz: u32, fuses: Fuses, seed: u64) -> Self {
        assert!(Self::emulates(chip), "{chip} is not emulated");
        assert!(clock_hz > 0, "a chip needs a clock");
        Self {
            clock_hz,
            fuses,
            rng: Rng::with_seed(seed),
            state: State::Off,
            cpu: Box::new(Cpu::new(chip)),
            io: Box::new(Io::new(chip, clock_hz, fuses)),
            code: Code::new(chip.flash_size() as usize / 2, (chip.boot_start().0 / 2) as u16),
            in_boot_section: false,
            power_fails_at: NEVER,
            history: History::default(),
            strict: None,
        }
    }

    /// Puts `bytes` in flash, as an ISP programmer would. What does not fit is left out.
    pub fn program_flash(&mut self, at: ByteAddress, bytes: &[u8]) {
        self.io.flash.program(at, bytes);
    }

    /// Puts `bytes` in the EEPROM, as an ISP programmer would. What does not fit is left out.
    pub fn program_eeprom(&mut self, at: u16, bytes: &[u8]) {
        let cells = self.io.eeprom.memory.iter_mut().skip(at.into());
        cells.zip(bytes).for_each(|(cell, byte)| *cell = *byte);
    }

    /// Resets the chip; [`Reset::PowerOn`] also powers it.
    pub fn reset(&mut self, cause: Reset) {
        if self.state == State::Off && cause != Reset::PowerOn {
            return;
        }
        self.note_restart(RestartCause::Reset(cause), Self::origin);
        match cause {
            Reset::PowerOn => {
                self.power_off();
                self.io.reset_flags = 0;
                self.rng.fill(self.cpu.data_mut());
            }
            Reset::BrownOut => self.power_off(),
            Reset::Watchdog => self.history.watchdog_resets += 1,
            Reset::External => {}
        }
        self.io.reset_flags |= cause as u8;
        self.io.reset(self.cpu.cycle, &mut self.rng);
        // Firmware in service may rely on zeros that the datasheet does not promise. It gets them,
        // with a violation, unless the chip is strict.
        if self.strict.is_some() {
            self.io.can.scramble(&mut self.rng);
        }
        self.cpu.reset(if self.fuses.boot_reset { self.boot_start() } else { 0 });
        self.enter_section(self.fuses.boot_reset);
        self.history.reset_at = self.cpu.cycle;
        self.state = State::Awake;
    }

    /// Clears MCUSR. After a reset, the bootloader then starts as after an application's jump.
    pub fn clear_reset_flags(&mut self) {
        self.io.reset_flags = 0;
    }

    /// Cuts the power now. What was being written is left undefined.
    pub fn power_off(&mut self) {
        self.io.lose_power(self.cpu.cycle, &mut self.rng);
        self.power_fails_at = NEVER;
        self.state = State::Off;
    }

    /// The word address of the boot section.
    fn boot_start(&self) -> u16 {
        (self.io.chip.boot_start().0 / 2) as u16
    }

    /// A word address as the program counter holds it, which wraps at the end of the flash.
    fn wrap(&self, word: u16) -> u16 {
        word & (self.io.chip.flash_size() / 2 - 1) as u16
    }

    fn tick(&self) -> u64 {
        self.io.clock.at(self.cpu.cycle).tick
    }

    fn ticks_in(&self, time: Duration) -> u64 {
        let clock = u64::from(self.clock_hz);
        time.as_secs() * clock + u64::from(time.subsec_nanos()) * clock / NANOS
    }

    fn time_of(&self, ticks: u64) -> Duration {
        let clock = u64::from(self.clock_hz);
        Duration::new(ticks / clock, (ticks % clock * NANOS / clock) as u32)
    }
}
