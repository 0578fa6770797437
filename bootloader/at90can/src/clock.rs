//! The bootloader's ticks, from timer 1.

use elmbflash_protocol::settings;

use crate::{flash, registers, set};

const CLOCK_OVER_256: u8 = 0x04;
const _: () = assert!(settings::TIMER_PRESCALER == 256);

pub(crate) struct Clock {
    /// Timer counts in a tick.
    period: [u8; 2],
    last_tick_at: u16,
    ticks: u8,
}

impl Clock {
    pub(crate) const fn new() -> Self {
        Self { period: [0; 2], last_tick_at: 0, ticks: 0 }
    }

    /// The timer must stand at 0.
    pub(crate) fn start(&mut self) {
        [self.period[0], self.period[1]] = flash::settings(settings::TIMER_COUNTS_PER_TICK);
        set!(registers!(TC1).tccr1b(), CLOCK_OVER_256);
    }

    /// Catches up by one tick a call, and loses time if it falls 16 million cycles behind.
    pub(crate) fn ticks(&mut self) -> u8 {
        let period = u16::from_le_bytes(self.period);
        let count = registers!(TC1).tcnt1().read().bits();
        if count.wrapping_sub(self.last_tick_at) >= period {
            self.last_tick_at = self.last_tick_at.wrapping_add(period);
            self.ticks = self.ticks.wrapping_add(1);
        }
        self.ticks
    }
}
