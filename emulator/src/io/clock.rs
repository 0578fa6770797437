//! The system clock, and its prescaler.
//!
//! A *tick* is one period of the oscillator, so ticks measure real time. A *cycle* is one period
//! of the clock of the CPU and the I/O modules, which the prescaler slows and deep sleep stops.

const CLKPCE: u8 = 0x80;

/// A time that never comes.
pub const NEVER: u64 = u64::MAX;

/// One moment, in both units.
#[derive(Clone, Copy, Default)]
pub struct Now {
    pub cycle: u64,
    pub tick: u64,
}

#[derive(Default)]
pub struct Clock {
    /// The moment of the last change.
    since: Now,
    /// CLKPS: a cycle is `1 << shift` ticks.
    shift: u8,
    changeable_until: u64,
}

impl Clock {
    pub fn shift(&self) -> u8 {
        self.shift
    }

    /// The moment of a cycle. For one before the last change it is an estimate.
    #[inline(always)]
    pub fn at(&self, cycle: u64) -> Now {
        let ticks = (cycle.wrapping_sub(self.since.cycle) as i64) << self.shift;
        Now { cycle, tick: self.since.tick.saturating_add_signed(ticks) }
    }

    /// The first cycle that is not before `tick`.
    pub fn cycle_at(&self, tick: u64) -> u64 {
        if tick == NEVER {
            return NEVER;
        }
        let ticks = tick.saturating_sub(self.since.tick) + (1 << self.shift) - 1;
        self.since.cycle + (ticks >> self.shift)
    }

    /// Lets real time pass until `tick` while the clock stands still at `cycle`.
    pub fn stand_still(&mut self, cycle: u64, tick: u64) {
        self.since = Now { cycle, tick: tick.max(self.at(cycle).tick) };
    }

    pub fn reset(&mut self, cycle: u64) {
        *self = Self { since: self.at(cycle), ..Self::default() };
    }

    /// CLKPR.
    pub fn control(&self, cycle: u64) -> u8 {
        self.shift | if cycle < self.changeable_until { CLKPCE } else { 0 }
    }

    pub fn set_control(&mut self, value: u8, cycle: u64) {
        if value == CLKPCE && cycle > self.changeable_until {
            self.changeable_until = cycle + 4;
        } else if value & CLKPCE == 0 && cycle <= self.changeable_until {
            *self =
                Self { since: self.at(cycle), shift: (value & 0x0F).min(8), changeable_until: 0 };
        }
    }
}
