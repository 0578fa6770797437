//! The SPI with nothing attached: a master reads the level of MISO, and a slave gets no clock.

use super::clock::NEVER;
use crate::register::{SPCR, SPDR, SPSR};

/// Bits of SPCR.
const SPIE: u8 = 0x80;
const SPE: u8 = 0x40;
const MSTR: u8 = 0x10;

/// Bits of SPSR.
const SPIF: u8 = 0x80;
const WCOL: u8 = 0x40;
const SPI2X: u8 = 0x01;

#[derive(Clone, Default)]
pub struct Spi {
    control: u8,
    status: u8,
    received: u8,
    /// The flags that a read of SPSR has seen, which the next access to SPDR clears.
    seen: u8,
    /// The cycle at which the transfer ends, and the byte that it brings.
    transfer: Option<(u64, u8)>,
}

impl Spi {
    pub fn catch_up(&mut self, now: u64) -> &mut Self {
        if let Some((_, byte)) = self.transfer.take_if(|(end, _)| now >= *end) {
            self.received = byte;
            self.status |= SPIF;
        }
        self
    }

    pub fn read(&mut self, register: u8) -> u8 {
        match register {
            SPCR => self.control,
            SPSR => {
                self.seen = self.status & (SPIF | WCOL);
                self.status
            }
            _ => {
                self.status &= !std::mem::take(&mut self.seen);
                self.received
            }
        }
    }

    pub fn write(&mut self, register: u8, value: u8, miso: bool, now: u64) {
        match register {
            SPCR => {
                self.control = value;
                self.transfer = self.transfer.filter(|_| self.is_master());
            }
            SPSR => self.status = self.status & !SPI2X | value & SPI2X,
            _ => {
                self.read(SPDR);
                if self.transfer.is_some() {
                    self.status |= WCOL;
                } else if self.is_master() {
                    let period = [4, 16, 64, 128][usize::from(self.control & 3)];
                    let end = now + ((8 * period) >> (self.status & SPI2X));
                    self.transfer = Some((end, if miso { 0xFF } else { 0 }));
                }
            }
        }
    }

    pub fn requests_interrupt(&self) -> bool {
        self.interrupt_enabled() && self.status & SPIF != 0
    }

    pub fn interrupt_taken(&mut self) {
        self.status &= !SPIF;
    }

    pub fn next_cycle(&self) -> u64 {
        self.transfer.filter(|_| self.interrupt_enabled()).map_or(NEVER, |(end, _)| end)
    }

    pub fn interrupt_enabled(&self) -> bool {
        self.control & SPIE != 0
    }

    pub fn is_master(&self) -> bool {
        self.control & (SPE | MSTR) == SPE | MSTR
    }

    pub fn is_slave(&self) -> bool {
        self.control & (SPE | MSTR) == SPE
    }
}
