//! Finding a bus's bit rate with the least risk to its modules.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{Adapter, Bus, BusError, Tuner};

/// Heartbeats and an iseg EBS's announcements usually come once a second.
const LISTENING_TIME: Duration = Duration::from_millis(1200);

static NEVER: AtomicBool = AtomicBool::new(false);

/// A way in which a wrong bit rate can disturb a bus. It prints as a warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Risk {
    /// An adapter that may have no listen-only mode joins the bus at guessed rates.
    NoListenOnly,
    /// Frames are sent at guessed rates.
    Asking,
    /// The adapter listens at a rate that nothing has proved, and not in listen-only mode.
    Acknowledging,
}

impl fmt::Display for Risk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self {
            Self::NoListenOnly => {
                "this adapter has no listen-only mode, or does not confirm one, so it joins the bus \
                 at guessed bit rates"
            }
            Self::Asking => "nothing was heard, so frames are now sent at guessed bit rates",
            Self::Acknowledging => {
                "the adapter joins the bus without listen-only mode, to acknowledge frames, so \
                 its bit rate must be right"
            }
        };
        write!(
            f,
            "{action}. A wrong bit rate disturbs the bus: after two bus-offs a NIKHEF module leaves \
             it until it is reset, with its high voltage on"
        )
    }
}

/// What a [`RateSearch`] is about to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// It listens at this rate.
    Listening(u32),
    /// It sends at this rate, which is a guess.
    Asking(u32),
    /// It takes this risk next, unless the cancel flag is set by the time that the callback returns.
    Warning(Risk),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Listening(bitrate) => write!(f, "listening at {bitrate} bit/s"),
            Self::Asking(bitrate) => write!(f, "asking at {bitrate} bit/s"),
            Self::Warning(risk) => risk.fmt(f),
        }
    }
}

/// Finds a bus's bit rate among [`Tuner::BITRATES`]. The [module's example](super) shows its use.
#[must_use]
pub struct RateSearch<'a> {
    listening: Duration,
    may_ask: bool,
    cancel: &'a AtomicBool,
    on_step: Box<dyn FnMut(Step) + 'a>,
}

impl Default for RateSearch<'_> {
    fn default() -> Self {
        Self { listening: LISTENING_TIME, may_ask: false, cancel: &NEVER, on_step: Box::new(drop) }
    }
}

impl<'a> RateSearch<'a> {
    /// A search that listens for 1.2 s at each rate, and sends at no guessed one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how long it listens at each rate.
    pub fn listening(self, listening: Duration) -> Self {
        Self { listening, ..self }
    }

    /// Lets [`run`](Self::run) do its work at each rate in turn, once all were silent.
    pub fn may_ask(self, may_ask: bool) -> Self {
        Self { may_ask, ..self }
    }

    /// Makes the search end, with no rate, once `cancel` is set.
    pub fn cancel_on(self, cancel: &'a AtomicBool) -> Self {
        Self { cancel, ..self }
    }

    /// Calls `on_step` before each step, and before each risk to the bus.
    pub fn on_step(self, on_step: impl FnMut(Step) + 'a) -> Self {
        Self { on_step: Box::new(on_step), ..self }
    }

    /// The first rate at which `adapter` hears a frame, or the rate that the system gave a SocketCAN
    /// interface. Nothing is sent.
    pub fn listen(mut self, adapter: &Adapter) -> Result<Option<u32>, BusError> {
        match adapter.tuner() {
            Some(mut tuner) => self.first_heard(&mut tuner),
            None => Ok(adapter.configured_bitrate()),
        }
    }

    /// Does `work` at the rate at which a frame is heard, or, if it [may ask](Self::may_ask) and all
    /// rates are silent, at each in turn. `work` returns `None` if it heard nobody. The result is
    /// the first rate at which it did, with what it returned.
    pub fn run<T>(
        mut self,
        tuner: &mut Tuner,
        mut work: impl FnMut(&mut dyn Bus) -> Option<T>,
    ) -> Result<Option<(u32, T)>, BusError> {
        let mut work_at = |tuner: &mut Tuner, bitrate| {
            Ok(tuner.join(bitrate)?.and_then(&mut work).map(|result| (bitrate, result)))
        };
        if let Some(bitrate) = self.first_heard(tuner)? {
            return work_at(tuner, bitrate);
        }
        if !self.may_ask || !self.announce(Step::Warning(Risk::Asking)) {
            return Ok(None);
        }
        for bitrate in Tuner::BITRATES {
            if !self.announce(Step::Asking(bitrate)) {
                break;
            }
            if let Some(found) = work_at(tuner, bitrate)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn first_heard(&mut self, tuner: &mut Tuner) -> Result<Option<u32>, BusError> {
        for bitrate in Tuner::BITRATES {
            if !self.announce(Step::Listening(bitrate)) {
                break;
            }
            let mut warn = || (self.on_step)(Step::Warning(Risk::NoListenOnly));
            if tuner.hears_with_warning(bitrate, self.listening, self.cancel, &mut warn)? {
                return Ok(Some(bitrate));
            }
        }
        Ok(None)
    }

    /// Reports `step`, and says whether to take it.
    fn announce(&mut self, step: Step) -> bool {
        let is_cancelled = || self.cancel.load(Ordering::Relaxed);
        if !is_cancelled() {
            (self.on_step)(step);
        }
        !is_cancelled()
    }
}
