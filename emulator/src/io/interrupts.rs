//! Which interrupts are requested, and when that may next change.

use super::Io;
use super::timer::{CAPTURE, COMPARE_A, OVERFLOW};
use super::usart::{TXC, UDRE};
use crate::register::{EIFR, MCUCR, SMCR};

/// Vectors, numbered from 0 for the reset as in avr-libc. The lowest has priority.
const INT0: u8 = 1;
const INT7: u8 = 8;
const CANIT: u8 = 18;
const OVRIT: u8 = 19;
const SPI: u8 = 20;
const USART_EMPTY: [u8; 2] = [22, 33];
const USART_SENT: [u8; 2] = [23, 34];
const COMPARATOR: u8 = 24;
const ADC: u8 = 25;
const EEPROM_READY: u8 = 26;
const TWI: u8 = 35;
const SPM_READY: u8 = 36;

const COMPARE_B: u8 = COMPARE_A << 1;
const COMPARE_C: u8 = COMPARE_A << 2;

/// Each timer's first vector, and the flags of its vectors in their order.
const TIMER_VECTORS: [(u8, &[u8]); 4] = {
    let (narrow, wide) =
        (&[COMPARE_A, OVERFLOW], &[CAPTURE, COMPARE_A, COMPARE_B, COMPARE_C, OVERFLOW]);
    [(16, narrow), (11, wide), (9, narrow), (27, wide)]
};

/// The timer and its flag for the values 3 to 7 of the ADC's ADTS2:0.
const ADC_TRIGGERS: [(usize, u8); 5] =
    [(0, COMPARE_A), (0, OVERFLOW), (1, COMPARE_B), (1, OVERFLOW), (1, CAPTURE)];

/// Bits of MCUCR.
const IVCE: u8 = 0x01;
const IVSEL: u8 = 0x02;

/// How much of the chip a SLEEP stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sleep {
    /// Only the CPU stops.
    Idle,
    /// The I/O clock stops too.
    AdcNoiseReduction,
    /// Power-down, power-save or standby. They are alike without a watch crystal.
    Deep,
}

impl Sleep {
    /// The interrupts that end it.
    pub fn ended_by(self) -> u64 {
        let external = 0xFF << INT0 | 1 << TWI;
        match self {
            Self::Idle => u64::MAX,
            Self::AdcNoiseReduction => external | 1 << ADC | 1 << EEPROM_READY | 1 << SPM_READY,
            Self::Deep => external,
        }
    }
}

impl Io {
    /// Brings every peripheral up to `cycle`, and finds the requests and the next event.
    pub fn settle(&mut self, cycle: u64) {
        let now = self.clock.at(cycle);
        self.timers.iter_mut().for_each(|timer| _ = timer.catch_up(cycle));
        self.spi.catch_up(cycle);
        self.twi.catch_up(cycle);
        self.adc.catch_up(now.tick);
        self.follow_pins(cycle);
        let watched = self.trigger_adc(now.tick);

        let memories_idle = !self.eeprom.is_busy(now) && !self.spm.is_busy(now);
        let [first, second] = [0, 1].map(|number| self.usarts[number].requests(cycle));
        let sources = [
            (CANIT, self.can.requests_interrupt()),
            (OVRIT, self.can.requests_timer_interrupt(cycle)),
            (SPI, self.spi.requests_interrupt()),
            (USART_EMPTY[0], first & UDRE != 0),
            (USART_SENT[0], first & TXC != 0),
            (COMPARATOR, self.comparator.flag() && self.comparator.interrupt_enabled()),
            (ADC, self.adc.requests_interrupt()),
            (EEPROM_READY, memories_idle && self.eeprom.requests_interrupt(now)),
            (USART_EMPTY[1], second & UDRE != 0),
            (USART_SENT[1], second & TXC != 0),
            (TWI, self.twi.requests_interrupt()),
            (SPM_READY, memories_idle && self.spm.requests_interrupt(now)),
        ];
        self.requests = u64::from(self.external_requests()) << INT0;
        sources.into_iter().for_each(|(vector, set)| self.requests |= u64::from(set) << vector);

        let mut next = [
            self.can.next_cycle(cycle),
            self.spi.next_cycle(),
            self.twi.next_cycle(),
            self.spm.next_cycle(now),
            self.usarts[0].next_cycle(cycle),
            self.usarts[1].next_cycle(cycle),
        ]
        .into_iter()
        .fold(u64::MAX, u64::min);
        for ((timer, (first, flags)), watched) in self.timers.iter().zip(TIMER_VECTORS).zip(watched)
        {
            next = next.min(timer.next_cycle(watched));
            let raised = timer.flags() & timer.mask();
            for (vector, flag) in (first..).zip(flags).filter(|_| raised != 0) {
                self.requests |= u64::from(raised & flag != 0) << vector;
            }
        }
        if self.timer_3_drives_interrupt() {
            next = next.min(self.timers[3].next_change());
        }
        if cycle <= self.vectors_changeable_until {
            (self.requests, next) = (0, next.min(self.vectors_changeable_until + 1));
        }
        self.next_tick =
            self.adc.next_tick().min(self.eeprom.next_tick(now)).min(self.spm.next_tick(now));
        self.next_cycle = next.min(self.clock.cycle_at(self.next_tick));
    }

    /// Returns the flags of each timer that the ADC waits for.
    fn trigger_adc(&mut self, tick: u64) -> [u8; 4] {
        let mut watched = [0; 4];
        let set = match self.adc.trigger_source() {
            None | Some(0) => false,
            Some(1) => self.comparator.flag(),
            Some(2) => self.get(EIFR) & 1 != 0,
            Some(source) => {
                let (timer, flag) = ADC_TRIGGERS[usize::from(source - 3)];
                watched[timer] = flag;
                self.timers[timer].flags() & flag != 0
            }
        };
        self.adc.set_trigger(set, tick);
        watched
    }

    /// Takes the request with priority, clears its flag if the hardware does, and returns it.
    pub fn take_interrupt(&mut self, cycle: u64) -> u8 {
        let vector = self.requests.trailing_zeros() as u8;
        match vector {
            INT0..=INT7 => self.plain[usize::from(EIFR)] &= !(1 << (vector - INT0)),
            OVRIT => self.can.timer_interrupt_taken(cycle),
            SPI => self.spi.interrupt_taken(),
            COMPARATOR => self.comparator.interrupt_taken(),
            ADC => self.adc.interrupt_taken(),
            _ if vector == USART_SENT[0] => self.usarts[0].clear_complete(cycle),
            _ if vector == USART_SENT[1] => self.usarts[1].clear_complete(cycle),
            _ => {
                for (timer, (first, flags)) in self.timers.iter_mut().zip(TIMER_VECTORS) {
                    let flag = flags.get(usize::from(vector.wrapping_sub(first)));
                    timer.clear_flags(flag.copied().unwrap_or(0));
                }
            }
        }
        self.unsettle();
        vector
    }

    /// Whether the vectors are at the start of the boot section.
    pub fn vectors_moved(&self) -> bool {
        self.get(MCUCR) & IVSEL != 0
    }

    /// MCUCR.
    pub(super) fn control(&self, cycle: u64) -> u8 {
        self.get(MCUCR) | super::bits([(IVCE, cycle < self.vectors_changeable_until)])
    }

    /// IVSEL changes only within four cycles of IVCE. No interrupt is taken meanwhile, nor before
    /// the instruction after the change.
    pub(super) fn set_control(&mut self, value: u8, cycle: u64) {
        let mut selected = self.get(MCUCR) & IVSEL;
        if value & IVCE != 0 {
            self.vectors_changeable_until = cycle + 4;
        } else if cycle <= self.vectors_changeable_until {
            (selected, self.vectors_changeable_until) = (value & IVSEL, cycle);
        }
        self.plain[usize::from(MCUCR)] = value & 0x90 | selected;
    }

    /// Takes a SLEEP, which does nothing unless SE is set.
    pub fn sleep(&mut self, cycle: u64) -> Option<Sleep> {
        let sleep = match self.get(SMCR) {
            control if control & 1 == 0 => return None,
            0x01 => Sleep::Idle,
            0x03 => Sleep::AdcNoiseReduction,
            _ => Sleep::Deep,
        };
        if sleep != Sleep::Deep {
            let tick = self.clock.at(cycle).tick;
            self.adc.catch_up(tick).start(tick);
        }
        self.unsettle();
        Some(sleep)
    }
}
