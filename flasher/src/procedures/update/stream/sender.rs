//! Sends one stream within the window of its slowest listener, and repairs what each one lacks.

use std::collections::BTreeSet;
use std::time::Duration;

use elmbflash_images::Stream;
use elmbflash_protocol::NodeId;
use elmbflash_protocol::stream::{PAYLOAD, Poll, Report, Subscription, WINDOW};

use super::listener::{Listener, Round};
use super::pacing::Pacing;
use crate::bus::Frame;
use crate::link::{Link, NO_DEADLINE};
use crate::sdo_client::Peer;
use crate::{Cause, Stage};

const HALF_WINDOW: usize = WINDOW as usize / 2;

/// Up to so many listeners are polled every half window, so that the data never waits for their
/// reports. With more, the second set of reports would take longer than that wait.
const FEW_LISTENERS: usize = 6;

/// The least time from a listener's report to its next poll.
const REST: Duration = Duration::from_millis(2);

/// Returns the `peers` that have taken the last record or met a fault. The others are given to
/// `on_failure` as they drop out.
pub(super) async fn send<'a>(
    stream: &Stream,
    subscription: Subscription,
    peers: Vec<&'a Peer<'a>>,
    shows_progress: bool,
    on_failure: impl Fn(&Peer<'_>, Cause),
) -> Vec<&'a Peer<'a>> {
    let Some(first) = peers.first() else { return peers };
    let frames = stream.frames(subscription.session);
    let mut sender = Sender {
        link: first.link,
        id: subscription.id,
        size: stream.size(),
        shows_progress,
        sendings: vec![Sending::default(); frames.len()],
        frames,
        head: 0,
        repairs: BTreeSet::new(),
        rounds: Vec::new(),
        pacing: Pacing::NotYet,
        subscribers: peers.len(),
        listeners: peers.into_iter().map(Listener::new).collect(),
    };
    let mut reached = Vec::new();
    loop {
        sender.take_reports();
        // The rest of the last frame is padding, which a module skips only when it is idle again.
        let has_ended = |it: &mut Listener| it.has_fault || it.consumed >= stream.size() / PAYLOAD;
        reached.extend(sender.listeners.extract_if(.., has_ended).map(|listener| listener.peer));
        sender
            .listeners
            .retain(|it| it.check().map_err(|cause| on_failure(it.peer, cause)).is_ok());
        if sender.listeners.is_empty() {
            return reached;
        }
        sender.pacing.review(&sender.listeners);
        if let Err(cause) = sender.step().await {
            sender.listeners.drain(..).for_each(|it| on_failure(it.peer, cause.clone()));
        }
    }
}

/// Whether `frame` can still be repeated. A module that has taken all before `head` would take an
/// older one for a new one.
fn is_within_reach(frame: usize, head: usize) -> bool {
    frame + usize::from(WINDOW) >= head
}

#[derive(Clone, Default)]
struct Sending {
    /// The first round that can tell whether the frame's last sending arrived.
    first_round: usize,
    /// If every module has missed the frame, the adapter probably dropped it.
    missed_by: BTreeSet<NodeId>,
}

struct Sender<'a> {
    link: &'a Link,
    id: u16,
    size: usize,
    shows_progress: bool,
    frames: Vec<[u8; 8]>,
    /// The state of each frame of the stream.
    sendings: Vec<Sending>,
    /// The first frame not sent yet.
    head: usize,
    repairs: BTreeSet<usize>,
    rounds: Vec<Round>,
    pacing: Pacing,
    /// How many modules answer a poll of all, those that have ended included.
    subscribers: usize,
    listeners: Vec<Listener<'a>>,
}

impl Sender<'_> {
    fn take_reports(&mut self) {
        let listening = self.listeners.len();
        for listener in &mut self.listeners {
            let (peer, before) = (listener.peer, listener.consumed);
            peer.find_reply(|reply| {
                let report = Report::parse(reply)?;
                let round = *self.rounds.iter().rfind(|round| round.number as u8 == report.tag)?;
                let lacking = listener.hear(&report, round, self.frames.len());
                // A module that is more than a window behind a poll lists nothing.
                let head = if lacking.is_empty() { round.head } else { self.head };
                listener.is_left_behind |= !is_within_reach(listener.consumed, head);
                if listener.is_left_behind || !lacking.is_empty() {
                    self.pacing = Pacing::Never;
                }
                for frame in lacking {
                    let sending = &mut self.sendings[frame];
                    if sending.first_round <= round.number {
                        self.repairs.insert(frame);
                    }
                    if sending.missed_by.insert(peer.node) && sending.missed_by.len() == listening {
                        self.link.note_loss();
                    }
                }
                None::<()>
            });
            if self.shows_progress && listener.consumed > before {
                peer.progress(Stage::Writing, listener.consumed * PAYLOAD, self.size);
            }
        }
    }

    /// Sends a frame, or a round of polls, or waits.
    async fn step(&mut self) -> Result<(), Cause> {
        let limit = self.listeners.iter().map(|it| self.pacing.limit(it)).min().unwrap_or(0);
        if let Some(frame) = self.repairs.pop_first() {
            let is_needed = is_within_reach(frame, limit.max(self.head));
            return if is_needed { self.send_frame(frame).await } else { Ok(()) };
        }
        if self.head >= limit.min(self.frames.len()) {
            return self.await_room().await;
        }
        let is_due = |listener: &Listener| self.head >= listener.asked.head + HALF_WINDOW;
        if self.listeners.len() <= FEW_LISTENERS && self.listeners.iter().any(is_due) {
            return self.poll((0..self.listeners.len()).collect()).await;
        }
        if let Some(pacer) = self.pacing.due(&self.listeners, self.head) {
            return self.poll(vec![pacer]).await;
        }
        self.head += 1;
        self.send_frame(self.head - 1).await
    }

    async fn send_frame(&mut self, frame: usize) -> Result<(), Cause> {
        self.sendings[frame].first_round = self.rounds.len();
        self.link.send(Frame::new(self.id, &self.frames[frame]), 0).await.map(drop)
    }

    /// Nothing more can be sent: asks the listeners that are behind, or waits for their reports.
    async fn await_room(&mut self) -> Result<(), Cause> {
        let is_behind = |(_, listener): &(usize, &Listener)| {
            self.head == self.frames.len() || self.head >= listener.consumed + HALF_WINDOW
        };
        let behind: Vec<_> = self.listeners.iter().enumerate().filter(is_behind).collect();
        let rest = REST + self.link.frames(behind.len() as u32 - 1);
        let ask_at = |it: &Listener| it.overdue_at().unwrap_or(it.answered_at + rest);

        let next = behind.iter().map(|(_, listener)| ask_at(listener)).min().unwrap_or(NO_DEADLINE);
        if next <= self.link.now() {
            // Those that are nearly due share the round.
            let soon = self.link.now() + rest;
            let is_due = |(_, it): &&(usize, &Listener)| match it.overdue_at() {
                Some(overdue_at) => overdue_at <= self.link.now(),
                None => ask_at(it) <= soon,
            };
            let due = behind.iter().filter(is_due).map(|&(index, _)| index).collect();
            return self.poll(due).await;
        }
        let has_news = |it: &Listener| it.peer.has_reply() || it.peer.check().is_err();
        let news = || Ok(self.listeners.iter().any(has_news).then_some(()));
        self.link.until(next, news).await.map(drop)
    }

    /// Asks the listeners at these places, all at once if that takes fewer frames.
    async fn poll(&mut self, chosen: Vec<usize>) -> Result<(), Cause> {
        let mut round = Round { number: self.rounds.len(), head: self.head, due: Duration::ZERO };
        let (head, tag) = (round.head as u8, round.number as u8);
        let poll = |node| Frame::new(self.id, &Poll { head, tag, node }.to_bytes());
        if chosen.len() * 2 > self.subscribers + 1 {
            round.due = self.link.send(poll(0), self.subscribers as u32).await?;
            self.listeners.iter_mut().for_each(|listener| listener.note_poll(round));
        } else {
            for index in chosen {
                let listener = &mut self.listeners[index];
                round.due = self.link.send(poll(listener.peer.address().get()), 1).await?;
                listener.note_poll(round);
            }
        }
        self.rounds.push(round);
        Ok(())
    }
}
