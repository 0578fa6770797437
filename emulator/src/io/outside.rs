//! Which of a program's reads and interrupts depend on something outside the chip.

use std::fmt;

use super::Io;
use super::pins::port_at;
use super::registers::timer_at;
use super::timer::CAPTURE;
use super::usart::RXC;
use crate::register::*;

/// Stands for the external memory among the addresses of registers.
pub const EXTERNAL_MEMORY: u8 = 0;

/// Reads are counted for each instruction; two whose addresses agree in these bits take turns.
const POLL_SLOTS: usize = 512;

/// A handler that has run for this many cycles counts as the program itself.
const LONGEST_HANDLER: u64 = 100_000;

/// Something outside the chip, which the emulator does not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outside {
    /// The level of an input.
    Pin {
        /// `'A'` to `'G'`.
        port: char,
        /// The pin's number, if the program tests only one.
        bit: Option<u8>,
    },
    /// One of INT0 to INT7.
    ExternalInterrupt(u8),
    /// A byte for this USART.
    Usart(u8),
    /// A device on the SPI.
    Spi,
    /// A device on the two-wire interface.
    Twi,
    /// The comparator's inputs.
    Comparator,
    /// A voltage for the ADC.
    Adc,
    /// A clock or a capture signal for this timer.
    TimerInput(u8),
    /// A device on the external memory interface.
    ExternalMemory,
}

impl fmt::Display for Outside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pin { port, bit: Some(bit) } => write!(f, "pin P{port}{bit}"),
            Self::Pin { port, bit: None } => write!(f, "the pins of port {port}"),
            Self::ExternalInterrupt(number) => write!(f, "the external interrupt INT{number}"),
            Self::Usart(number) => write!(f, "a byte on USART{number}"),
            Self::Spi => f.write_str("a device on the SPI"),
            Self::Twi => f.write_str("a device on the TWI"),
            Self::Comparator => f.write_str("the analog comparator"),
            Self::Adc => f.write_str("a voltage at the ADC"),
            Self::TimerInput(2) => f.write_str("the watch crystal of timer 2"),
            Self::TimerInput(number) => write!(f, "a signal at an input of timer {number}"),
            Self::ExternalMemory => f.write_str("external memory"),
        }
    }
}

/// The outermost interrupt handler that is running.
#[derive(Clone, Copy)]
pub struct Handler {
    /// The word address of the interrupted instruction.
    pub interrupted: u16,
    /// The stack pointer before the interrupt.
    pub sp: u16,
    /// The cycle of the interrupt.
    pub since: u64,
}

/// The reads of a register by one instruction.
#[derive(Clone, Copy, Default)]
pub struct Poll {
    pub pc: u16,
    pub register: u8,
    /// Whether the last one was made outside a short interrupt handler.
    pub direct: bool,
    pub reads: u64,
}

pub struct Polls {
    pub handler: Option<Handler>,
    slots: [Poll; POLL_SLOTS],
}

impl Default for Polls {
    fn default() -> Self {
        Self { handler: None, slots: [Poll::default(); _] }
    }
}

impl Polls {
    #[inline(always)]
    pub fn note(&mut self, register: u8, pc: u16, cycle: u64) {
        let direct = self.short_handler(cycle).is_none();
        let slot = &mut self.slots[usize::from(pc) % POLL_SLOTS];
        let earlier = if slot.pc == pc { slot.reads } else { 0 };
        *slot = Poll { pc, register, direct, reads: earlier + 1 };
    }

    pub fn iter(&self) -> impl Iterator<Item = &Poll> {
        self.slots.iter().filter(|poll| poll.reads > 0)
    }

    pub fn forget(&mut self) {
        self.slots.fill(Poll::default());
    }

    /// The running handler, unless it has run for so long that it seems stuck.
    #[inline(always)]
    pub fn short_handler(&self, cycle: u64) -> Option<Handler> {
        self.handler.filter(|handler| cycle < handler.since + LONGEST_HANDLER)
    }

    #[inline(always)]
    pub fn handler_returned(&mut self, sp: u16) {
        self.handler.take_if(|handler| sp >= handler.sp);
    }
}

impl Io {
    /// What decides the bits `tested` of `register`, if that is outside the chip. `tested` is FFh
    /// if the bits are not known.
    pub fn source_of(&self, register: u8, tested: u8) -> Option<Outside> {
        let usart = |number: u8| {
            self.usarts[usize::from(number)].receives().then_some(Outside::Usart(number))
        };
        let timer = |number: usize, captures: bool| {
            let outside = captures || self.timers[number].is_clocked_from_outside();
            outside.then_some(Outside::TimerInput(number as u8))
        };
        let only = |bits: u8| (bits.count_ones() == 1).then(|| bits.trailing_zeros() as u8);
        match register {
            EXTERNAL_MEMORY => Some(Outside::ExternalMemory),
            FIRST..=PORTG => {
                let port = port_at(register)?;
                let inputs = tested & !self.outputs(port);
                let port = char::from(b'A' + port as u8);
                (inputs != 0).then_some(Outside::Pin { port, bit: only(inputs) })
            }
            TIFR0..=TIFR3 => timer(usize::from(register - TIFR0), tested == CAPTURE),
            EIFR => Some(Outside::ExternalInterrupt(tested.trailing_zeros() as u8 % 8)),
            SPSR if self.spi.is_slave() => Some(Outside::Spi),
            SPDR => Some(Outside::Spi),
            ACSR => Some(Outside::Comparator),
            ADCL | ADCH => Some(Outside::Adc),
            ASSR => timer(2, false),
            TWSR | TWDR | TWCR => self.twi.is_enabled().then_some(Outside::Twi),
            UCSR0A | UCSR1A if tested & RXC == 0 => None,
            UCSR0A | UDR0 => usart(0),
            UCSR1A | UDR1 => usart(1),
            _ => timer(timer_at(register)?.0, false),
        }
    }

    /// What could raise one of the interrupts that are enabled.
    pub fn interrupting_sources(&self) -> Vec<Outside> {
        let pins =
            (0..8).map(|n| (Outside::ExternalInterrupt(n), self.external_inputs() >> n & 1 != 0));
        let usarts =
            (0..).zip(&self.usarts).map(|(n, u)| (Outside::Usart(n), u.receives_by_interrupt()));
        let timers = (0..).zip(&self.timers).map(|(number, timer)| {
            let clocked = timer.mask() != 0 && timer.is_clocked_from_outside();
            (
                Outside::TimerInput(number),
                clocked || timer.mask() & CAPTURE != 0 && timer.captures(),
            )
        });
        let others = [
            (Outside::Spi, self.spi.is_slave() && self.spi.interrupt_enabled()),
            (Outside::Twi, self.twi.listens_by_interrupt()),
            (Outside::Comparator, self.comparator.interrupt_enabled()),
        ];
        let all = pins.chain(usarts).chain(timers).chain(others);
        all.filter_map(|(source, enabled)| enabled.then_some(source)).collect()
    }
}
