//! When the next frame may be written to the adapter. No I/O: the caller brings the time.
//!
//! | The adapter | The next frame waits until |
//! |---|---|
//! | never acknowledges | it should hold fewer frames than the [`Lead`], by their wire time |
//! | acknowledges | the same, and few answers are outstanding |
//! | refused a frame lately | the frame before is known to be taken, which keeps the order |
//! | overlooks lines that arrive together | the frame before is known to be taken |

use std::collections::VecDeque;
use std::time::Duration;

use super::backlog::Backlog;
use super::firmware::Firmware;
use super::lead::Lead;
use super::refusals::{Refusals, Verdict};
use crate::bus::Frame;

const MOST_UNANSWERED: usize = 8;

/// An adapter that leaves a frame unanswered for this long is taken not to acknowledge.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);

/// python-can's bridge answers or fails long before this time has passed.
const BRIDGE_TIMEOUT: Duration = Duration::from_secs(60);

/// After so many acknowledgements, a missing one means that the adapter overlooked the line.
const HABIT: u64 = 8;

/// How long a module gets to show that a refused request has reached it.
const REPLY_TIME: Duration = Duration::from_millis(30);

/// How long an adapter that never acknowledges is given to refuse a frame.
const REFUSAL_LATENCY: Duration = Duration::from_millis(2);

const CAREFUL_FRAMES: u32 = 256;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// So many refusals, with the pauses between them, last more than a second.
const MOST_REFUSALS: u32 = 60;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// Write this frame now.
    Write(Frame),
    /// A frame is waiting. Ask again at this time, or when the adapter has said something.
    Wait(Duration),
    /// Every frame has been written.
    Idle,
    /// The adapter kept refusing one frame, and all that waited has been dropped.
    GaveUp,
}

struct Attempt {
    frame: Frame,
    /// Its place in the order of sending.
    number: u64,
    refusals: u32,
    written: Duration,
}

pub(super) struct Outbox {
    waiting: VecDeque<Attempt>,
    unanswered: VecDeque<Attempt>,
    backlog: Backlog,
    lead: Lead,
    refusals: Refusals,
    queued: u64,
    accepted: u64,
    acknowledges: bool,
    answer_timeout: Duration,
    overlooks_lines: bool,
    /// Frames still to be written one at a time.
    careful: u32,
    paused_until: Duration,
}

impl Outbox {
    pub fn new(backlog: Backlog) -> Self {
        Self {
            waiting: VecDeque::new(),
            unanswered: VecDeque::new(),
            backlog,
            lead: Lead::default(),
            refusals: Refusals::default(),
            queued: 0,
            accepted: 0,
            acknowledges: false,
            answer_timeout: ANSWER_TIMEOUT,
            overlooks_lines: false,
            careful: 0,
            paused_until: Duration::ZERO,
        }
    }

    /// The channel has just been opened, so no earlier frame will be answered.
    pub fn suit(&mut self, firmware: Firmware) {
        self.unanswered.clear();
        if matches!(firmware, Firmware::ArduinoMonitor | Firmware::Uccb) {
            (self.overlooks_lines, self.acknowledges) = (true, true);
        }
        if firmware == Firmware::ArduinoMonitor {
            self.refusals.disbelieve();
        }
    }

    pub fn suit_bridge(&mut self, roomy: bool) {
        (self.acknowledges, self.answer_timeout, self.lead.roomy) = (true, BRIDGE_TIMEOUT, roomy);
    }

    pub fn queue(&mut self, frame: Frame) {
        let number = self.queued;
        self.queued += 1;
        self.waiting.push_back(Attempt { frame, number, refusals: 0, written: Duration::ZERO });
    }

    pub fn next(&mut self, now: Duration) -> Next {
        let timeout = self.answer_timeout;
        while self.unanswered.pop_front_if(|old| old.written + timeout <= now).is_some() {
            self.overlooks_lines |= self.accepted >= HABIT;
            self.acknowledges = false;
        }
        let ready = self.ready_at();
        let Some(mut attempt) = self.waiting.pop_front() else { return Next::Idle };
        if attempt.refusals >= MOST_REFUSALS {
            self.waiting.clear();
            return Next::GaveUp;
        }
        if now < ready {
            self.waiting.push_front(attempt);
            return Next::Wait(ready);
        }
        let frame = attempt.frame;
        attempt.written = now;
        self.unanswered.push_back(attempt);
        self.backlog.add(frame, now);
        self.lead.written(&frame);
        self.refusals.written(&frame);
        self.careful = self.careful.saturating_sub(1);
        Next::Write(frame)
    }

    /// When every frame written so far will have been answered, if it is to be, and have left.
    pub fn drained_at(&self) -> Duration {
        self.backlog.below(1).max(self.unanswered_below(1))
    }

    /// Whether every frame was refused, though none was given up on.
    pub fn may_have_sent_nothing(&self) -> bool {
        self.refusals.may_all_be_true()
    }

    pub fn heard(&mut self, frame: &Frame, now: Duration) {
        self.backlog.heard(frame, now);
        self.refusals.heard(frame);
        self.drop_what_has_left();
    }

    pub fn accepted(&mut self) {
        if self.unanswered.pop_front().is_some() {
            self.acknowledges = true;
            self.accepted += 1;
            self.refusals.accepted();
        }
    }

    pub fn refused(&mut self, now: Duration) {
        // Answers come in order. With no acknowledgements to count, a BEL is put down to the latest frame.
        let attempt = match self.acknowledges {
            true => self.unanswered.pop_front(),
            false => self.unanswered.pop_back(),
        };
        let Some(mut attempt) = attempt else { return };
        let duration = self.backlog.duration(&attempt.frame);
        let pause = match self.refusals.refused(&attempt.frame, attempt.refusals + 1) {
            Verdict::LeaveAlone => return self.drop_what_has_left(),
            Verdict::SendAgain => LONGEST_PAUSE.min(duration * (1 << attempt.refusals.min(8))),
            Verdict::SendAgainUnlessAnswered => REPLY_TIME + 2 * duration,
        };
        self.paused_until = self.paused_until.max(now + pause);
        self.careful = CAREFUL_FRAMES;
        self.lead.refused();
        attempt.refusals += 1;
        let place = self.waiting.partition_point(|other| other.number < attempt.number);
        self.waiting.insert(place, attempt);
    }

    fn drop_what_has_left(&mut self) {
        if !self.refusals.are_believed() {
            self.waiting.retain(|attempt| attempt.refusals == 0);
            self.paused_until = Duration::ZERO;
        }
    }

    pub fn frames_were_lost(&mut self) {
        self.lead.lost(self.acknowledges);
    }

    fn ready_at(&self) -> Duration {
        let lead = self.lead.frames(self.acknowledges);
        let room = self.backlog.below(lead).max(self.paused_until);
        room.max(match (self.careful > 0 || self.overlooks_lines, self.acknowledges) {
            (false, _) => self.unanswered_below(MOST_UNANSWERED),
            (true, true) => self.unanswered_below(1),
            (true, false) => self.unanswered.back().map_or(Duration::ZERO, |last| {
                self.backlog.below(1).max(last.written + REFUSAL_LATENCY)
            }),
        })
    }

    /// When fewer than `count` answers will be outstanding, at the latest.
    fn unanswered_below(&self, count: usize) -> Duration {
        match self.unanswered.iter().nth_back(count - 1) {
            Some(attempt) if self.acknowledges => attempt.written + self.answer_timeout,
            _ => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests;
