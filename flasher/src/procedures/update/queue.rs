//! Modules whose bootloader is not ours take turns. Their updates rest on inference and take minutes,
//! so the first is finished before a second is erased, and then only a few are unfinished at a time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use elmbflash_protocol::NodeId;

use super::estimate::foreign_time;
use crate::link::{NO_DEADLINE, Turn, Turns};
use crate::sdo_client::Peer;
use crate::{Cause, Event, Stage};

/// How often the time to go is reported during a backup.
const TICK: Duration = Duration::from_secs(1);

pub(super) struct Queue {
    parallel: usize,
    turns: Turns,
    first: Cell<First>,
    /// The number of requests that each waiting or working module still needs.
    requests: RefCell<BTreeMap<NodeId, u32>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum First {
    Unfinished,
    Finished,
    Failed(NodeId),
}

impl Queue {
    pub fn new(parallel: usize) -> Self {
        Self {
            parallel,
            turns: Turns::default(),
            first: Cell::new(First::Unfinished),
            requests: RefCell::default(),
        }
    }

    pub fn try_turn(&self) -> Result<Option<Turn<'_>>, Cause> {
        match self.first.get() {
            First::Unfinished => Ok(self.turns.take(1)),
            First::Finished => Ok(self.turns.take(self.parallel)),
            First::Failed(node) => Err(Cause::FirstFailed(node)),
        }
    }

    pub async fn await_turn(&self, peer: &Peer<'_>) -> Result<Turn<'_>, Cause> {
        peer.stage(Stage::Waiting);
        let turn = peer.until(NO_DEADLINE, || self.try_turn().transpose()).await?;
        turn.expect("the deadline never comes")
    }

    /// Reports the time to go, now that `peer` has so many `requests` left.
    pub fn advance(&self, peer: &Peer<'_>, requests: u32) {
        self.requests.borrow_mut().insert(peer.node, requests);
        let mut each: Vec<_> = self.requests.borrow().values().copied().collect();
        each.sort();
        let proved = self.first.get() == First::Finished;
        let left = foreign_time(peer.link, peer.lateness(), &each, self.parallel, proved);
        peer.link.emit(Event::TimeLeft(left));
    }

    /// Keeps reporting the time to go while `peer` makes about so many `reads` for its backups,
    /// after which its update takes so many `requests`.
    pub async fn count_down(
        &self,
        peer: &Peer<'_>,
        reads: u32,
        requests: u32,
    ) -> Result<(), Cause> {
        let end = peer.bytes_read.get() + reads;
        loop {
            self.advance(peer, end.saturating_sub(peer.bytes_read.get()) + requests);
            peer.link.sleep_until(peer.link.now() + TICK).await?;
        }
    }

    /// Takes `peer` out of the queue. Its result decides for the others only if it was erased.
    pub fn leave(&self, peer: &Peer<'_>, success: bool) {
        let was_queued = self.requests.borrow_mut().remove(&peer.node).is_some();
        if was_queued && self.requests.borrow().is_empty() {
            peer.link.emit(Event::TimeLeft(Duration::ZERO));
        }
        if was_queued && peer.tracker.target().is_some() && self.first.get() == First::Unfinished {
            self.first.set(if success { First::Finished } else { First::Failed(peer.node) });
        }
    }
}
