//! Runs procedures side by side on one thread.
//!
//! There are no wakers: whenever a frame has come or gone or a deadline has passed, every procedure
//! is polled. With 127 at most, that costs less than the frame's time on the wire.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::Link;
use crate::Event;
use crate::bus::{Bus, BusError};

/// How soon the cancel flag is noticed on a silent bus.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// A bus that never falls silent must not keep the procedures from running.
const FRAMES_PER_PASS: usize = 4096;

pub(crate) struct Executor<'a> {
    pub bus: &'a mut dyn Bus,
    pub observer: Box<dyn FnMut(&Event) + 'a>,
    pub cancel: Option<&'a AtomicBool>,
}

impl Executor<'_> {
    /// A failure of the bus ends every wait with an error, so `procedure` still finishes.
    pub fn run<T>(&mut self, link: &Link, procedure: impl Future<Output = T>) -> T {
        let mut procedure = pin!(procedure);
        link.failure.take();
        link.wake_at.set(Duration::ZERO);
        loop {
            if link.failure.borrow().is_none()
                && let Err(error) = self.pump(link)
            {
                link.failure.replace(Some(error));
            }
            link.cancelled.set(self.cancel.is_some_and(|flag| flag.load(Ordering::Relaxed)));
            link.stirred.set(true);
            while link.stirred.take() {
                link.wake_at.set(link.now() + LONGEST_SLEEP);
                let progress = procedure.as_mut().poll(&mut Context::from_waker(Waker::noop()));
                link.events.take().iter().for_each(&mut self.observer);
                if let Poll::Ready(result) = progress {
                    link.outbox.take();
                    return result;
                }
            }
        }
    }

    /// Sends one frame or waits for news, then takes in all that has arrived.
    fn pump(&mut self, link: &Link) -> Result<(), BusError> {
        if link.frames_were_lost.take() {
            self.bus.frames_were_lost();
        }
        let mut deadline = link.wake_at.get();
        if !link.outbox.borrow().is_empty() {
            let open_at = link.gate.borrow().open_at();
            deadline = deadline.min(open_at);
            if open_at <= self.bus.now() {
                self.send_one(link)?;
            }
        }
        for _ in 0..FRAMES_PER_PASS {
            let frame = self.bus.receive(deadline)?;
            link.now.set(self.bus.now());
            let Some(frame) = frame else { break };
            link.hear(&frame);
            deadline = Duration::ZERO;
        }
        Ok(())
    }

    fn send_one(&mut self, link: &Link) -> Result<(), BusError> {
        let Some(next) = link.outbox.borrow_mut().pop_front() else { return Ok(()) };
        let passed = link.gate.borrow_mut().pass(&next.frame, next.replies, self.bus.now());
        if passed.is_ok() {
            self.bus.send(&next.frame)?;
        }
        link.now.set(self.bus.now());
        next.receipt.set(Some(passed.map(|cost| link.due_time(cost))));
        Ok(())
    }
}

/// Runs all of `procedures` at once, and gives their results in order.
pub(crate) async fn join_all<F: Future>(procedures: impl IntoIterator<Item = F>) -> Vec<F::Output> {
    let mut slots: Vec<_> = procedures.into_iter().map(|each| (Box::pin(each), None)).collect();
    poll_fn(|context| {
        let mut all_done = Poll::Ready(());
        for (procedure, result) in slots.iter_mut().filter(|(_, result)| result.is_none()) {
            match procedure.as_mut().poll(context) {
                Poll::Ready(output) => *result = Some(output),
                Poll::Pending => all_done = Poll::Pending,
            }
        }
        all_done
    })
    .await;
    slots.into_iter().filter_map(|(_, result)| result).collect()
}

/// Runs both, and gives the result of the one that ends first. The other is dropped.
pub(crate) async fn first_of<T>(one: impl Future<Output = T>, other: impl Future<Output = T>) -> T {
    let (mut one, mut other) = (pin!(one), pin!(other));
    poll_fn(|context| match one.as_mut().poll(context) {
        Poll::Pending => other.as_mut().poll(context),
        ready => ready,
    })
    .await
}

/// Runs `main`, and `service` for as long as that takes.
pub(crate) async fn beside<T>(main: impl Future<Output = T>, service: impl Future) -> T {
    let (mut main, mut service) = (pin!(main), pin!(service));
    let mut serving = true;
    poll_fn(|context| {
        let progress = main.as_mut().poll(context);
        serving = serving && progress.is_pending() && service.as_mut().poll(context).is_pending();
        progress
    })
    .await
}
