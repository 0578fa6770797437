//! The ADC and the analog comparator, with a supply of 5 V. A floating input is at 0 V.

use super::bits;
use super::clock::NEVER;
use crate::register::{ADCH, ADCL, ADCSRA, ADCSRB};

/// Bits of ADCSRA. The flag and the enable bit have the same places in ACSR.
const ADEN: u8 = 0x80;
const ADSC: u8 = 0x40;
const ADATE: u8 = 0x20;
const FLAG: u8 = 0x10;
const INTERRUPT_ENABLE: u8 = 0x08;

/// In ADCSRB.
const ACME: u8 = 0x40;
/// In ADMUX.
const ADLAR: u8 = 0x20;

/// Bits of ACSR.
const ACD: u8 = 0x80;
const ACBG: u8 = 0x40;
pub const ACO: u8 = 0x20;
const ACIC: u8 = 0x04;

/// Voltages in millivolts.
const SUPPLY: i32 = 5000;
const INTERNAL_REFERENCE: i32 = 2560;
const BANDGAP: i32 = 1100;

/// The value of ADTS2:0 with which each conversion starts the next.
const FREE_RUNNING: u8 = 0;

fn voltage(port: u8, bit: u8) -> i32 {
    SUPPLY * i32::from(port >> bit & 1)
}

/// Its times are ticks, since it runs on in a sleep mode that stops the I/O clock.
#[derive(Clone, Default)]
pub struct Adc {
    control: u8,
    control_b: u8,
    multiplexer: u8,
    /// The levels of port F, and the shift of the clock prescaler.
    inputs: (u8, u8),
    result: u16,
    /// A read of ADCL keeps the result until ADCH is read.
    locked: bool,
    /// Whether it has converted since it was enabled. The first conversion takes longer.
    initialised: bool,
    trigger_was_set: bool,
    /// When the conversion ends, and its result.
    conversion: Option<(u64, u16)>,
}

impl Adc {
    pub fn catch_up(&mut self, now: u64) -> &mut Self {
        while let Some((end, result)) = self.conversion.take_if(|(end, _)| now >= *end) {
            self.control |= FLAG;
            if !self.locked {
                self.result = result;
            }
            if self.trigger_source() == Some(FREE_RUNNING) {
                // Of the conversions that nobody saw, only the last needs to be made.
                let unseen = ((now - end) / self.duration(13)).saturating_sub(1);
                self.start(end + unseen * self.duration(13));
            }
        }
        self
    }

    pub fn set_inputs(&mut self, port_f: u8, clock_shift: u8) {
        self.inputs = (port_f, clock_shift);
    }

    pub fn read(&mut self, register: u8) -> u8 {
        let adjusted = if self.multiplexer & ADLAR != 0 { self.result << 6 } else { self.result };
        match register {
            ADCL | ADCH => {
                self.locked = register == ADCL;
                adjusted.to_le_bytes()[usize::from(register - ADCL)]
            }
            ADCSRA => self.control | bits([(ADSC, self.conversion.is_some())]),
            ADCSRB => self.control_b,
            _ => self.multiplexer,
        }
    }

    pub fn write(&mut self, register: u8, value: u8, now: u64) {
        match register {
            ADCL | ADCH => {}
            ADCSRA => {
                self.control = value & !(ADSC | FLAG) | self.control & FLAG & !value;
                if value & ADEN == 0 {
                    (self.conversion, self.initialised) = (None, false);
                } else if value & ADSC != 0 {
                    self.start(now);
                }
            }
            ADCSRB => self.control_b = value & 0xC7,
            _ => self.multiplexer = value,
        }
    }

    /// Starts a conversion, if it is enabled and idle.
    pub fn start(&mut self, now: u64) {
        if self.control & ADEN != 0 && self.conversion.is_none() {
            let clocks = if std::mem::replace(&mut self.initialised, true) { 13 } else { 25 };
            self.conversion = Some((now + self.duration(clocks), self.sample()));
        }
    }

    /// ADTS2:0, if automatic triggering is on.
    pub fn trigger_source(&self) -> Option<u8> {
        (self.control & (ADEN | ADATE) == ADEN | ADATE).then_some(self.control_b & 7)
    }

    /// A rising edge of the selected flag starts a conversion.
    pub fn set_trigger(&mut self, set: bool, now: u64) {
        if !std::mem::replace(&mut self.trigger_was_set, set) && set {
            self.start(now);
        }
    }

    pub fn requests_interrupt(&self) -> bool {
        self.control & (FLAG | INTERRUPT_ENABLE) == FLAG | INTERRUPT_ENABLE
    }

    pub fn interrupt_taken(&mut self) {
        self.control &= !FLAG;
    }

    pub fn next_tick(&self) -> u64 {
        let awaited = self.control & (FLAG | INTERRUPT_ENABLE) == INTERRUPT_ENABLE;
        self.conversion.filter(|_| awaited).map_or(NEVER, |(end, _)| end)
    }

    /// The voltage that its multiplexer gives to the comparator in place of AIN1, if it does.
    pub fn comparator_input(&self) -> Option<i32> {
        let lent = self.control_b & ACME != 0 && self.control & ADEN == 0;
        lent.then(|| voltage(self.inputs.0, self.multiplexer & 7))
    }

    fn duration(&self, clocks: u64) -> u64 {
        clocks << ((self.control & 7).max(1) + self.inputs.1)
    }

    fn sample(&self) -> u16 {
        let reference = if self.multiplexer >> 6 == 3 { INTERNAL_REFERENCE } else { SUPPLY };
        let pin = |bit| voltage(self.inputs.0, bit);
        let single = |input: i32| (input * 1024 / reference).min(1023) as u16;
        let differential = |positive, negative, gain: i32| {
            let input = (pin(positive) - pin(negative)) * gain;
            (input * 512 / reference).clamp(-512, 511) as u16 & 0x3FF
        };
        match self.multiplexer & 0x1F {
            channel @ 0x00..=0x07 => single(pin(channel)),
            channel @ 0x08..=0x0F => {
                let (negative, gain) = (channel >> 1 & 2, if channel & 2 == 0 { 10 } else { 200 });
                differential(negative + (channel & 1), negative, gain)
            }
            channel @ 0x10..=0x1D => differential(channel & 7, 1 + (channel >> 3 & 1), 1),
            0x1E => single(BANDGAP),
            _ => 0,
        }
    }
}

#[derive(Default)]
pub struct Comparator {
    /// ACSR.
    status: u8,
}

impl Comparator {
    pub fn read(&self) -> u8 {
        self.status
    }

    pub fn write(&mut self, value: u8) {
        self.status = value & !(ACO | FLAG) | self.status & (ACO | FLAG & !value);
    }

    /// Compares its inputs, and returns the new output if that has changed.
    pub fn compare(&mut self, port_e: u8, adc: &Adc) -> Option<bool> {
        let positive = if self.status & ACBG != 0 { BANDGAP } else { voltage(port_e, 2) };
        let negative = adc.comparator_input().unwrap_or(voltage(port_e, 3));
        let output = self.status & ACD == 0 && positive > negative;
        if output == (self.status & ACO != 0) {
            return None;
        }
        self.status ^= ACO;
        if self.status & 2 == 0 || (self.status & 1 != 0) == output {
            self.status |= FLAG;
        }
        Some(output)
    }

    /// Whether it feeds timer 1's capture unit in place of the pin.
    pub fn captures(&self) -> bool {
        self.status & ACIC != 0
    }

    pub fn flag(&self) -> bool {
        self.status & FLAG != 0
    }

    pub fn interrupt_enabled(&self) -> bool {
        self.status & INTERRUPT_ENABLE != 0
    }

    pub fn interrupt_taken(&mut self) {
        self.status &= !FLAG;
    }
}
