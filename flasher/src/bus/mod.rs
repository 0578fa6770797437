//! CAN adapters, behind one trait.
//!
//! This opens a bus by its name, finds its bit rate and scans it. The adapter is a simulated one on
//! a TCP port, and the name could as well be `can0`, `slcan:COM3` or `kvaser:0`.
//!
//! ```
//! use elmbflash_flasher::Flasher;
//! use elmbflash_flasher::bus::{Adapter, RateSearch};
//! use elmbflash_protocol::NodeId;
//! # use elmbflash_simulator::{Neighbour, SlcanServer, VirtualBus};
//! # let (tell, told) = std::sync::mpsc::channel();
//! # std::thread::spawn(move || {
//! #     let mut bus = VirtualBus::with_one_module(250_000);
//! #     for address in 1..=4 {
//! #         let first = std::time::Duration::from_millis(250) * address.into();
//! #         bus.attach(Neighbour::iseg_ebs(250_000, address, first));
//! #     }
//! #     let mut server = SlcanServer::on_loopback(0, &[]).unwrap();
//! #     tell.send(format!("slcan:{}", server.address())).unwrap();
//! #     server.serve(&mut bus, |_| true)
//! # });
//! # let name = told.recv()?;
//!
//! let adapter: Adapter = name.parse()?;
//! let bitrate = RateSearch::new().on_step(|step| eprintln!("{step}")).listen(&adapter)?;
//! assert_eq!(bitrate, Some(250_000));
//!
//! let mut connection = adapter.connect(bitrate)?;
//! let found = Flasher::new(&mut *connection.bus).scan(&[NodeId::DEFAULT])?;
//! assert_eq!(found.modules[0].name.as_deref(), Some("MiHV"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Two default features can be dropped with their dependencies: `serial` for serial ports, and
//! `socketcan`. Without one, its adapters are not listed, and opening one is an error that says so.

mod adapter;
mod discovery;
mod error;
mod frame;
mod python_can;
mod search;
mod slcan;
#[cfg(all(target_os = "linux", feature = "socketcan"))]
mod socketcan;
mod trace;
mod tuner;
mod wire;

use std::time::Duration;

pub use adapter::{Adapter, Connection};
pub use discovery::{Discovery, Found, discover};
pub use error::BusError;
pub use frame::Frame;
pub use search::{RateSearch, Risk, Step};
/// For the simulator's adapter and the fuzzer; no promise to others.
#[doc(hidden)]
pub use slcan::codec as slcan_codec;
pub use trace::Trace;
pub use tuner::Tuner;
pub use wire::wire_time;

/// How an adapter takes part in the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// The adapter acknowledges frames. A lone module needs that even from a command that only listens.
    Normal,
    /// The adapter neither acknowledges frames nor flags errors. If it may lack that mode, its
    /// channel stays closed.
    ListenOnly,
    /// As `ListenOnly` where the adapter has that mode, and else as `Normal`.
    ListenOnlyIfAble,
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
