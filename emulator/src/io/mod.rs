//! Everything on the chip but the CPU and the SRAM.
//!
//! No peripheral runs with the clock. Each catches up when it is accessed, and tells
//! [`Io::settle`] the next time at which it may request an interrupt.

mod analog;
mod can;
mod clock;
mod eeprom;
mod flash;
mod interrupts;
mod outside;
mod pins;
mod registers;
mod spi;
mod spm;
mod timer;
mod twi;
mod usart;
mod watchdog;

use elmbflash_protocol::{ByteAddress, Chip};
use fastrand::Rng;

pub use clock::NEVER;
pub use flash::{FlashOperation, Moment};
pub use interrupts::Sleep;
pub use outside::{Handler, Outside};

use crate::Fuses;
use crate::register::XMCRA;
use crate::rule::{Alerts, Rule};

/// In XMCRA.
const SRE: u8 = 0x80;

pub struct Io {
    pub chip: Chip,
    pub alerts: Alerts,
    /// A bit for each vector whose interrupt is requested, as of the last [`settle`](Self::settle).
    pub requests: u64,
    /// The cycle at which it must settle again.
    pub next_cycle: u64,
    /// The next event that comes even while the I/O clock stands still.
    pub next_tick: u64,
    pub polls: outside::Polls,
    pub clock: clock::Clock,
    pub flash: flash::Flash,
    pub spm: spm::Spm,
    pub eeprom: eeprom::Eeprom,
    pub watchdog: watchdog::Watchdog,
    pub can: can::Can,
    pub usarts: [usart::Usart; 2],
    /// MCUSR.
    pub reset_flags: u8,
    timers: [timer::Timer; 4],
    spi: spi::Spi,
    twi: twi::Twi,
    adc: analog::Adc,
    comparator: analog::Comparator,
    /// The registers that no peripheral above holds, by address.
    plain: [u8; 256],
    /// The pins of ports D and E that are outputs at 0.
    driven_low: u16,
    /// The last cycle at which IVSEL may be changed.
    vectors_changeable_until: u64,
}

/// The masks whose condition holds, together.
#[inline(always)]
fn bits<const N: usize>(masks: [(u8, bool); N]) -> u8 {
    masks.into_iter().fold(0, |bits, (mask, set)| if set { bits | mask } else { bits })
}

impl Io {
    pub fn new(chip: Chip, clock_hz: u32, fuses: Fuses) -> Self {
        Self {
            chip,
            alerts: Alerts::default(),
            requests: 0,
            next_cycle: 0,
            next_tick: NEVER,
            polls: outside::Polls::default(),
            clock: clock::Clock::default(),
            flash: flash::Flash::new(chip),
            spm: spm::Spm::new(chip, clock_hz, fuses),
            eeprom: eeprom::Eeprom::new(chip, clock_hz),
            watchdog: watchdog::Watchdog::new(fuses.watchdog_on, clock_hz),
            can: can::Can::default(),
            usarts: Default::default(),
            reset_flags: 0,
            timers: std::array::from_fn(|number| timer::Timer::new(number, 0)),
            spi: spi::Spi::default(),
            twi: twi::Twi::default(),
            adc: analog::Adc::default(),
            comparator: analog::Comparator::default(),
            plain: [0; _],
            driven_low: 0,
            vectors_changeable_until: 0,
        }
    }

    pub fn reset(&mut self, cycle: u64, rng: &mut Rng) {
        let now = self.clock.at(cycle);
        self.clock.reset(cycle);
        self.spm.reset();
        self.eeprom.reset(now, rng);
        self.watchdog.reset(now);
        self.usarts.iter_mut().for_each(usart::Usart::reset);
        self.timers = std::array::from_fn(|number| timer::Timer::new(number, cycle));
        (self.can, self.spi, self.twi, self.adc, self.comparator) = Default::default();
        (self.plain, self.driven_low, self.vectors_changeable_until) = ([0; _], 0, 0);
        self.polls.handler = None;
        self.unsettle();
    }

    /// What was being written is left undefined.
    pub fn lose_power(&mut self, cycle: u64, rng: &mut Rng) {
        let now = self.clock.at(cycle);
        if self.spm.is_busy(now) {
            self.flash.spoil_last(rng);
        }
        self.spm.reset();
        self.eeprom.lose_power(now, rng);
    }

    /// Notes a change that may affect the interrupts.
    #[inline(always)]
    pub fn unsettle(&mut self) {
        self.next_cycle = 0;
        self.alerts.stop();
    }

    #[inline(always)]
    pub fn feed_watchdog(&mut self, cycle: u64) {
        self.watchdog.feed(self.clock.at(cycle));
    }

    /// The byte that an LPM at the word address `pc` reads.
    #[inline]
    pub fn lpm(&mut self, address: u16, pc: u16, cycle: u64) -> u8 {
        let boot_start = Chip::At90can128.boot_start().0;
        if u32::from(pc) * 2 >= boot_start && 0x1_0000 + u32::from(address) >= boot_start {
            self.alerts.broke(Rule::LpmBelowBootSection);
        }
        self.read_flash(self.flash.wrap(address.into()), cycle)
    }

    #[inline]
    pub fn elpm(&mut self, address: u32, cycle: u64) -> u8 {
        self.alerts.require(self.chip == Chip::At90can128, Rule::UnknownInstruction);
        self.read_flash(self.flash.wrap(address), cycle)
    }

    #[inline(always)]
    fn read_flash(&mut self, address: ByteAddress, cycle: u64) -> u8 {
        let other = self.spm.intercept(address, cycle, &mut self.alerts);
        other.unwrap_or(self.flash.bytes()[address.0 as usize])
    }

    /// A load or a store beyond the SRAM. Returns the cycles that it adds to the instruction.
    pub fn access_external_memory(&mut self, address: u16, pc: u16, cycle: u64) -> u64 {
        let control = self.get(XMCRA);
        if !self.alerts.require(control & SRE != 0, Rule::NoSuchMemory) {
            return 0;
        }
        self.polls.note(outside::EXTERNAL_MEMORY, pc, cycle);
        let in_upper_sector = address >> 13 >= u16::from(control >> 4 & 7);
        1 + u64::from(if in_upper_sector { control >> 2 } else { control } & 3)
    }

    #[inline(always)]
    fn get(&self, register: u8) -> u8 {
        self.plain[usize::from(register)]
    }
}
