//! The byte stream to an adapter, and TCP as one kind of it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::bus::BusError;

pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const READ_SIZE: usize = 1024;

pub(in crate::bus) trait Port: Send {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Returns as soon as there are any bytes, and with none after about `timeout`.
    fn read(&mut self, timeout: Duration) -> io::Result<Vec<u8>>;
}

/// Windows rounds every wait up to 16 ms unless asked not to, and a frame takes one. The request
/// lasts as long as the process.
#[cfg(windows)]
pub(super) fn ask_for_fine_timers() {
    #[link(name = "winmm")]
    // SAFETY: this is the function's signature, and it takes any number.
    unsafe extern "system" {
        safe fn timeBeginPeriod(milliseconds: u32) -> u32;
    }
    timeBeginPeriod(1);
}

/// A thread does the reading, because a socket's own time-out is too coarse to pace frames by.
pub(super) struct Tcp {
    stream: TcpStream,
    received: Receiver<Vec<u8>>,
}

impl Tcp {
    pub fn connect(address: &str) -> Result<Self, BusError> {
        connect_to_any(address).and_then(Self::start).map_err(|error| {
            BusError::new(
                format!("cannot connect to the adapter at {address}: {error}"),
                "check the host and port, and that the adapter's server is running",
            )
        })
    }

    fn start(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let mut reader = stream.try_clone()?;
        let (sender, received) = mpsc::sync_channel(1024);
        std::thread::Builder::new().spawn(move || {
            let mut buffer = [0; READ_SIZE];
            loop {
                match reader.read(&mut buffer) {
                    Ok(length @ 1..) if sender.send(buffer[..length].to_vec()).is_ok() => {}
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    _ => return,
                }
            }
        })?;
        Ok(Self { stream, received })
    }
}

fn connect_to_any(address: &str) -> io::Result<TcpStream> {
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for candidate in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT));
    }
    outcome
}

impl Port for Tcp {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    fn read(&mut self, timeout: Duration) -> io::Result<Vec<u8>> {
        match self.received.recv_timeout(timeout) {
            Ok(bytes) => Ok(bytes),
            Err(RecvTimeoutError::Timeout) => Ok(Vec::new()),
            Err(RecvTimeoutError::Disconnected) => Err(io::Error::other("the connection closed")),
        }
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        // Ends the reading thread. It fails only if the connection is gone already.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}
