//! A virtual bus in real time, for programs outside this process.

mod adapter;
mod link;
mod pace;

use std::io;
use std::sync::mpsc::{RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use elmbflash_flasher::bus::{Bus, BusError};

use crate::{Port, VirtualBus};
pub use adapter::AdapterQuirk;
use adapter::{Adapter, LARGE_BUFFER};
use link::{Event, Link};
use pace::Pace;

/// An slcan adapter on the host's port of a [`VirtualBus`], for one client after another.
///
/// ```
/// use std::time::Duration;
/// use elmbflash_flasher::bus::Bus;
/// use elmbflash_simulator::{SlcanServer, VirtualBus};
///
/// let mut bus = VirtualBus::with_one_module(125_000);
/// let mut server = SlcanServer::on_loopback(0, &[])?;
/// println!("elmbflash scan --bus slcan:{}", server.address());
/// server.serve(&mut bus, |bus| bus.now() < Duration::from_millis(10))?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct SlcanServer {
    link: Link,
    adapter: Adapter,
    client: Option<SyncSender<Vec<u8>>>,
}

impl SlcanServer {
    /// On a new pseudo-terminal.
    #[cfg(all(unix, feature = "pty"))]
    pub fn on_pty(quirks: &[AdapterQuirk]) -> io::Result<Self> {
        Ok(Self { link: Link::pty()?, adapter: Adapter::new(quirks), client: None })
    }

    /// On a TCP port of 127.0.0.1, or with 0 on any free one.
    pub fn on_loopback(port: u16, quirks: &[AdapterQuirk]) -> io::Result<Self> {
        Ok(Self { link: Link::tcp(port)?, adapter: Adapter::new(quirks), client: None })
    }

    /// The terminal's path, or `127.0.0.1:PORT`.
    pub fn address(&self) -> &str {
        &self.link.address
    }

    /// The frames that the adapter would have spoilt on a real bus by being at the wrong bit rate:
    /// its own, and those of others unless it only listened.
    pub fn disturbances(&self) -> u64 {
        self.adapter.disturbances()
    }

    /// Runs the bus in step with the wall clock for as long as `go_on` says so. It is asked at least
    /// twenty times a second, and may change the bus. Between two calls of `serve`, virtual time
    /// stands still.
    pub fn serve(
        &mut self,
        bus: &mut VirtualBus,
        mut go_on: impl FnMut(&mut VirtualBus) -> bool,
    ) -> io::Result<()> {
        bus.set_queue_length(LARGE_BUFFER);
        let mut pace = Pace::starting_now(bus);
        loop {
            let output = self.adapter.take_output(bus);
            if let Some(client) = self.client.as_ref().filter(|_| !output.is_empty()) {
                // A client that does not read loses frames, as with any adapter.
                let _ = client.try_send(output);
            }
            if !go_on(bus) {
                return Ok(());
            }
            match self.link.events.recv_timeout(pace.wait(bus)) {
                Ok(Event::ClientArrived(client)) => {
                    self.client = Some(client);
                    self.adapter.client_arrived();
                }
                Ok(Event::Bytes(bytes, arrival)) => {
                    pace.catch_up(bus, arrival);
                    self.adapter.take_input(bus, &bytes);
                }
                Ok(Event::ClientLeft) => {
                    self.client = None;
                    self.adapter.close(bus);
                }
                Err(RecvTimeoutError::Timeout) => pace.catch_up(bus, Instant::now()),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other(format!("{} was closed", self.address())));
                }
            }
        }
    }
}

/// Joins the host's port of `bus` to another bus, such as a SocketCAN interface, and runs it in step
/// with the wall clock for as long as `go_on` says so, as [`SlcanServer::serve`] does.
pub fn bridge(
    bus: &mut VirtualBus,
    outside: &mut dyn Bus,
    mut go_on: impl FnMut(&mut VirtualBus) -> bool,
) -> Result<(), BusError> {
    bus.set_port(Port::Active);
    bus.set_queue_length(LARGE_BUFFER);
    let mut pace = Pace::starting_now(bus);
    while go_on(bus) {
        let arrived = outside.receive(outside.now() + pace.wait(bus))?;
        pace.catch_up(bus, Instant::now());
        if let Some(frame) = arrived.filter(|_| bus.unsent_frames() < LARGE_BUFFER) {
            bus.send(&frame)?;
        }
        while let Some(frame) = bus.receive(Duration::ZERO)? {
            outside.send(&frame)?;
        }
    }
    Ok(())
}
