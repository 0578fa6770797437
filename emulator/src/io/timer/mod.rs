//! The registers and the clock of a timer. It catches up with the clock only when it is accessed,
//! or when one of its interrupts may be due.

mod counter;

pub use counter::{CAPTURE, COMPARE_A, OVERFLOW};

use super::clock::NEVER;
use counter::Counter;

/// Offsets from TCCRnA in a 16-bit timer.
const CONTROL_A: u8 = 0;
const CONTROL_B: u8 = 1;
const FORCE_COMPARE: u8 = 2;
const COUNT: u8 = 4;
const CAPTURED: u8 = 6;
const COMPARE: u8 = 8;

/// Offsets from TCCRnA in an 8-bit timer.
const NARROW_COUNT: u8 = 2;
const NARROW_COMPARE: u8 = 3;

/// In TCCRnB.
const ICES: u8 = 0x40;
/// In ASSR.
const AS2: u8 = 0x08;

/// Values of CSn2:0 that count edges at the pin Tn.
const FALLING_EDGES: u8 = 6;
const RISING_EDGES: u8 = 7;

#[derive(Clone)]
pub struct Timer {
    number: usize,
    counter: Counter,
    /// TCCRnA and TCCRnB.
    control: [u8; 2],
    /// TIMSKn.
    mask: u8,
    /// ASSR, which only timer 2 has.
    asynchronous: u8,
    /// The high byte on its way into or out of a 16-bit register.
    temp: u8,
    /// The cycle from which the prescaler has run, or `None` while it is held in reset.
    prescaler_start: Option<u64>,
    updated_at: u64,
}

impl Timer {
    pub fn new(number: usize, now: u64) -> Self {
        Self {
            number,
            counter: Counter::new(number % 2 == 1),
            control: [0; 2],
            mask: 0,
            asynchronous: 0,
            temp: 0,
            prescaler_start: Some(now),
            updated_at: now,
        }
    }

    /// The timer as it is at `now`.
    pub fn at(&self, now: u64) -> Self {
        let mut timer = self.clone();
        timer.catch_up(now);
        timer
    }

    #[inline]
    pub fn catch_up(&mut self, now: u64) -> &mut Self {
        let since = self.updated_at;
        self.updated_at = now.max(since);
        if let Some((start, shift)) = self.prescaler() {
            self.counter.advance(((self.updated_at - start) >> shift) - ((since - start) >> shift));
        }
        self
    }

    /// The next cycle at which one of its enabled flags, or of `watched`, may rise.
    pub fn next_cycle(&self, watched: u8) -> u64 {
        if (self.mask | watched) & !self.counter.flags == 0 { NEVER } else { self.next_change() }
    }

    /// The next cycle at which it may do more than count.
    pub fn next_change(&self) -> u64 {
        self.prescaler().map_or(NEVER, |(start, shift)| {
            let clocks = u64::from(self.counter.quiet_clocks()) + 1;
            start + ((((self.updated_at - start) >> shift) + clocks) << shift)
        })
    }

    /// The content of the register at this offset from TCCRnA.
    pub fn peek(&self, offset: u8) -> u8 {
        let counter = &self.counter;
        let word = match (counter.wide, offset) {
            (_, CONTROL_A | CONTROL_B) => return self.control[usize::from(offset)],
            (false, NARROW_COUNT) => return counter.count as u8,
            (false, _) => return counter.buffered[0] as u8,
            (true, ..COUNT) => 0,
            (true, COUNT..CAPTURED) => counter.count,
            (true, CAPTURED..COMPARE) => counter.capture,
            (true, _) => counter.buffered[usize::from(offset - COMPARE) / 2],
        };
        word.to_le_bytes()[usize::from(offset % 2)]
    }

    pub fn read(&mut self, offset: u8) -> u8 {
        match offset {
            COUNT | CAPTURED => self.temp = self.peek(offset + 1),
            COUNT..COMPARE => return self.temp,
            _ => {}
        }
        self.peek(offset)
    }

    pub fn write(&mut self, offset: u8, value: u8) {
        if !self.counter.wide {
            return self.write_narrow(offset, value);
        }
        let (counter, word) = (&mut self.counter, u16::from_le_bytes([value, self.temp]));
        match offset {
            CONTROL_A | CONTROL_B => {
                self.control[usize::from(offset)] = value & [0xFF, 0xDF][usize::from(offset)];
                let [a, b] = self.control;
                counter.output_modes = [6, 4, 2].map(|shift| a >> shift & 3);
                counter.set_mode(b >> 1 & 0x0C | a & 0x03);
            }
            FORCE_COMPARE => {
                (0..3)
                    .filter(|unit| value << unit & 0x80 != 0)
                    .for_each(|u| counter.force_match(u));
            }
            _ if offset % 2 == 1 => self.temp = value,
            COUNT => counter.set_count(word),
            // The datasheet wants the mode set first, but silicon takes the write without that.
            CAPTURED => counter.capture = word,
            _ => counter.set_compare(usize::from(offset - COMPARE) / 2, word),
        }
    }

    fn write_narrow(&mut self, offset: u8, value: u8) {
        let (counter, busy_flag) = (&mut self.counter, [1, 0, 4, 2][usize::from(offset)]);
        if self.asynchronous & AS2 != 0 {
            // The value waits for an edge of the watch crystal, which is not there.
            self.asynchronous |= busy_flag;
        }
        match offset {
            NARROW_COUNT => counter.set_count(value.into()),
            NARROW_COMPARE => counter.set_compare(0, value.into()),
            _ => {
                self.control[0] = value & 0x7F;
                counter.output_modes[0] = value >> 4 & 3;
                counter.set_mode(value >> 6 & 1 | value >> 1 & 4);
                if value & 0x80 != 0 {
                    counter.force_match(0);
                }
            }
        }
    }

    /// TIFRn.
    pub fn flags(&self) -> u8 {
        self.counter.flags
    }

    pub fn clear_flags(&mut self, flags: u8) {
        self.counter.flags &= !flags;
    }

    /// TIMSKn.
    pub fn mask(&self) -> u8 {
        self.mask
    }

    pub fn set_mask(&mut self, mask: u8) {
        self.mask = mask & if self.counter.wide { 0x2F } else { 0x03 };
    }

    /// ASSR.
    pub fn asynchronous(&self) -> u8 {
        self.asynchronous
    }

    pub fn set_asynchronous(&mut self, value: u8) {
        let busy_flags = if value & AS2 != 0 { self.asynchronous & 0x07 } else { 0 };
        self.asynchronous = value & 0x18 | busy_flags;
    }

    pub fn set_prescaler_reset(&mut self, held: bool) {
        let running = self.prescaler_start.unwrap_or(self.updated_at);
        self.prescaler_start = (!held).then_some(running);
    }

    pub fn output(&self, unit: usize) -> Option<bool> {
        self.counter.output(unit)
    }

    /// Whether its clock must come from outside the chip.
    pub fn is_clocked_from_outside(&self) -> bool {
        self.asynchronous & AS2 != 0 || self.number != 2 && self.select() >= FALLING_EDGES
    }

    /// Whether ICRn is free to capture, since it is not the top.
    pub fn captures(&self) -> bool {
        !self.counter.capture_is_top()
    }

    /// An edge at the pin Tn.
    pub fn clock_edge(&mut self, rising: bool) {
        if self.select() == if rising { RISING_EDGES } else { FALLING_EDGES } {
            self.counter.advance(1);
        }
    }

    /// An edge at the input of the capture unit.
    pub fn capture_edge(&mut self, rising: bool) {
        if rising == (self.control[1] & ICES != 0) && self.captures() {
            self.counter.capture = self.counter.count;
            self.counter.flags |= CAPTURE;
        }
    }

    /// CSn2:0.
    fn select(&self) -> u8 {
        self.control[usize::from(self.counter.wide)] & 0x07
    }

    /// The prescaler's start and the logarithm of its ratio, if the I/O clock drives the timer.
    fn prescaler(&self) -> Option<(u64, u8)> {
        let shifts: &[u8] = match self.number {
            2 if self.asynchronous & AS2 != 0 => &[],
            2 => &[0, 3, 5, 6, 7, 8, 10],
            _ => &[0, 3, 6, 8, 10],
        };
        match *shifts.get(usize::from(self.select().checked_sub(1)?))? {
            0 => Some((0, 0)),
            shift => Some((self.prescaler_start?, shift)),
        }
    }
}
