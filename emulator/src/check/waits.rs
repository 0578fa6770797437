//! What a silent application waits for outside the chip.
//!
//! A healthy main loop reads pins too, and so may start-up code that hangs later for another reason.
//! So time is cut into spans, and only the latest spans without a sign of life count.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{EmulatedChip, Outside, Restart, Wait};

const SPAN: Duration = Duration::from_millis(250);

/// The main loop may run on for this long after its last answer, until the next request is due.
const HEALTHY_TIME: Duration = Duration::from_millis(300);

/// Enough spans for a loop that looks once a second.
const SPANS_KEPT: usize = 12;

/// A program that has looked fewer times than this has read a switch, and is not waiting for it.
const FEWEST_READS: u64 = 2;

/// A poll this near to the place of a watchdog reset is in the loop that hung.
const SAME_LOOP: u32 = 32;

#[derive(Default)]
pub(super) struct Waits {
    span_began: Duration,
    last_sign_of_life: Option<Duration>,
    silent_spans: VecDeque<Vec<Wait>>,
    last_span: Vec<Wait>,
    /// A span after which the application still answered.
    healthy_span: Vec<Wait>,
    read: Vec<Outside>,
}

impl Waits {
    /// Closes the present span if it is full.
    pub fn sample(&mut self, chip: &mut EmulatedChip) {
        if chip.now() < self.span_began + SPAN {
            return;
        }
        let waits = if chip.is_in_application() { chip.waits() } else { Vec::new() };
        let read = waits.iter().filter(|wait| wait.reads > 0).map(|wait| wait.on);
        self.read = distinct(self.read.iter().copied().chain(read));
        if self.is_silent_span() {
            if self.silent_spans.len() == SPANS_KEPT {
                self.silent_spans.pop_front();
            }
            self.silent_spans.push_back(waits.clone());
        }
        self.last_span = waits;
        chip.forget_waits();
        self.span_began = chip.now();
    }

    fn is_silent_span(&self) -> bool {
        self.last_sign_of_life.is_none_or(|at| at + HEALTHY_TIME < self.span_began)
    }

    pub fn end_silence(&mut self, at: Duration) {
        if self.last_sign_of_life.is_some() && self.silent_spans.is_empty() {
            self.healthy_span.clone_from(&self.last_span);
        }
        self.last_sign_of_life = Some(at);
        self.silent_spans.clear();
    }

    pub fn forget(&mut self) {
        self.silent_spans.clear();
        self.healthy_span.clear();
        self.read.clear();
    }

    /// All that the application has read since [`forget`](Self::forget).
    pub fn read_at_all(&self) -> Vec<Outside> {
        self.read.clone()
    }

    /// What the application has waited for in its present silence. It is not waiting for what it
    /// reads at the same pace as when it answered. If the program itself makes such a read, its main
    /// loop still runs, and is not waiting for an interrupt either.
    pub fn while_silent(&self) -> Vec<Outside> {
        let keeps_pace = |now: &&Wait| {
            let before = self.healthy_span.iter().find(|it| it.pc == now.pc && it.reads > 0);
            before.is_some_and(|it| it.reads <= now.reads * 2 && now.reads <= it.reads * 2)
        };
        let routine: Vec<&Wait> = self.last_span.iter().filter(keeps_pace).collect();
        let loop_runs = routine.iter().any(|wait| wait.direct);
        let counts =
            |wait: &&Wait| routine.iter().all(|it| it.pc != wait.pc) && (wait.direct || !loop_runs);
        lasting(self.silent_spans.iter().flatten().filter(counts).collect())
    }

    /// What the application was waiting for when the watchdog reset it: what it read close to that
    /// place, or both in the last span and after it.
    pub fn before(&self, restart: &Restart) -> Vec<Outside> {
        let Restart { origin, waits, .. } = restart;
        let is_in_loop = |wait: &Wait| {
            let mut places = [&origin.pc].into_iter().chain(&origin.callers);
            wait.direct && places.any(|place| place.0.abs_diff(wait.pc.0) <= SAME_LOOP)
        };
        let is_among = |all: &[Wait], wait: &Wait| all.iter().any(|it| it.on == wait.on);
        let went_on = |wait: &Wait| {
            is_among(waits, wait) && self.silent_spans.back().is_some_and(|it| is_among(it, wait))
        };
        let all = waits.iter().chain(self.silent_spans.iter().flatten());
        lasting(all.filter(|wait| is_in_loop(wait) || went_on(wait)).collect())
    }
}

/// What the program itself polls, or else what its interrupts would tell it of.
fn lasting(mut waits: Vec<&Wait>) -> Vec<Outside> {
    let all = waits.clone();
    waits.retain(|wait| {
        let reads = all.iter().filter(|it| it.pc == wait.pc && it.on == wait.on).map(|it| it.reads);
        wait.reads == 0 || reads.sum::<u64>() >= FEWEST_READS
    });
    let has_direct = waits.iter().any(|wait| wait.direct);
    distinct(waits.iter().filter(|wait| wait.direct == has_direct).map(|wait| wait.on))
}

fn distinct(all: impl Iterator<Item = Outside>) -> Vec<Outside> {
    all.fold(Vec::new(), |mut distinct, one| {
        if !distinct.contains(&one) {
            distinct.push(one);
        }
        distinct
    })
}
