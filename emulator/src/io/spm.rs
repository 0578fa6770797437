//! Self-programming: SPMCSR, the page buffer, and the fuse and lock bits that LPM can read.

use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, PageData};

use super::bits;
use super::clock::{NEVER, Now};
use super::flash::FlashOperation;
use crate::Fuses;
use crate::rule::{Alerts, Rule};

const SPMEN: u8 = 0x01;
const ERASE: u8 = 0x02 | SPMEN;
const WRITE: u8 = 0x04 | SPMEN;
const LOCK_BITS: u8 = 0x08 | SPMEN;
const ENABLE_READING: u8 = 0x10 | SPMEN;
const COMMAND: u8 = 0x1F;
const RWWSB: u8 = 0x40;
const SPMIE: u8 = 0x80;

/// The lock bits that, once programmed to 0, keep SPM from a section.
const BLB01: u8 = 0x04;
const BLB11: u8 = 0x10;
/// SPM can program the four boot lock bits only.
const BOOT_LOCK_BITS: u8 = 0x3C;

pub struct Spm {
    /// RWWSB.
    pub application_blocked: bool,
    /// The datasheet's longest time for an operation, in ticks.
    pub duration: u64,
    boot_start: ByteAddress,
    fuses: Fuses,
    lock_bits: u8,
    buffer: [Option<[u8; 2]>; PAGE_SIZE / 2],
    command: u8,
    interrupt_enabled: bool,
    /// The cycle at which the command lapses.
    enabled_until: u64,
    /// The tick at which the operation ends.
    busy_until: u64,
}

impl Spm {
    pub fn new(chip: Chip, clock_hz: u32, fuses: Fuses) -> Self {
        Self {
            application_blocked: false,
            duration: u64::from(clock_hz) * 45 / 10_000,
            boot_start: chip.boot_start(),
            fuses,
            lock_bits: 0xFF,
            buffer: [None; _],
            command: 0,
            interrupt_enabled: false,
            enabled_until: 0,
            busy_until: 0,
        }
    }

    /// A reset lets an operation finish: only a loss of power spoils it.
    pub fn reset(&mut self) {
        self.buffer.fill(None);
        (self.enabled_until, self.busy_until) = (0, 0);
        (self.application_blocked, self.interrupt_enabled) = (false, false);
    }

    pub fn is_busy(&self, now: Now) -> bool {
        now.tick < self.busy_until
    }

    pub fn requests_interrupt(&self, now: Now) -> bool {
        self.control(now) & (SPMIE | SPMEN) == SPMIE
    }

    pub fn next_tick(&self, now: Now) -> u64 {
        if self.is_busy(now) { self.busy_until } else { NEVER }
    }

    pub fn next_cycle(&self, now: Now) -> u64 {
        let waits = self.interrupt_enabled && now.cycle < self.enabled_until;
        if waits { self.enabled_until } else { NEVER }
    }

    /// An EEPROM write has begun, which empties the page buffer.
    pub fn eeprom_written(&mut self, now: Now, alerts: &mut Alerts) {
        let in_use = self.control(now) & SPMEN != 0 || self.buffer.iter().any(Option::is_some);
        alerts.require(!in_use, Rule::EepromAndSpm);
        self.buffer.fill(None);
    }

    /// SPMCSR.
    pub fn control(&self, now: Now) -> u8 {
        bits([
            (self.command, now.cycle < self.enabled_until || self.is_busy(now)),
            (RWWSB, self.application_blocked),
            (SPMIE, self.interrupt_enabled),
        ])
    }

    /// A write to SPMCSR, by an instruction that ended at `now`.
    pub fn set_control(&mut self, value: u8, now: Now, alerts: &mut Alerts) {
        let toggles_interrupt = self.interrupt_enabled != (value & SPMIE != 0);
        self.interrupt_enabled = value & SPMIE != 0;
        if self.is_busy(now) {
            let keeps_command = value & COMMAND == self.command;
            alerts.require(toggles_interrupt && keeps_command, Rule::SpmWhileBusy);
        } else if let SPMEN | ERASE | WRITE | LOCK_BITS | ENABLE_READING = value & COMMAND {
            self.command = value & COMMAND;
            self.enabled_until = now.cycle + 4;
        }
    }

    /// What an LPM that starts at `cycle` reads in place of the flash, if anything.
    #[inline(always)]
    pub fn intercept(
        &mut self,
        address: ByteAddress,
        cycle: u64,
        alerts: &mut Alerts,
    ) -> Option<u8> {
        if cycle + 1 < self.enabled_until && self.command == LOCK_BITS {
            self.enabled_until = 0;
            let [low, high, extended] = self.fuses.bytes();
            return Some([low, self.lock_bits, extended, high][address.0 as usize % 4]);
        }
        let blocked = self.application_blocked && address < self.boot_start;
        (!alerts.require(!blocked, Rule::ApplicationSectionBusy)).then_some(ERASED)
    }

    /// Takes an SPM that started at `cycle`, and returns the operation that it asks for.
    pub fn execute(
        &mut self,
        (address, word): (ByteAddress, u16),
        cycle: u64,
        alerts: &mut Alerts,
    ) -> Option<FlashOperation> {
        if !alerts.require(cycle < std::mem::take(&mut self.enabled_until), Rule::SpmNotEnabled) {
            return None;
        }
        match self.command {
            SPMEN => {
                let slot = &mut self.buffer[usize::from(address.offset() / 2)];
                alerts.require(slot.is_none(), Rule::PageBufferLoadedTwice);
                slot.get_or_insert(word.to_le_bytes());
                self.application_blocked = false;
            }
            ENABLE_READING => {
                self.buffer.fill(None);
                self.application_blocked = false;
            }
            LOCK_BITS => {
                alerts.broke(Rule::BootSectionChanged);
                self.lock_bits &= word as u8 | !BOOT_LOCK_BITS;
            }
            command => {
                let below = alerts.require(address < self.boot_start, Rule::BootSectionChanged);
                alerts.require(command == ERASE || address.offset() < 2, Rule::UnalignedPageWrite);
                let unlocked = self.lock_bits & if below { BLB01 } else { BLB11 } != 0;
                let kind =
                    if command == ERASE { FlashOperation::Erase } else { FlashOperation::Write };
                return unlocked.then(|| kind(address.page()));
            }
        }
        None
    }

    /// Begins `operation`, and returns the page buffer, which a write empties.
    pub fn start(&mut self, operation: FlashOperation, now: Now) -> PageData {
        self.busy_until = now.tick + self.duration;
        self.application_blocked |= operation.page().start() < self.boot_start;
        let page =
            std::array::from_fn(|at| self.buffer[at / 2].map_or(ERASED, |word| word[at % 2]));
        if let FlashOperation::Write(_) = operation {
            self.buffer.fill(None);
        }
        page
    }
}
