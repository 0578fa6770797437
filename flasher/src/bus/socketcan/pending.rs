//! The frames that the kernel has taken and not yet sent, and whether it can take another.
//!
//! While a controller is bus-off, Linux drops new frames without an error. When it restarts the
//! controller, it drops those that were waiting. So frames are held back during a bus-off, and the
//! waiting ones are forgotten at the restart. The protocols repeat what was lost.

use std::collections::VecDeque;
use std::time::Duration;

use crate::bus::Frame;

/// Keeps a long transmit queue short, so that a request does not time out while still in it.
const MOST_UNCONFIRMED: usize = 32;

/// Linux reports a restart before the interface takes frames again.
const SETTLING_TIME: Duration = Duration::from_millis(50);

/// So many bus-offs with no frame between them show a wrong bit rate or broken wiring.
const MOST_BUS_OFFS: u32 = 5;

#[derive(Default)]
pub(super) struct Pending {
    /// Frames sent, until the kernel hands them back to say that they have left.
    unconfirmed: VecDeque<Frame>,
    /// Frames that are probably lost, but may still be handed back.
    given_up: VecDeque<Frame>,
    last_progress: Duration,
    bus_off_since: Option<Duration>,
    held_until: Duration,
    /// The bus-offs since the last frame on the bus.
    bus_offs: u32,
}

impl Pending {
    pub fn may_send(&self, now: Duration) -> bool {
        self.bus_off_since.is_none()
            && now >= self.held_until
            && self.unconfirmed.len() < MOST_UNCONFIRMED
    }

    pub fn sent(&mut self, frame: Frame) {
        self.unconfirmed.push_back(frame);
    }

    /// Takes note of a received frame, and says whether it is one of ours. Its content tells, since
    /// no two nodes share an identifier.
    pub fn confirms(&mut self, frame: &Frame, now: Duration) -> bool {
        // Some controllers recover by themselves, and report nothing.
        if self.bus_off_since.is_some() {
            self.restarted(now);
        }
        self.bus_offs = 0;
        if let Some(index) = self.unconfirmed.iter().position(|sent| sent == frame) {
            self.give_up(index);
            self.unconfirmed.pop_front();
            self.last_progress = now;
            return true;
        }
        let index = self.given_up.iter().position(|sent| sent == frame);
        index.and_then(|index| self.given_up.remove(index)).is_some()
    }

    pub fn went_bus_off(&mut self, now: Duration) {
        self.bus_offs += u32::from(self.bus_off_since.is_none());
        self.bus_off_since.get_or_insert(now);
    }

    pub fn restarted(&mut self, now: Duration) {
        self.forget();
        (self.bus_off_since, self.last_progress, self.held_until) =
            (None, now, now + SETTLING_TIME);
    }

    pub fn forget(&mut self) {
        self.give_up(self.unconfirmed.len());
    }

    pub fn is_empty(&self) -> bool {
        self.unconfirmed.is_empty()
    }

    pub fn bus_off_since(&self) -> Option<Duration> {
        self.bus_off_since
    }

    pub fn keeps_failing(&self) -> bool {
        self.bus_offs >= MOST_BUS_OFFS
    }

    /// When a frame last left, or the controller restarted.
    pub fn last_progress(&self) -> Duration {
        self.last_progress
    }

    fn give_up(&mut self, count: usize) {
        self.given_up.extend(self.unconfirmed.drain(..count));
        self.given_up.drain(..self.given_up.len().saturating_sub(MOST_UNCONFIRMED));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn frames_are_held_during_a_bus_off_and_forgotten_after_it() {
        let (ours, theirs) = (Frame::new(0x61F, &[1]), Frame::new(0x71F, &[5]));
        for is_reported in [true, false] {
            let mut pending = Pending::default();
            pending.sent(ours);
            pending.went_bus_off(SECOND);
            assert!(!pending.may_send(SECOND * 2));
            match is_reported {
                true => pending.restarted(SECOND * 2),
                false => assert!(!pending.confirms(&theirs, SECOND * 2)),
            }
            assert!(pending.is_empty() && !pending.may_send(SECOND * 2));
            assert!(pending.may_send(SECOND * 2 + SETTLING_TIME));
            assert!(pending.confirms(&ours, SECOND * 3), "a driver may have kept it");
        }
    }

    #[test]
    fn only_bus_offs_with_no_frame_between_them_are_a_failure() {
        let mut pending = Pending::default();
        for count in (1..MOST_BUS_OFFS).chain(0..=MOST_BUS_OFFS) {
            if count == 0 {
                pending.confirms(&Frame::new(0x71F, &[5]), SECOND);
            } else {
                pending.went_bus_off(SECOND);
                pending.went_bus_off(SECOND);
                pending.restarted(SECOND);
            }
            assert_eq!(pending.keeps_failing(), count == MOST_BUS_OFFS);
        }
    }
}
