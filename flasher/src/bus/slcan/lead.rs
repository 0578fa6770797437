//! How many frames may wait in the adapter. More of them keep the wire busy when the host wakes
//! late, but no adapter tells how many it can hold, and some drop the rest unseen.

use crate::bus::Frame;

/// Small adapters have only their controller's three mailboxes, and seldom acknowledge frames.
const SILENT: usize = 3;
const ACKNOWLEDGED: usize = 4;
/// This lead leaves an adapter with a buffer of eight some room for jitter.
const MOST: usize = 6;
/// This lead is for a driver that queues many frames, and says when it is full.
const ROOMY: usize = 24;

/// The frames of a transfer after which an adapter that acknowledges is tried with one more.
const GROWTH_INTERVAL: usize = 64;
/// For so many frames, a loss may date from before the last reduction.
const LOSS_DELAY: usize = 128;
/// After so many frames without a loss, the last loss is blamed on the wire and not on the adapter.
const RECOVERY_INTERVAL: usize = 1024;

#[derive(Default)]
pub(super) struct Lead {
    pub roomy: bool,
    last_id: u32,
    /// The frames in a row on one identifier. They are a transfer, in which modules report losses.
    run: usize,
    /// Once frames have been lost or refused.
    limit: Option<usize>,
    since_limit_changed: usize,
}

impl Lead {
    pub fn frames(&self, acknowledges: bool) -> usize {
        let usual = if acknowledges { ACKNOWLEDGED } else { SILENT };
        match self.limit {
            _ if self.roomy => ROOMY,
            Some(limit) => usual.min(limit),
            None if acknowledges => MOST.min(usual + self.run / GROWTH_INTERVAL),
            None => usual,
        }
    }

    pub fn written(&mut self, frame: &Frame) {
        self.run = if frame.id() == self.last_id { self.run + 1 } else { 1 };
        self.last_id = frame.id();
        self.since_limit_changed += 1;
        if let Some(limit @ ..ACKNOWLEDGED) = self.limit
            && self.since_limit_changed >= RECOVERY_INTERVAL
        {
            self.limit_to(limit + 1);
        }
    }

    pub fn refused(&mut self) {
        self.limit.get_or_insert(ACKNOWLEDGED);
    }

    pub fn lost(&mut self, acknowledges: bool) {
        if self.limit.is_none() || self.since_limit_changed >= LOSS_DELAY {
            self.limit_to((self.frames(acknowledges) - 1).clamp(1, ACKNOWLEDGED));
        }
    }

    fn limit_to(&mut self, frames: usize) {
        (self.limit, self.since_limit_changed) = (Some(frames), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(lead: &mut Lead, count: usize, id: impl Fn(usize) -> u16) {
        (0..count).for_each(|index| lead.written(&Frame::new(id(index), &[])));
    }

    #[test]
    fn only_an_acknowledged_transfer_makes_it_grow() {
        let mut lead = Lead::default();
        write(&mut lead, 1000, |index| 0x601 + index as u16 % 127);
        assert_eq!(lead.frames(true), ACKNOWLEDGED);
        write(&mut lead, 1000, |_| 0x6D0);
        assert_eq!((lead.frames(true), lead.frames(false)), (MOST, SILENT));
        lead.refused();
        assert_eq!(lead.frames(true), ACKNOWLEDGED);
    }

    #[test]
    fn losses_shrink_it_a_step_at_a_time_and_it_recovers_only_to_the_usual() {
        let mut lead = Lead::default();
        write(&mut lead, 1000, |_| 0x6D0);
        for expected in [4, 3, 2, 1, 1] {
            (0..3).for_each(|_| lead.lost(true));
            write(&mut lead, LOSS_DELAY, |_| 0x6D0);
            assert_eq!(lead.frames(true), expected);
        }
        write(&mut lead, 10 * RECOVERY_INTERVAL, |_| 0x6D0);
        assert_eq!(lead.frames(true), ACKNOWLEDGED);
    }
}
