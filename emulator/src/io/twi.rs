//! The two-wire interface on an empty bus with pull-up resistors: nothing acknowledges a master,
//! and nothing addresses a slave.

use super::clock::NEVER;
use crate::register::{TWAR, TWBR, TWDR, TWSR};

/// Bits of TWCR.
const TWINT: u8 = 0x80;
const TWEA: u8 = 0x40;
const TWSTA: u8 = 0x20;
const TWSTO: u8 = 0x10;
const TWWC: u8 = 0x08;
const TWEN: u8 = 0x04;
const TWIE: u8 = 0x01;

/// The status codes that can occur.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Started = 0x08,
    Restarted = 0x10,
    WriteAddressRefused = 0x20,
    DataRefused = 0x30,
    ReadAddressRefused = 0x48,
    ReadAndAcknowledged = 0x50,
    ReadLast = 0x58,
    Idle = 0xF8,
}

#[derive(Clone)]
pub struct Twi {
    bit_rate: u8,
    prescaler: u8,
    address: u8,
    data: u8,
    control: u8,
    /// The state after the step in progress.
    status: Status,
    /// The cycle at which that step ends.
    ends_at: u64,
}

impl Default for Twi {
    fn default() -> Self {
        let status = Status::Idle;
        Self {
            bit_rate: 0,
            prescaler: 0,
            address: 0xFE,
            data: 0xFF,
            control: 0,
            status,
            ends_at: NEVER,
        }
    }
}

impl Twi {
    pub fn catch_up(&mut self, now: u64) -> &mut Self {
        if now >= self.ends_at {
            self.ends_at = NEVER;
            self.control &= !TWSTO;
            if self.status != Status::Idle {
                self.control |= TWINT;
            }
        }
        self
    }

    pub fn read(&self, register: u8) -> u8 {
        match register {
            TWBR => self.bit_rate,
            TWSR if self.control & TWINT == 0 => Status::Idle as u8 | self.prescaler,
            TWSR => self.status as u8 | self.prescaler,
            TWAR => self.address,
            TWDR => self.data,
            _ => self.control,
        }
    }

    pub fn write(&mut self, register: u8, value: u8, now: u64) {
        match register {
            TWBR => self.bit_rate = value,
            TWSR => self.prescaler = value & 3,
            TWAR => self.address = value,
            TWDR if self.control & TWINT == 0 => self.control |= TWWC,
            TWDR => (self.data, self.control) = (value, self.control & !TWWC),
            _ => self.set_control(value, now),
        }
    }

    fn set_control(&mut self, value: u8, now: u64) {
        let flags = self.control & (TWWC | TWINT & !value);
        self.control = flags | value & (TWEA | TWSTA | TWSTO | TWEN | TWIE);
        if !self.is_enabled() {
            (self.status, self.ends_at) = (Status::Idle, NEVER);
            self.control &= !TWSTO;
        }
        // A START or a STOP may be asked for while an earlier STOP is still on the wire.
        let busy = self.ends_at != NEVER && self.status != Status::Idle;
        if !self.is_enabled() || self.control & TWINT != 0 || busy {
            return;
        }
        let (status, bits) = match (value & TWSTA != 0, value & TWSTO != 0, self.status) {
            (true, true, _) => (Status::Started, 2),
            (true, false, Status::Idle) => (Status::Started, 1),
            (true, false, _) => (Status::Restarted, 1),
            (false, true, _) => (Status::Idle, 1),
            (.., Status::Idle) => return,
            (.., Status::Started | Status::Restarted) if self.data & 1 == 0 => {
                (Status::WriteAddressRefused, 9)
            }
            (.., Status::Started | Status::Restarted) => (Status::ReadAddressRefused, 9),
            (.., Status::WriteAddressRefused | Status::DataRefused) => (Status::DataRefused, 9),
            _ => {
                self.data = 0xFF;
                (if value & TWEA != 0 { Status::ReadAndAcknowledged } else { Status::ReadLast }, 9)
            }
        };
        let period = 16 + ((2 * u64::from(self.bit_rate)) << (2 * self.prescaler));
        (self.status, self.ends_at) = (status, now + bits * period);
    }

    pub fn requests_interrupt(&self) -> bool {
        self.control & (TWINT | TWIE) == TWINT | TWIE
    }

    pub fn next_cycle(&self) -> u64 {
        if self.control & TWIE != 0 { self.ends_at } else { NEVER }
    }

    pub fn is_enabled(&self) -> bool {
        self.control & TWEN != 0
    }

    /// Whether being addressed as a slave would interrupt the CPU.
    pub fn listens_by_interrupt(&self) -> bool {
        self.control & (TWEA | TWEN | TWIE) == TWEA | TWEN | TWIE
    }
}
