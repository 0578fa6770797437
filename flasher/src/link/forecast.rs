//! When a frame that has been handed to the adapter will have crossed the wire.
//!
//! The bit rate gives a forecast. Frames leave in order, so each reply corrects it for those behind:
//! on a busy bus they are late and not lost, and repeating them would only make that worse.

use std::collections::BTreeMap;
use std::time::Duration;

use elmbflash_protocol::NodeId;

#[derive(Default)]
pub(super) struct Forecast {
    /// When all that was sent, and the replies to it, should have crossed the wire.
    clear_at: Duration,
    /// When the reply to each node's last request is due, until one has come.
    awaited: BTreeMap<NodeId, Duration>,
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

    pub fn await_reply(&mut self, node: NodeId, due: Duration) {
        self.awaited.insert(node, due);
    }

    pub fn hear_reply(&mut self, node: NodeId, now: Duration) {
        let Some(due) = self.awaited.remove(&node) else { return };
        self.last_reply = (due, now);
        if due == self.clear_at {
            self.clear_at = now;
        }
    }

    /// What was `due` then cannot come before this.
    pub fn revise(&self, due: Duration) -> Duration {
        let (last_due, came) = self.last_reply;
        if last_due < due { due.max(came) } else { due }
    }
}
