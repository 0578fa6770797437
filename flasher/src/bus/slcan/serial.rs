//! Serial ports.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use serialport::{SerialPort, SerialPortBuilder, SerialPortInfo, SerialPortType};

use super::Slcan;
use super::failures::check_bitrate;
use super::port::{Port, READ_SIZE, WRITE_TIMEOUT};
use crate::bus::{BusError, Mode};

/// USB adapters ignore it, and most others start at it.
const DEFAULT_BAUD: u32 = 115_200;

impl Slcan {
    pub fn on_serial_port(
        path: &str,
        baud: Option<u32>,
        bitrate: u32,
        mode: Mode,
    ) -> Result<Self, BusError> {
        check_bitrate(bitrate)?;
        let port = Serial::open(path, baud.unwrap_or(DEFAULT_BAUD))?;
        Self::new(Box::new(port), path, bitrate, baud).open(mode)
    }
}

struct Serial(Box<dyn SerialPort>);

impl Serial {
    fn open(path: &str, baud: u32) -> Result<Self, BusError> {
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

/// The name and the description of each serial port.
pub(in crate::bus) fn serial_ports() -> Result<Vec<(String, String)>, BusError> {
    // The library panics without this folder, which a container may lack.
    if cfg!(target_os = "linux") && std::fs::read_dir("/sys/class/tty").is_err() {
        return Ok(Vec::new());
    }
    let ports = serialport::available_ports().map_err(|error| {
        BusError::new(
            format!("cannot list the serial ports: {error}"),
            "name the port yourself: --bus slcan:PORT",
        )
    })?;
    Ok(ports.into_iter().map(describe).collect())
}

fn describe(port: SerialPortInfo) -> (String, String) {
    let description = match port.port_type {
        SerialPortType::UsbPort(usb) => {
            let id = format!("USB {:04x}:{:04x}", usb.vid, usb.pid);
            let parts = [usb.manufacturer, usb.product, usb.serial_number, Some(id)];
            parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
        }
        SerialPortType::BluetoothPort => "Bluetooth".into(),
        _ => String::new(),
    };
    (format!("slcan:{}", port.port_name), description)
}
