//! When a frame that has been handed to the adapter will have crossed the wire.
//!
//! The bit rate gives a forecast. Frames leave in order, so each reply corrects it for those behind:
//! on a busy bus they are late and not lost, and repeating them would only make that worse.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Default)]
pub(super) struct Forecast {
    /// When all that was sent, and the replies to it, should have crossed the wire.
    clear_at: Duration,
    /// When the reply on each identifier is due, until one has come.
    awaited: BTreeMap<u16, Duration>,
    /// When the last reply was due, and when it came.
    last_reply: (Duration, Duration),
}

impl Forecast {
    /// Adds frames that take `cost`, and says when they are due. A backlog beyond `longest` means
    /// that the bus is faster than its bit rate says, as a virtual one is.
    pub fn add(&mut self, cost: Duration, longest: Duration, now: Duration) -> Duration {
        self.clear_at = self.clear_at.clamp(now, now + longest) + cost;
        self.clear_at
    }

    pub fn await_reply(&mut self, id: u16, due: Duration) {
        self.awaited.insert(id, due);
    }

    pub fn hear_reply(&mut self, id: u16, now: Duration) {
        let Some(due) = self.awaited.remove(&id) else { return };
        self.last_reply = (due, now);
        if due == self.clear_at {
            self.clear_at = now;
        }
    }

    pub fn last_reply_at(&self) -> Duration {
        self.last_reply.1
    }

    /// The earliest that a reply forecast for `due` can come, given how late earlier ones were.
    pub fn revise(&self, due: Duration) -> Duration {
        let (last_due, came) = self.last_reply;
        if last_due < due { due.max(came) } else { due }
    }
}
