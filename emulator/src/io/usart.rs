//! A USART with nothing attached: it sends at its baud rate, and never receives.

use std::collections::VecDeque;

use super::bits;
use super::clock::NEVER;

/// Offsets from UCSRnA.
const STATUS: u8 = 0;
const CONTROL: u8 = 1;
const FORMAT: u8 = 2;
const RATE_LOW: u8 = 4;
const RATE_HIGH: u8 = 5;
const DATA: u8 = 6;

/// Bits of UCSRnA. The enable bit of each interrupt has the same place in UCSRnB.
pub const RXC: u8 = 0x80;
pub const TXC: u8 = 0x40;
pub const UDRE: u8 = 0x20;
const U2X: u8 = 0x02;

/// Bits of UCSRnB.
const RXEN: u8 = 0x10;
const TXEN: u8 = 0x08;
const UCSZ2: u8 = 0x04;

/// In UCSRnC.
const UMSEL: u8 = 0x40;

/// The bits of each register that hold what is written.
const WRITABLE: [u8; 6] = [0x03, 0xFD, 0x7F, 0, 0xFF, 0x0F];

/// How many of the last bytes sent are kept.
const KEPT: usize = 4096;

#[derive(Default)]
pub struct Usart {
    /// The last bytes that it was given to send, through any resets.
    pub sent: VecDeque<u8>,
    registers: [u8; 6],
    /// The cycle at which the transmit buffer is empty.
    empty_at: u64,
    /// The cycle at which the last frame ends, until TXC has been cleared after it.
    complete_at: Option<u64>,
    /// TXC, from an earlier frame.
    completed: bool,
}

impl Usart {
    pub fn reset(&mut self) {
        *self = Self { sent: std::mem::take(&mut self.sent), ..Self::default() };
        self.registers[usize::from(FORMAT)] = 0x06;
    }

    pub fn read(&self, offset: u8, now: u64) -> u8 {
        match offset {
            STATUS => {
                let complete = self.completed || self.complete_at.is_some_and(|end| now >= end);
                self.get(STATUS) | bits([(TXC, complete), (UDRE, now >= self.empty_at)])
            }
            DATA => 0,
            _ => self.get(offset),
        }
    }

    pub fn write(&mut self, offset: u8, value: u8, now: u64) {
        if offset == DATA {
            return self.send(value, now);
        }
        if offset == STATUS && value & TXC != 0 {
            self.clear_complete(now);
        }
        self.registers[usize::from(offset)] = value & WRITABLE[usize::from(offset)];
    }

    pub fn clear_complete(&mut self, now: u64) {
        self.complete_at.take_if(|end| now >= *end);
        self.completed = false;
    }

    /// The flags of UCSRnA that request an interrupt.
    pub fn requests(&self, now: u64) -> u8 {
        self.read(STATUS, now) & self.get(CONTROL) & (TXC | UDRE)
    }

    pub fn next_cycle(&self, now: u64) -> u64 {
        let events = [(UDRE, self.empty_at), (TXC, self.complete_at.unwrap_or(0))];
        let due =
            events.into_iter().filter(|&(flag, at)| self.get(CONTROL) & flag != 0 && at > now);
        due.map(|(_, at)| at).min().unwrap_or(NEVER)
    }

    pub fn receives(&self) -> bool {
        self.get(CONTROL) & RXEN != 0
    }

    pub fn receives_by_interrupt(&self) -> bool {
        self.receives() && self.get(CONTROL) & RXC != 0
    }

    pub fn transmits(&self) -> bool {
        self.get(CONTROL) & TXEN != 0
    }

    /// A byte moves from the buffer to the shift register as soon as that is free.
    fn send(&mut self, byte: u8, now: u64) {
        if now < self.empty_at || !self.transmits() {
            return;
        }
        self.completed |= self.complete_at.is_some_and(|end| now >= end);
        self.empty_at = self.complete_at.unwrap_or(0).max(now);
        self.complete_at = Some(self.empty_at + self.frame_cycles());
        if self.sent.len() == KEPT {
            self.sent.pop_front();
        }
        self.sent.push_back(byte);
    }

    fn frame_cycles(&self) -> u64 {
        let format = self.get(FORMAT);
        let data_bits = if self.get(CONTROL) & UCSZ2 != 0 { 9 } else { 5 + (format >> 1 & 3) };
        let (parity_bits, stop_bits) = (format >> 5 & 1, 1 + (format >> 3 & 1));
        let samples = match (format & UMSEL, self.get(STATUS) & U2X) {
            (UMSEL, _) => 2,
            (_, U2X) => 8,
            _ => 16,
        };
        let divisor = u16::from_le_bytes([self.get(RATE_LOW), self.get(RATE_HIGH)]) + 1;
        u64::from(1 + data_bits + parity_bits + stop_bits) * samples * u64::from(divisor)
    }

    fn get(&self, offset: u8) -> u8 {
        self.registers[usize::from(offset)]
    }
}
