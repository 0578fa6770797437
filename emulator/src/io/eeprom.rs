//! The EEPROM.

use elmbflash_protocol::{Chip, ERASED};
use fastrand::Rng;

use super::clock::{NEVER, Now};
use crate::register::{EEARH, EEARL, EECR, EEDR};
use crate::rule::{Alerts, Rule};

const EERE: u8 = 0x01;
const EEWE: u8 = 0x02;
const EEMWE: u8 = 0x04;
pub const EERIE: u8 = 0x08;

pub struct Eeprom {
    pub memory: Vec<u8>,
    pub writes: usize,
    /// The address that the last instruction wrote, and whether its byte changed.
    pub written: Option<(u16, bool)>,
    /// 8.5 ms, in ticks.
    duration: u64,
    address: [u8; 2],
    data: u8,
    interrupt_enabled: bool,
    /// The last cycle at which EEWE may be set.
    enabled_until: u64,
    /// The tick at which the write ends.
    busy_until: u64,
}

impl Eeprom {
    pub fn new(chip: Chip, clock_hz: u32) -> Self {
        Self {
            memory: vec![ERASED; chip.eeprom_size().into()],
            writes: 0,
            written: None,
            duration: u64::from(clock_hz) * 85 / 10_000,
            address: [0; 2],
            data: 0,
            interrupt_enabled: false,
            enabled_until: 0,
            busy_until: 0,
        }
    }

    /// A write in progress goes on through a reset. EEAR has no initial value.
    pub fn reset(&mut self, now: Now, rng: &mut Rng) {
        if !self.is_busy(now) {
            self.address = [rng.u8(..), rng.u8(..0x10)];
        }
        (self.data, self.enabled_until, self.interrupt_enabled) = (0, 0, false);
    }

    pub fn lose_power(&mut self, now: Now, rng: &mut Rng) {
        if self.is_busy(now) {
            let index = self.index();
            self.memory[index] = rng.u8(..);
        }
        self.busy_until = 0;
    }

    pub fn is_busy(&self, now: Now) -> bool {
        now.tick < self.busy_until
    }

    pub fn requests_interrupt(&self, now: Now) -> bool {
        self.interrupt_enabled && !self.is_busy(now)
    }

    pub fn next_tick(&self, now: Now) -> u64 {
        if self.is_busy(now) { self.busy_until } else { NEVER }
    }

    pub fn read(&self, register: u8, now: Now) -> u8 {
        match register {
            EECR => super::bits([
                (EEWE, self.is_busy(now)),
                (EEMWE, now.cycle < self.enabled_until),
                (EERIE, self.interrupt_enabled),
            ]),
            EEDR => self.data,
            _ => self.address[usize::from(register - EEARL)],
        }
    }

    /// A write by an instruction that ended at `now`. Returns the cycles for which the CPU halts.
    pub fn write(&mut self, register: u8, value: u8, now: Now, alerts: &mut Alerts) -> u64 {
        match register {
            EECR => return self.set_control(value, now, alerts),
            EEDR => self.data = value,
            _ if self.is_busy(now) => alerts.broke(Rule::EepromBusy),
            EEARH => self.address[1] = value & 0x0F,
            _ => self.address[0] = value,
        }
        0
    }

    fn set_control(&mut self, value: u8, now: Now, alerts: &mut Alerts) -> u64 {
        self.interrupt_enabled = value & EERIE != 0;
        let index = self.index();
        if self.is_busy(now) {
            // A read-modify-write of EERIE writes EEWE back, which starts nothing.
            let starts = value & EERE != 0 || value & EEWE != 0 && now.cycle <= self.enabled_until;
            alerts.require(!starts, Rule::EepromBusy);
        } else if value & EEWE != 0 {
            let enabled = now.cycle <= std::mem::take(&mut self.enabled_until);
            if alerts.require(enabled, Rule::EepromNotEnabled) {
                self.written = Some((index as u16, self.memory[index] != self.data));
                self.memory[index] = self.data;
                self.writes += 1;
                self.busy_until = now.tick + self.duration;
                return 2;
            }
        } else if value & EERE != 0 {
            self.data = self.memory[index];
            return 4;
        }
        if value & EEMWE != 0 {
            self.enabled_until = now.cycle + 4;
        }
        0
    }

    fn index(&self) -> usize {
        usize::from(u16::from_le_bytes(self.address)) % self.memory.len()
    }
}
