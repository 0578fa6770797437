//! The ports, and all that follows the level of a pin.
//!
//! Nothing is attached, except a CAN transceiver. A floating pin reads as 0, or as 1 with its
//! pull-up. To the edge detectors it is high, so that it raises no interrupt by itself.

use super::Io;
use crate::register::{EICRA, EICRB, EIFR, EIMSK, FIRST, MCUCR, PORTG};

pub const PORT_B: usize = 1;
const PORT_D: usize = 3;
const PORT_E: usize = 4;
const PORT_F: usize = 5;

/// In MCUCR.
const PUD: u8 = 0x10;

/// Pins of port D.
const SCL_AND_SDA: u8 = 0x03;
const TXD1: u8 = 0x08;
const RXCAN: u8 = 0x40;
/// In port E.
const TXD0: u8 = 0x02;

/// The timer and its compare unit that can drive a pin of port B or port E, and that pin's bit.
const OUTPUTS_B: [(usize, usize, u8); 5] = [(2, 0, 4), (1, 0, 5), (1, 1, 6), (1, 2, 7), (0, 0, 7)];
const OUTPUTS_E: [(usize, usize, u8); 3] = [(3, 0, 3), (3, 1, 4), (3, 2, 5)];

/// The timers' input pins, as bits of ports D and E together.
const CLOCK_PINS: [(usize, u8); 3] = [(0, 7), (1, 6), (3, 14)];
const CAPTURE_PINS: [(usize, u8); 2] = [(1, 4), (3, 15)];

/// The port whose PINx is at `address`. Its DDRx and its PORTx follow.
pub fn port_at(address: u8) -> Option<usize> {
    let offset = usize::from(address.checked_sub(FIRST).filter(|_| address <= PORTG)?);
    offset.is_multiple_of(3).then_some(offset / 3)
}

/// INT0 to INT3 are PD0 to PD3, and INT4 to INT7 are PE4 to PE7.
fn interrupt_pins(ports_d_and_e: u16) -> u8 {
    let [d, e] = ports_d_and_e.to_le_bytes();
    d & 0x0F | e & 0xF0
}

impl Io {
    /// DDRx.
    pub(super) fn outputs(&self, port: usize) -> u8 {
        self.plain[usize::from(FIRST) + 3 * port + 1]
    }

    /// PINx.
    pub(super) fn levels(&self, port: usize, cycle: u64) -> u8 {
        let (outputs, data) = (self.outputs(port), self.plain[usize::from(FIRST) + 3 * port + 2]);
        let (compare_units, held_high): (&[_], _) = match port {
            PORT_B => (&OUTPUTS_B, 0),
            PORT_D => {
                let (twi, usart) = (self.twi.is_enabled(), self.usarts[1].transmits());
                (&[], RXCAN & !outputs | super::bits([(SCL_AND_SDA, twi), (TXD1, usart)]))
            }
            PORT_E => (&OUTPUTS_E, super::bits([(TXD0, self.usarts[0].transmits())])),
            _ => (&[], 0),
        };
        let mut driven = data;
        for &(timer, unit, bit) in compare_units {
            if outputs >> bit & 1 != 0 && self.timers[timer].output(unit).is_some() {
                let high = self.timers[timer].at(cycle).output(unit) == Some(true);
                driven = driven & !(1 << bit) | u8::from(high) << bit;
            }
        }
        let pulled_up = if self.get(MCUCR) & PUD == 0 { data } else { 0 };
        driven & outputs | pulled_up & !outputs | held_high
    }

    /// Whether a write to this port can matter to another peripheral.
    pub(super) fn is_watched(port: usize) -> bool {
        matches!(port, PORT_D | PORT_E | PORT_F)
    }

    /// Passes the pins' levels on. The timers have caught up with `cycle`.
    pub(super) fn follow_pins(&mut self, cycle: u64) {
        let [d, e, f] = [PORT_D, PORT_E, PORT_F].map(|port| self.levels(port, cycle));
        let low = u16::from_le_bytes([!d & self.outputs(PORT_D), !e & self.outputs(PORT_E)]);
        let changed = low ^ std::mem::replace(&mut self.driven_low, low);
        if changed != 0 {
            self.detect_edges(changed, !low);
        }
        self.adc.set_inputs(f, self.clock.shift());
        if let Some(rising) = self.comparator.compare(e, &self.adc)
            && self.comparator.captures()
        {
            self.timers[1].capture_edge(rising);
        }
    }

    fn detect_edges(&mut self, changed: u16, high: u16) {
        let edge = |bit: u8| (changed >> bit & 1 != 0).then_some(high >> bit & 1 != 0);
        for (timer, bit) in CLOCK_PINS {
            edge(bit).into_iter().for_each(|rising| self.timers[timer].clock_edge(rising));
        }
        for (timer, bit) in CAPTURE_PINS {
            if let Some(rising) = edge(bit).filter(|_| timer != 1 || !self.comparator.captures()) {
                self.timers[timer].capture_edge(rising);
            }
        }
        let (changed, high) = (interrupt_pins(changed), interrupt_pins(high));
        let sensed = self.sensing(1) | self.sensing(2) & !high | self.sensing(3) & high;
        self.plain[usize::from(EIFR)] |= changed & sensed;
    }

    /// The external interrupts whose ISCn1:0 is `mode`: low level, any edge, falling or rising.
    pub(super) fn sensing(&self, mode: u16) -> u8 {
        let modes = u16::from_le_bytes([self.get(EICRA), self.get(EICRB)]);
        (0..8).map(|number| u8::from(modes >> (2 * number) & 3 == mode) << number).sum()
    }

    /// The external interrupts that are requested.
    pub(super) fn external_requests(&self) -> u8 {
        match self.get(EIMSK) {
            0 => 0,
            mask => mask & (self.get(EIFR) | self.sensing(0) & interrupt_pins(self.driven_low)),
        }
    }

    /// The enabled external interrupts whose pins are inputs.
    pub(super) fn external_inputs(&self) -> u8 {
        let outputs = u16::from_le_bytes([self.outputs(PORT_D), self.outputs(PORT_E)]);
        self.get(EIMSK) & !interrupt_pins(outputs)
    }

    /// Whether an output of timer 3 drives the pin of an enabled external interrupt.
    pub(super) fn timer_3_drives_interrupt(&self) -> bool {
        let pins = self.get(EIMSK) & self.outputs(PORT_E) & 0xF0;
        let drives =
            |&(_, unit, bit): &_| pins >> bit & 1u8 != 0 && self.timers[3].output(unit).is_some();
        OUTPUTS_E.iter().any(drives)
    }
}
