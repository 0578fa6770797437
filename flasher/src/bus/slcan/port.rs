//! The byte stream to an adapter: a serial port or a TCP connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use serialport::{SerialPort, SerialPortBuilder};

use crate::bus::BusError;

const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const READ_SIZE: usize = 1024;

pub(in crate::bus) trait Port: Send {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Returns as soon as there are any bytes, and with none after about `timeout`.
    fn read(&mut self, timeout: Duration) -> io::Result<Vec<u8>>;
}

pub(super) struct Serial(Box<dyn SerialPort>);

impl Serial {
    pub fn open(path: &str, baud: u32) -> Result<Self, BusError> {
        let port = open_for_us_alone(serialport::new(path, baud).dtr_on_open(true));
        port.map(Self).map_err(|error| {
            let help = match error.kind() {
                serialport::ErrorKind::Io(ErrorKind::PermissionDenied) => {
                    "join the port's group (`sudo usermod -aG dialout $USER`) and log in again"
                }
                _ => {
                    "check the port's name (`elmbflash buses` lists them), that the \
                     adapter is plugged in, and that no other program, such as slcand, uses it"
                }
            };
            BusError::new(format!("cannot open the serial port {path}: {error}"), help)
        })
    }
}

/// Locks with `flock` alone: the terminal's exclusive mode would outlive a killed process, and
/// leave a pty that nobody can open again.
#[cfg(unix)]
fn open_for_us_alone(builder: SerialPortBuilder) -> serialport::Result<Box<dyn SerialPort>> {
    use std::fs::{File, TryLockError};
    use std::os::fd::{AsRawFd, BorrowedFd};

    let port = builder.exclusive(false).open_native()?;
    // SAFETY: `port` keeps the descriptor open for longer than this borrow.
    let descriptor = unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) };
    // The lock belongs to the open port, so it outlasts this duplicate.
    if let Err(TryLockError::WouldBlock) = File::from(descriptor.try_clone_to_owned()?).try_lock() {
        return Err(io::Error::other("another program is using it").into());
    }
    #[cfg(target_os = "linux")]
    ask_for_low_latency(descriptor);
    Ok(Box::new(port))
}

/// An FTDI chip holds each reply back for up to 16 ms unless asked not to, which is eight times what
/// an SDO takes at 125 kbit/s. A port without this setting refuses, and no harm is done.
#[cfg(target_os = "linux")]
fn ask_for_low_latency(port: std::os::fd::BorrowedFd) {
    use std::os::fd::AsRawFd;

    const FLAGS: usize = 4;
    const ASYNC_LOW_LATENCY: libc::c_int = 1 << 13;
    let mut serial_struct: [libc::c_int; 32] = [0; 32];
    // SAFETY: both requests take the kernel's `serial_struct`, which is smaller than this array.
    unsafe {
        if libc::ioctl(port.as_raw_fd(), libc::TIOCGSERIAL, serial_struct.as_mut_ptr()) == 0 {
            serial_struct[FLAGS] |= ASYNC_LOW_LATENCY;
            libc::ioctl(port.as_raw_fd(), libc::TIOCSSERIAL, serial_struct.as_ptr());
        }
    }
}

#[cfg(not(unix))]
fn open_for_us_alone(builder: SerialPortBuilder) -> serialport::Result<Box<dyn SerialPort>> {
    builder.open()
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

impl Port for Serial {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.set_timeout(WRITE_TIMEOUT)?;
        self.0.write_all(bytes)
    }

    fn read(&mut self, mut timeout: Duration) -> io::Result<Vec<u8>> {
        // Other systems count whole milliseconds, and on Windows 0 would wait for ever.
        if cfg!(not(target_os = "linux")) {
            if timeout.is_zero() && self.0.bytes_to_read()? == 0 {
                return Ok(Vec::new());
            }
            timeout = timeout.max(Duration::from_millis(1));
        }
        self.0.set_timeout(timeout)?;
        let mut buffer = [0; READ_SIZE];
        match self.0.read(&mut buffer) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(length) => Ok(buffer[..length].to_vec()),
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) => {
                Ok(Vec::new())
            }
            Err(error) => Err(error),
        }
    }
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
