//! The CAN timer, which stamps frames. It counts from 0 once the controller is enabled.

use crate::io::NEVER;

#[derive(Default)]
pub struct CanTimer {
    /// CANTCON.
    prescaler: u8,
    /// The cycle from which it has counted at the present rate, or `None` in standby.
    running_since: Option<u64>,
    /// The counts before that, overruns included.
    earlier: u64,
    /// The overruns whose flag has been cleared.
    acknowledged: u64,
}

impl CanTimer {
    pub fn start(&mut self, at: u64) {
        *self = Self { prescaler: self.prescaler, running_since: Some(at), ..Self::default() };
    }

    pub fn stop(&mut self, now: u64) {
        (self.earlier, self.running_since) = (self.counts(now), None);
    }

    pub fn prescaler(&self) -> u8 {
        self.prescaler
    }

    pub fn set_prescaler(&mut self, prescaler: u8, now: u64) {
        self.earlier = self.counts(now);
        self.running_since = self.running_since.map(|since| since.max(now));
        self.prescaler = prescaler;
    }

    /// CANTIM.
    pub fn count(&self, now: u64) -> u16 {
        self.counts(now) as u16
    }

    /// OVRTIM.
    pub fn has_overrun(&self, now: u64) -> bool {
        now >= self.next_overrun() || self.earlier >> 16 > self.acknowledged
    }

    pub fn acknowledge(&mut self, now: u64) {
        self.acknowledged = self.counts(now) >> 16;
    }

    /// The cycle of the first overrun that has not been acknowledged.
    pub fn next_overrun(&self) -> u64 {
        let counts = ((self.acknowledged + 1) << 16).saturating_sub(self.earlier);
        self.running_since.map_or(NEVER, |since| since + counts * self.period())
    }

    fn counts(&self, now: u64) -> u64 {
        self.earlier
            + self.running_since.map_or(0, |since| now.saturating_sub(since) / self.period())
    }

    fn period(&self) -> u64 {
        8 * (u64::from(self.prescaler) + 1)
    }
}
