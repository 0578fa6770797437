//! On a full bus the reports take nearly as long as the data. So while no module has lost a frame,
//! one of them sets the pace, and the others are asked half as often.
//!
//! The price is that a frame which one of those others misses may have left the window by the time
//! it says so. That module then gets a stream of its own.

use elmbflash_protocol::NodeId;
use elmbflash_protocol::stream::WINDOW;

use super::listener::Listener;

/// With fewer listeners, the reports that are saved are not worth a second stream.
const MANY_LISTENERS: usize = 64;

/// Each listener must have taken so many frames, none of them repeated.
const PROBATION: usize = WINDOW as usize * 3 / 2;

/// The frames between the pacer's polls.
const INTERVAL: usize = 48;

/// How many frames the others may be slower than the pacer.
const MARGIN: usize = 16;

/// Beyond this, a new frame's sequence number would pass for that of one in the window.
const REACH: usize = u8::MAX as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pacing {
    NotYet,
    By(NodeId),
    Never,
}

impl Pacing {
    pub fn review(&mut self, listeners: &[Listener<'_>]) {
        let slowest = listeners.iter().min_by_key(|listener| listener.consumed);
        *self = match (*self, slowest) {
            _ if listeners.len() < MANY_LISTENERS => Self::Never,
            (Self::NotYet, Some(it)) if it.consumed >= PROBATION => Self::By(it.peer.node),
            (Self::By(_), _) if self.place(listeners).is_none() => Self::Never,
            (same, _) => same,
        };
    }

    /// The first frame that may not be sent until `listener` has reported again.
    pub fn limit(self, listener: &Listener<'_>) -> usize {
        match self {
            Self::By(pacer) if pacer == listener.peer.node => listener.limit() - MARGIN,
            Self::By(_) => listener.consumed + REACH,
            _ => listener.limit(),
        }
    }

    /// The pacer's place, if it is time to poll it. `head` is the first frame not sent yet.
    pub fn due(self, listeners: &[Listener<'_>], head: usize) -> Option<usize> {
        self.place(listeners).filter(|&at| head >= listeners[at].asked.head + INTERVAL)
    }

    fn place(self, listeners: &[Listener<'_>]) -> Option<usize> {
        listeners.iter().position(|listener| self == Self::By(listener.peer.node))
    }
}
