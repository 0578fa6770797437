//! One subscriber, as the sender knows it from its reports. Frames and polls count from the stream's
//! first, without wrapping.

use std::ops::Range;
use std::time::Duration;

use elmbflash_protocol::object;
use elmbflash_protocol::stream::{Report, WINDOW};

use crate::Cause;
use crate::sdo_client::Peer;

/// A module answers between pages, and the first page brings several flash operations with it.
const PAGE_TIME: Duration = Duration::from_millis(50);

/// A silent module holds up all the others, so after this it is left to a later stream.
const SILENT_POLLS: u32 = 8;
const SILENT_TIME: Duration = Duration::from_millis(2500);

/// A report has room for so many frames that are lacking.
const MOST_LACKING: usize = 5;

/// A round is one poll, or several that share a tag.
#[derive(Clone, Copy)]
pub(super) struct Round {
    pub number: usize,
    /// The first frame that had not been sent.
    pub head: usize,
    /// When its reports should have come.
    pub due: Duration,
}

/// Polls that have had no answer.
#[derive(Clone, Copy)]
struct Silence {
    polls: u32,
    since: Duration,
}

pub(super) struct Listener<'a> {
    pub peer: &'a Peer<'a>,
    pub consumed: usize,
    pub has_fault: bool,
    /// The module lacks a frame that can no longer be repeated.
    pub is_left_behind: bool,
    /// The last round that it was asked in.
    pub asked: Round,
    pub answered_at: Duration,
    silence: Option<Silence>,
    /// Since this time the module has had a full window, and has consumed nothing.
    stuck_since: Option<Duration>,
}

impl<'a> Listener<'a> {
    pub fn new(peer: &'a Peer<'a>) -> Self {
        Self {
            peer,
            consumed: 0,
            has_fault: false,
            is_left_behind: false,
            asked: Round { number: 0, head: 0, due: Duration::ZERO },
            answered_at: Duration::ZERO,
            silence: None,
            stuck_since: None,
        }
    }

    /// Returns the first frame for which the module has no room.
    pub fn limit(&self) -> usize {
        self.consumed + usize::from(WINDOW)
    }

    pub fn note_poll(&mut self, round: Round) {
        self.asked = round;
        self.silence.get_or_insert(Silence { polls: 0, since: round.due }).polls += 1;
        self.peer.link.await_reply(self.peer.address(), round.due);
    }

    /// Returns when the module's unanswered poll counts as lost.
    pub fn overdue_at(&self) -> Option<Duration> {
        Some(self.asked.due + (self.peer.grace() + PAGE_TIME) * self.silence?.polls.min(4))
    }

    /// Reads the module's report to `round` of a stream of `total` frames, and returns the frames
    /// that it lacks.
    pub fn hear(&mut self, report: &Report, round: Round, total: usize) -> Vec<usize> {
        let frame =
            |sequence: u8| self.consumed + usize::from(sequence.wrapping_sub(self.consumed as u8));
        let consumed = frame(report.consumed);
        if consumed > round.head {
            return Vec::new();
        }
        let mut lacking: Vec<_> = report.lacking.iter().map(|&sequence| frame(sequence)).collect();
        lacking.extend(rest_of_burst(&lacking, round.head));
        lacking.retain(|frame| (consumed..round.head).contains(frame));

        let now = self.peer.link.now();
        if consumed > self.consumed {
            self.stuck_since = None;
        } else if round.head >= self.limit().min(total) {
            self.stuck_since.get_or_insert(now);
        }
        self.peer.note_reply(round.due);
        self.silence =
            (round.number < self.asked.number).then_some(Silence { polls: 1, since: now });
        (self.consumed, self.answered_at) = (consumed, now);
        self.has_fault |= report.condition.fault.is_some();
        lacking
    }

    /// Fails if the stream must go on without this module.
    pub fn check(&self) -> Result<(), Cause> {
        self.peer.check()?;
        let is_gone = self.silence.is_some_and(|Silence { polls, since }| {
            polls > SILENT_POLLS && self.asked.due > since + SILENT_TIME
        });
        if is_gone {
            return Err(Cause::FellSilent(object::SUBSCRIBE));
        }
        match self.stuck_since {
            _ if self.is_left_behind => Err(Cause::Stalled),
            Some(since) if self.answered_at > since + self.peer.endurance() => Err(Cause::Stalled),
            _ => Ok(()),
        }
    }
}

/// A report that is filled with consecutive frames tells of an outage, which probably took the
/// frames after them too.
fn rest_of_burst(lacking: &[usize], head: usize) -> Range<usize> {
    match *lacking {
        [first, .., last] if lacking.len() == MOST_LACKING && last == first + MOST_LACKING - 1 => {
            last + 1..head
        }
        _ => 0..0,
    }
}
