//! CAN adapters, behind one trait.

mod adapter;
mod discovery;
mod error;
mod frame;
mod python_can;
mod slcan;
#[cfg(target_os = "linux")]
mod socketcan;
mod trace;
mod tuner;
mod wire;

use std::time::Duration;

pub use adapter::Adapter;
pub use discovery::{Discovery, Found, discover};
pub use error::BusError;
pub use frame::Frame;
/// For the simulator's adapter and the fuzzer; no promise to others.
#[doc(hidden)]
pub use slcan::codec as slcan_codec;
pub use trace::Trace;
pub use tuner::Tuner;
pub use wire::wire_time;

/// How an adapter takes part in the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// Also for a command that only listens: a lone module's frames need our acknowledgement.
    Normal,
    /// Where the adapter has it.
    ListenOnly,
}

/// A CAN bus. It owns the clock, so that a simulated one can run ahead of the wall.
pub trait Bus {
    /// Time since the bus was opened.
    fn now(&self) -> Duration;

    /// Bits a second.
    fn bitrate(&self) -> u32;

    /// Queues a frame; frames go out in order. While the adapter has no room it waits, and what
    /// arrives meanwhile is kept for [`receive`](Self::receive).
    fn send(&mut self, frame: &Frame) -> Result<(), BusError>;

    /// The next frame from another node, or `None` once [`now`](Self::now) has reached `deadline`
    /// and nothing is waiting.
    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError>;

    /// Waits until every queued frame has left, as far as the adapter lets us know. It fails if there
    /// is reason to think that none has, as when the adapter has never said anything.
    fn flush(&mut self) -> Result<(), BusError>;

    /// Some frames of a burst reached no module, so the adapter may need more time between them.
    fn frames_were_lost(&mut self) {}
}
