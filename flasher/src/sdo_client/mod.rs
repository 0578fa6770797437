//! One node, as a procedure talks to it.

mod exchange;
mod sdo;
mod twins;

use std::cell::{Cell, Ref, RefCell};
use std::time::Duration;

use elmbflash_protocol::NodeId;
use elmbflash_protocol::object::{DEVICE_NAME, Object};
use elmbflash_protocol::sdo::UPLOAD;

use crate::bus::Frame;
use crate::link::{Heard, Link, Moment};
use crate::state::StateTracker;
use crate::{Cause, Event, Stage, Warning};
pub(crate) use exchange::{Patience, Request, Retry};
use sdo::names;
pub(crate) use sdo::{Answer, abort, abort_in};
use twins::TwinWatch;

pub(crate) struct Peer<'a> {
    pub link: &'a Link,
    /// The node-ID by which the user knows it.
    pub node: NodeId,
    pub tracker: StateTracker,
    /// The node-ID at which it answers now.
    address: Cell<NodeId>,
    /// Another node-ID that it has, or is to have. No other procedure talks there meanwhile.
    visiting: Cell<Option<NodeId>>,
    last_visit: Cell<Option<NodeId>>,
    stored_node: Cell<Option<NodeId>>,
    /// How much later than the wire allows it answers, smoothed; `None` until it has.
    lateness: Cell<Option<Duration>>,
    answered_at: Cell<Option<Duration>>,
    /// An object that the node has answered for, and when. It will answer for it again while the
    /// same program runs.
    landmark: Cell<Option<(Object, Moment)>>,
    /// The time from which the module must stay in its bootloader.
    held_since: Cell<Option<Moment>>,
    /// A cancellation waits, because stopping half-way would leave the module in an unknown state.
    defers_cancel: Cell<bool>,
    cleared_at: Cell<Option<Duration>>,
    /// The bytes that programming instructions have read from it, by which a slow backup is timed.
    pub bytes_read: Cell<u32>,
    twins: RefCell<TwinWatch>,
    warnings: RefCell<Vec<Warning>>,
}

impl<'a> Peer<'a> {
    pub fn new(link: &'a Link, node: NodeId) -> Self {
        link.heard_mut(node).replies.clear();
        Self {
            link,
            node,
            tracker: StateTracker::default(),
            address: Cell::new(node),
            visiting: Cell::new(None),
            last_visit: Cell::new(None),
            stored_node: Cell::new(None),
            lateness: Cell::new(None),
            answered_at: Cell::new(None),
            landmark: Cell::new(None),
            held_since: Cell::new(None),
            defers_cancel: Cell::new(false),
            cleared_at: Cell::new(None),
            bytes_read: Cell::new(0),
            twins: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    pub fn address(&self) -> NodeId {
        self.address.get()
    }

    pub fn heard(&self) -> Ref<'_, Heard> {
        self.link.heard(self.address())
    }

    /// Waits until no other procedure talks to `other`, and keeps them from it.
    pub async fn visit(&self, other: NodeId) -> Result<(), Cause> {
        if other != self.node && self.visiting.get() != Some(other) {
            self.end_visit();
            self.link.when(|| self.link.claims.try_visit(other).then_some(())).await?;
            self.visiting.set(Some(other));
            self.last_visit.set(Some(other));
        }
        Ok(())
    }

    /// Claims the node-ID at which its bootloader appeared last time, since it will appear there
    /// again.
    pub async fn revisit(&self) -> Result<(), Cause> {
        self.visit(self.last_visit.get().unwrap_or(self.node)).await
    }

    pub fn end_visit(&self) {
        self.visiting.take().into_iter().for_each(|other| self.link.claims.leave(other));
    }

    /// Its EEPROM now gives this node-ID, which is free.
    pub fn expect_at(&self, node: NodeId) {
        self.stored_node.set(Some(node));
    }

    pub fn is_expected_at(&self, node: NodeId) -> bool {
        self.stored_node.get() == Some(node)
    }

    /// Every node-ID at which it may appear, the present one first.
    pub fn addresses(&self) -> Vec<NodeId> {
        let mut all = vec![self.address()];
        for node in
            [Some(self.node), self.visiting.get(), self.stored_node.get()].into_iter().flatten()
        {
            if !all.contains(&node) {
                all.push(node);
            }
        }
        all
    }

    /// Whether its bootloader has announced itself `since`. It is addressed there if so.
    pub fn announced_since(&self, since: Moment) -> bool {
        let has_announced = |&node: &NodeId| self.link.heard(node).announced > Some(since);
        self.addresses().into_iter().find(has_announced).map(|node| self.move_to(node)).is_some()
    }

    pub fn move_to(&self, address: NodeId) {
        if self.address.replace(address) != address {
            self.link.heard_mut(address).replies.clear();
            self.landmark.set(None);
        }
    }

    pub fn stage(&self, stage: Stage) {
        self.progress(stage, 0, 0);
    }

    pub fn progress(&self, stage: Stage, done: usize, total: usize) {
        let (done, total) = (done.min(total) as u32, total as u32);
        self.link.emit(Event::Progress { node: self.node, stage, done, total });
    }

    pub fn warn(&self, warning: Warning) {
        if !self.warnings.borrow().contains(&warning) {
            self.warnings.borrow_mut().push(warning.clone());
            self.link.emit(Event::Warning { node: self.node, warning });
        }
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.borrow().clone()
    }

    pub fn has_answered(&self) -> bool {
        self.answered_at.get().is_some()
    }

    pub fn has_answered_since(&self, time: Duration) -> bool {
        self.answered_at.get() > Some(time)
    }

    /// From now on a reset or an application's start fails every request, so that nothing meant
    /// for the bootloader reaches the application.
    pub fn expect_bootloader(&self) {
        self.held_since.set(Some(self.link.moment()));
    }

    pub fn stays_in_bootloader(&self) -> bool {
        self.held_since.get().is_some()
    }

    pub fn expect_anything(&self) {
        self.held_since.set(None);
    }

    /// Runs `work` to its end even if the command is cancelled.
    pub async fn uncancelled<T>(&self, work: impl Future<Output = T>) -> T {
        let before = self.defers_cancel.replace(true);
        let result = work.await;
        self.defers_cancel.set(before);
        result
    }

    /// Fails if the work on this node cannot go on.
    pub fn check(&self) -> Result<(), Cause> {
        if !self.defers_cancel.get() {
            self.link.check_cancelled()?;
        }
        let Some(since) = self.held_since.get() else { return Ok(()) };
        let heard = self.heard();
        // Bootloaders that ignore their node-IDs all come to the same one.
        let newcomer = heard.announced.filter(|_| self.address() != self.node);
        if heard.reset.max(newcomer).max(heard.application_started()) > Some(since) {
            return Err(Cause::Reset);
        }
        Ok(())
    }

    /// [`Link::until`], which also ends when [`check`](Self::check) fails.
    pub async fn until<T>(
        &self,
        deadline: Duration,
        mut look: impl FnMut() -> Option<T>,
    ) -> Result<Option<T>, Cause> {
        self.link.until(deadline, || self.check().map(|()| look())).await
    }

    /// Waits until `wait` after a reply is `due`, which moves while earlier frames are answered.
    pub async fn until_late<T>(
        &self,
        due: &mut Duration,
        wait: Duration,
        mut look: impl FnMut() -> Option<T>,
    ) -> Result<Option<T>, Cause> {
        let forecast = *due;
        loop {
            let deadline = *due + wait;
            let found = self.until(deadline, || {
                *due = self.link.revise(forecast).max(*due);
                look()
            });
            match found.await? {
                None if *due + wait > deadline => {}
                found => return Ok(found),
            }
        }
    }

    /// Waits, and drops the replies that come meanwhile.
    pub async fn pause(&self, time: Duration) -> Result<(), Cause> {
        self.until(self.link.now() + time, || self.find_reply(|_| None::<()>)).await.map(drop)
    }

    pub fn has_reply(&self) -> bool {
        !self.heard().replies.is_empty()
    }

    /// Takes replies until `accept` makes something of one.
    pub fn find_reply<T>(&self, mut accept: impl FnMut(&[u8]) -> Option<T>) -> Option<T> {
        loop {
            let frame = self.link.heard_mut(self.address()).replies.pop_front()?;
            self.twins.borrow_mut().observe(frame.data());
            if let Some(found) = accept(frame.data()) {
                return Some(found);
            }
        }
    }

    /// Sends one frame to its SDO server; see [`Link::send`].
    pub async fn send(&self, data: [u8; 8], replies: u32) -> Result<Duration, Cause> {
        self.check()?;
        let due =
            self.link.send(Frame::new(self.address().sdo_request_id(), &data), replies).await?;
        if replies > 0 {
            self.link.await_reply(self.address(), due);
        }
        Ok(due)
    }

    /// Asks for its name at `address`, and leaves any reply waiting.
    pub async fn knock(&self, address: NodeId) -> Result<Duration, Cause> {
        self.check()?;
        let request = Request::new(UPLOAD, DEVICE_NAME, [0; 4], Patience::Once).data;
        self.twins.borrow_mut().note_request(&request);
        let due = self.link.send(Frame::new(address.sdo_request_id(), &request), 1).await?;
        self.link.await_reply(address, due);
        Ok(due)
    }

    /// When it last passed the voltage check.
    pub fn cleared_at(&self) -> Option<Duration> {
        self.cleared_at.get()
    }

    pub fn note_cleared(&self) {
        self.cleared_at.set(Some(self.link.now()));
    }

    /// Whether the replies so far have shown a second module at this node-ID.
    pub fn is_shared(&self) -> bool {
        self.twins.borrow().is_shared()
    }

    pub fn check_unshared(&self) -> Result<(), Cause> {
        if self.is_shared() { Err(Cause::SharedNodeId) } else { Ok(()) }
    }

    /// Whether some request was answered twice, which two modules would do, but CAN does too.
    pub fn was_answered_twice(&self) -> bool {
        self.twins.borrow().saw_repeat()
    }

    /// Forgets the values read so far, which another program on the module may give otherwise.
    pub fn forget_values(&self) {
        self.twins.borrow_mut().forget_values();
    }

    /// Forgets that a second module was noticed, because that was at another node-ID.
    pub fn forget_twins(&self) {
        self.twins.take();
    }
}
