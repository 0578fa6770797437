//! Routes each I/O address to its peripheral. A register that is not named here is plain memory.

use super::Io;
use super::eeprom::EERIE;
use super::pins::{PORT_B, port_at};
use crate::register::*;
use crate::rule::Rule;

/// Bits of GTCCR.
const TSM: u8 = 0x80;
const PSR2: u8 = 0x02;
const PSR310: u8 = 0x01;

/// In port B.
const MISO: u8 = 0x08;

/// The timer that has a register at `address`, and that register's offset from its TCCRnA.
#[inline(always)]
pub(super) fn timer_at(address: u8) -> Option<(usize, u8)> {
    match address {
        TCCR0A..=OCR0A => Some((0, address - TCCR0A)),
        TCCR1A..=OCR1CH => Some((1, address - TCCR1A)),
        TCCR2A..=OCR2A => Some((2, address - TCCR2A)),
        TCCR3A..=OCR3CH => Some((3, address - TCCR3A)),
        _ => None,
    }
}

impl Io {
    /// What a register holds at `cycle`. Nothing changes, and a message object's read as 0.
    pub fn peek(&self, address: u8, cycle: u64) -> u8 {
        let now = self.clock.at(cycle);
        match address {
            FIRST..=PORTG => {
                port_at(address).map_or(self.get(address), |port| self.levels(port, cycle))
            }
            TIFR0..=TIFR3 => self.timers[usize::from(address - TIFR0)].at(cycle).flags(),
            EECR..=EEARH => self.eeprom.read(address, now),
            SPCR..=SPDR => self.spi.clone().catch_up(cycle).read(address),
            ACSR => self.comparator.read(),
            MCUSR => self.reset_flags,
            MCUCR => self.control(cycle),
            SPMCSR => self.spm.control(now),
            WDTCR => self.watchdog.control(now),
            CLKPR => self.clock.control(cycle),
            TIMSK0..=TIMSK3 => self.timers[usize::from(address - TIMSK0)].mask(),
            ADCL..=ADMUX => self.adc.clone().catch_up(now.tick).read(address),
            ASSR => self.timers[2].asynchronous(),
            TWBR..=TWCR => self.twi.clone().catch_up(cycle).read(address),
            UCSR0A..=UDR0 => self.usarts[0].read(address - UCSR0A, cycle),
            UCSR1A..=UDR1 => self.usarts[1].read(address - UCSR1A, cycle),
            CANGCON..=CANMSG => self.can.peek(address, cycle),
            _ => match timer_at(address) {
                Some((timer, offset)) => self.timers[timer].at(cycle).peek(offset),
                None => self.get(address),
            },
        }
    }

    /// A read by the instruction at the word address `pc`, whose last cycle begins at `cycle`.
    pub fn read(&mut self, address: u8, pc: u16, cycle: u64) -> u8 {
        if let CANGCON..=CANMSG = address {
            return self.can.read(address, cycle, &mut self.alerts);
        }
        self.polls.note(address, pc, cycle);
        match address {
            TIFR0..=TIFR3 => self.timers[usize::from(address - TIFR0)].catch_up(cycle).flags(),
            SPCR..=SPDR => {
                if self.spi.interrupt_enabled() {
                    self.unsettle();
                }
                self.spi.catch_up(cycle).read(address)
            }
            ADCL..=ADMUX => self.adc.catch_up(self.clock.at(cycle).tick).read(address),
            _ => match timer_at(address) {
                Some((timer, offset)) => self.timers[timer].catch_up(cycle).read(offset),
                None => self.peek(address, cycle),
            },
        }
    }

    /// What SBI and CBI write to the other bits. On this chip they trigger nothing there.
    pub fn unchanged_bits(&self, address: u8, cycle: u64) -> u8 {
        match address {
            TIFR0..=TIFR3 | EIFR => 0,
            EECR => self.peek(EECR, cycle) & EERIE,
            _ if port_at(address).is_some() => 0,
            _ => self.get(address),
        }
    }

    /// A write by an instruction that ended at `cycle`. Returns the cycles for which the CPU halts.
    pub fn write(&mut self, address: u8, value: u8, cycle: u64) -> u64 {
        // The first two kinds are frequent, and mostly leave the interrupts as they are.
        match address {
            CANPAGE | CANIDT4..=CANMSG => self.can.write(address, value, cycle, &mut self.alerts),
            FIRST..=PORTG => self.write_port(address, value),
            _ if !exists(address) => self.alerts.broke(Rule::ReservedRegister),
            EECR..=EEARH => return self.write_eeprom(address, value, cycle),
            _ => {
                self.write_other(address, value, cycle);
                self.unsettle();
            }
        }
        0
    }

    /// A 1 written to PINx toggles that bit of PORTx.
    fn write_port(&mut self, address: u8, value: u8) {
        let (address, value) = match port_at(address) {
            Some(_) => (address + 2, self.get(address + 2) ^ value),
            None => (address, value),
        };
        let value = if address > PORTG - 3 { value & 0x1F } else { value };
        let before = std::mem::replace(&mut self.plain[usize::from(address)], value);
        if before != value && Self::is_watched(usize::from(address - FIRST) / 3) {
            self.unsettle();
        }
    }

    fn write_eeprom(&mut self, address: u8, value: u8, cycle: u64) -> u64 {
        let (now, writes) = (self.clock.at(cycle), self.eeprom.writes);
        let before = self.eeprom.read(EECR, now);
        let halt = self.eeprom.write(address, value, now, &mut self.alerts);
        if self.eeprom.writes != writes {
            self.spm.eeprom_written(now, &mut self.alerts);
        }
        if self.eeprom.read(EECR, now) != before {
            self.unsettle();
        }
        halt
    }

    fn write_other(&mut self, address: u8, value: u8, cycle: u64) {
        let now = self.clock.at(cycle);
        match address {
            TIFR0..=TIFR3 => {
                self.timers[usize::from(address - TIFR0)].catch_up(cycle).clear_flags(value)
            }
            EIFR => self.plain[usize::from(EIFR)] &= !value,
            GTCCR => self.reset_prescalers(value, cycle),
            SPCR..=SPDR => {
                let miso = self.levels(PORT_B, cycle) & MISO != 0;
                self.spi.catch_up(cycle).write(address, value, miso, cycle);
            }
            ACSR => self.comparator.write(value),
            SMCR => self.plain[usize::from(SMCR)] = value & 0x0F,
            MCUSR => self.reset_flags &= value,
            MCUCR => self.set_control(value, cycle),
            SPMCSR if self.eeprom.is_busy(now) => self.alerts.broke(Rule::EepromAndSpm),
            SPMCSR => self.spm.set_control(value, now, &mut self.alerts),
            WDTCR => self.watchdog.set_control(value, now),
            CLKPR => self.clock.set_control(value, cycle),
            EICRA | EICRB => {
                self.plain[usize::from(address)] = value;
                // An interrupt on a low level has no flag.
                self.plain[usize::from(EIFR)] &= !self.sensing(0);
            }
            TIMSK0..=TIMSK3 => self.timers[usize::from(address - TIMSK0)].set_mask(value),
            ADCL..=ADMUX => self.adc.catch_up(now.tick).write(address, value, now.tick),
            ASSR => self.timers[2].catch_up(cycle).set_asynchronous(value),
            TWBR..=TWCR => self.twi.catch_up(cycle).write(address, value, cycle),
            UCSR0A..=UDR0 => self.usarts[0].write(address - UCSR0A, value, cycle),
            UCSR1A..=UDR1 => self.usarts[1].write(address - UCSR1A, value, cycle),
            CANGCON..=CANMSG => self.can.write(address, value, cycle, &mut self.alerts),
            _ => match timer_at(address) {
                Some((timer, offset)) => self.timers[timer].catch_up(cycle).write(offset, value),
                None => self.plain[usize::from(address)] = value,
            },
        }
    }

    /// A reset bit of GTCCR restarts its prescaler, and with TSM holds it.
    fn reset_prescalers(&mut self, value: u8, cycle: u64) {
        let held = if value & TSM != 0 { value & (TSM | PSR2 | PSR310) } else { 0 };
        self.plain[usize::from(GTCCR)] = held;
        for (timer, bit) in self.timers.iter_mut().zip([PSR310, PSR310, PSR2, PSR310]) {
            timer.catch_up(cycle).set_prescaler_reset(value & bit != 0);
            timer.set_prescaler_reset(held & bit != 0);
        }
    }
}
