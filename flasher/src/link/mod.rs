//! The bus as the procedures see it. They are async functions that share one [`Link`], and the
//! [`Executor`] moves frames and time between it and the real [`Bus`](crate::bus::Bus).

mod claims;
mod executor;
mod forecast;
mod gate;
mod heard;
mod turns;

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::num::NonZeroU8;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use elmbflash_protocol::{NMT_ID, NodeId};

use crate::bus::{BusError, Frame};
use crate::{Cause, Error, Event, Neighbour, StreamId};
use claims::Claims;
pub(crate) use executor::{Executor, beside, first_of, join_all};
use forecast::Forecast;
use gate::Gate;
pub(crate) use heard::{Heard, Moment, REPLIES_KEPT, SAME_START};
pub(crate) use turns::{Turn, Turns};

/// The deadline of a wait that another procedure is sure to end.
pub(crate) const NO_DEADLINE: Duration = Duration::MAX;

/// No procedure has more frames than this on their way.
const LONGEST_BACKLOG: u32 = 300;

/// How long to listen before the first frame.
#[derive(Clone, Copy)]
pub(crate) enum Intent {
    Read,
    /// An iseg EBS can take NMT for a command, and announces itself only once a second.
    Control,
}

struct Outgoing {
    frame: Frame,
    replies: u32,
    receipt: Rc<Cell<Option<Result<Duration, Cause>>>>,
}

pub(crate) struct Link {
    pub claims: Claims,
    /// A live supply is refused, not just warned of.
    pub requires_idle: Cell<bool>,
    /// A module whose flash is corrupt is stopped although it may not start again.
    pub allows_corrupt: Cell<bool>,
    /// The nodes that are known to be miniHVs.
    pub supplies: RefCell<BTreeSet<NodeId>>,
    /// The modules whose applications a successful command has failed to start again.
    pub left_stopped: RefCell<Vec<Error>>,
    opened: Duration,
    now: Cell<Duration>,
    frames_heard: Cell<u64>,
    /// The earliest deadline of the waits polled in this pass.
    wake_at: Cell<Duration>,
    /// A wait ended in this pass, so its procedure may have changed what others wait for.
    stirred: Cell<bool>,
    cancelled: Cell<bool>,
    /// A procedure has noticed lost frames, and the bus is still to be told of that.
    frames_were_lost: Cell<bool>,
    failure: RefCell<Option<BusError>>,
    gate: RefCell<Gate>,
    forecast: RefCell<Forecast>,
    outbox: RefCell<VecDeque<Outgoing>>,
    nodes: RefCell<Vec<Heard>>,
    /// The identifiers on which others have sent frames that a bootloader would take for stream
    /// data.
    foreign_streams: RefCell<BTreeSet<u16>>,
    events: RefCell<Vec<Event>>,
}

impl Link {
    pub fn new(now: Duration, bitrate: u32) -> Self {
        Self {
            claims: Claims::default(),
            requires_idle: Cell::new(false),
            allows_corrupt: Cell::new(false),
            supplies: RefCell::default(),
            left_stopped: RefCell::default(),
            opened: now,
            now: Cell::new(now),
            frames_heard: Cell::new(0),
            wake_at: Cell::new(now),
            stirred: Cell::new(false),
            cancelled: Cell::new(false),
            frames_were_lost: Cell::new(false),
            failure: RefCell::new(None),
            gate: RefCell::new(Gate::new(bitrate)),
            forecast: RefCell::default(),
            outbox: RefCell::default(),
            nodes: RefCell::new(NodeId::all().map(|_| Heard::default()).collect()),
            foreign_streams: RefCell::default(),
            events: RefCell::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.now.get()
    }

    /// The present, as a point that precedes every frame heard from now on.
    pub fn moment(&self) -> Moment {
        Moment { order: self.frames_heard.get(), time: self.now() }
    }

    /// The wire time of `count` full frames.
    pub fn frames(&self, count: u32) -> Duration {
        self.gate.borrow().frame_time() * count
    }

    /// How long `count` frames take within the load limit.
    pub fn allowed_frames(&self, count: u32) -> Duration {
        self.gate.borrow().stretched(self.frames(count))
    }

    pub fn bitrate(&self) -> u32 {
        self.gate.borrow().bitrate()
    }

    pub fn limit_load(&self, percent: NonZeroU8) {
        self.gate.borrow_mut().limit_load(percent);
    }

    /// See [`Bus::frames_were_lost`](crate::bus::Bus::frames_were_lost).
    pub fn note_loss(&self) {
        self.frames_were_lost.set(true);
    }

    pub fn emit(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }

    pub fn take_left_stopped(&self, node: NodeId) -> Option<Error> {
        self.left_stopped.borrow_mut().extract_if(.., |error| error.node == Some(node)).last()
    }

    pub fn heard(&self, node: NodeId) -> Ref<'_, Heard> {
        Ref::map(self.nodes.borrow(), |nodes| &nodes[usize::from(node.get()) - 1])
    }

    pub fn heard_mut(&self, node: NodeId) -> RefMut<'_, Heard> {
        RefMut::map(self.nodes.borrow_mut(), |nodes| &mut nodes[usize::from(node.get()) - 1])
    }

    pub fn neighbours(&self) -> Vec<Neighbour> {
        self.gate.borrow().neighbours().collect()
    }

    /// Whether any of these identifiers is not a neighbour's, whose frames can look like PDOs.
    pub fn any_is_canopen(&self, ids: &BTreeSet<u16>) -> bool {
        ids.iter().any(|&id| self.check_identifier(id).is_ok())
    }

    pub fn has_foreign_stream(&self, id: StreamId) -> bool {
        self.foreign_streams.borrow().contains(&id.get())
    }

    /// Fails if the gate would refuse this identifier.
    pub fn check_identifier(&self, id: u16) -> Result<(), Cause> {
        self.gate.borrow().check_identifier(id)
    }

    /// Fails if the gate would refuse a frame that the work on `node` needs.
    pub fn check_node(&self, node: NodeId, intent: Intent) -> Result<(), Cause> {
        self.check_identifier(node.sdo_request_id())?;
        match intent {
            Intent::Read => Ok(()),
            Intent::Control => self.check_identifier(NMT_ID),
        }
    }

    pub fn check_cancelled(&self) -> Result<(), Cause> {
        if self.cancelled.get() { Err(Cause::Cancelled) } else { Ok(()) }
    }

    /// Waits until `look` finds something or fails, the bus fails, or `deadline` comes. All that
    /// had arrived by the deadline is seen first.
    pub async fn until<T>(
        &self,
        deadline: Duration,
        mut look: impl FnMut() -> Result<Option<T>, Cause>,
    ) -> Result<Option<T>, Cause> {
        let outcome = poll_fn(|_| {
            if let Some(error) = &*self.failure.borrow() {
                return Poll::Ready(Err(Cause::Bus(error.clone())));
            }
            match look() {
                Ok(None) if self.now() < deadline => {
                    self.wake_at.set(self.wake_at.get().min(deadline));
                    Poll::Pending
                }
                outcome => Poll::Ready(outcome),
            }
        })
        .await;
        self.stirred.set(true);
        outcome
    }

    /// Waits for something that another procedure or the executor is sure to bring about.
    pub async fn when<T>(&self, mut look: impl FnMut() -> Option<T>) -> Result<T, Cause> {
        let found = self.until(NO_DEADLINE, || Ok(look())).await?;
        Ok(found.expect("the deadline never comes"))
    }

    pub async fn sleep_until(&self, deadline: Duration) -> Result<(), Cause> {
        self.until(deadline, || self.check_cancelled().map(|()| None::<()>)).await.map(drop)
    }

    /// See [`Heard::window_end`].
    pub fn window_end(&self, node: NodeId) -> Duration {
        self.heard(node).window_end(self.opened)
    }

    /// Waits until the bus has been heard for long enough to know its other users.
    pub async fn listen_first(&self, intent: Intent) -> Result<(), Cause> {
        let end = self.opened
            + Duration::from_millis(match intent {
                Intent::Read => 400,
                Intent::Control => 1200,
            });
        if self.now() < end {
            self.emit(Event::Listening);
        }
        self.sleep_until(end).await
    }

    /// Sends a frame that causes so many `replies`, and says when they should all have arrived if
    /// nothing but the wire takes time.
    pub async fn send(&self, frame: Frame, replies: u32) -> Result<Duration, Cause> {
        let receipt = Rc::new(Cell::new(None));
        self.outbox.borrow_mut().push_back(Outgoing { frame, replies, receipt: receipt.clone() });
        self.when(|| receipt.take()).await?
    }

    /// Postpones `due` if replies to earlier frames are still coming.
    pub fn revise(&self, due: Duration) -> Duration {
        self.forecast.borrow().revise(due)
    }

    /// When any node last answered one of our requests.
    pub fn last_reply_at(&self) -> Duration {
        self.forecast.borrow().last_reply_at()
    }

    /// The next frame on `node`'s SDO reply identifier answers the one that is `due` then.
    pub fn await_reply(&self, node: NodeId, due: Duration) {
        self.forecast.borrow_mut().await_reply(node.sdo_reply_id(), due);
    }

    /// As [`await_reply`](Self::await_reply), for a guarding request.
    pub fn await_guard_reply(&self, node: NodeId, due: Duration) {
        self.forecast.borrow_mut().await_reply(node.boot_up_id(), due);
    }

    fn due_time(&self, cost: Duration) -> Duration {
        self.forecast.borrow_mut().add(cost, self.frames(LONGEST_BACKLOG), self.now())
    }

    fn hear(&self, frame: &Frame) {
        self.frames_heard.set(self.frames_heard.get() + 1);
        self.gate.borrow_mut().hear(frame);
        if frame.is_extended() {
            return;
        }
        let id = frame.id() as u16;
        if let (Some(NMT_ID), &[command @ (0x01 | 0x02 | 0x80..=0x82), whom]) =
            (frame.data_id(), frame.data())
        {
            for node in NodeId::all().filter(|node| whom == 0 || whom == node.get()) {
                self.heard_mut(node).hear_nmt_command(command, self.moment());
            }
        }
        if !frame.is_remote() && StreamId::ALLOWED.contains(&id) && frame.data().len() == 8 {
            self.foreign_streams.borrow_mut().insert(id);
        }
        if let Some(node) = NodeId::new(id as u8 & 0x7F) {
            self.heard_mut(node).hear(node, frame, self.moment());
        }
        if !frame.is_remote() {
            self.forecast.borrow_mut().hear_reply(id, self.now());
        }
    }
}
