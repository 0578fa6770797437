//! The watchdog. Unlike that of later AVRs, it is off after a reset unless WDTON is programmed.

use super::clock::{NEVER, Now};

const WDCE: u8 = 0x10;
const WDE: u8 = 0x08;
const PRESCALER: u8 = 0x07;

pub struct Watchdog {
    fused_on: bool,
    /// The shortest time-out in ticks: 16 ms, a little under the datasheet's typical 16.3 ms.
    shortest: u64,
    control: u8,
    /// The cycle at which the timed sequence ends.
    changeable_until: u64,
    /// The tick at which it was last fed.
    fed_at: u64,
    /// The longest time that it ran without being fed, in ticks.
    pub longest_gap: u64,
}

impl Watchdog {
    pub fn new(fused_on: bool, clock_hz: u32) -> Self {
        let shortest = (u64::from(clock_hz) * 16 / 1000).max(1);
        Self { fused_on, shortest, control: 0, changeable_until: 0, fed_at: 0, longest_gap: 0 }
    }

    pub fn reset(&mut self, now: Now) {
        self.control = if self.fused_on { WDE } else { 0 };
        (self.changeable_until, self.fed_at) = (0, now.tick);
    }

    #[inline(always)]
    pub fn feed(&mut self, now: Now) {
        if self.is_running() {
            self.longest_gap = self.longest_gap.max(now.tick - self.fed_at);
        }
        self.fed_at = now.tick;
    }

    /// The tick at which it resets the chip.
    pub fn deadline(&self) -> u64 {
        if self.is_running() {
            self.fed_at + (self.shortest << (self.control & PRESCALER))
        } else {
            NEVER
        }
    }

    /// WDTCR.
    pub fn control(&self, now: Now) -> u8 {
        self.control | if now.cycle < self.changeable_until { WDCE } else { 0 }
    }

    /// A write to WDTCR, by an instruction that ended at `now`. Outside the timed sequence it can
    /// only start the watchdog.
    pub fn set_control(&mut self, value: u8, now: Now) {
        if !self.is_running() {
            self.fed_at = now.tick;
        }
        if value & (WDCE | WDE) == WDCE | WDE {
            self.changeable_until = now.cycle + 4;
        } else if now.cycle <= self.changeable_until && value & WDCE == 0 {
            self.control = value & PRESCALER | if self.fused_on { WDE } else { 0 };
            self.changeable_until = 0;
        }
        self.control |= value & WDE;
    }

    fn is_running(&self) -> bool {
        self.control & WDE != 0
    }
}
