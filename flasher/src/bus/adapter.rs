//! Naming an adapter, and opening it.

use std::fmt;
use std::str::FromStr;

use super::python_can::Channel;
use super::slcan::Slcan;
use super::{Bus, BusError, Mode, Tuner};

/// Where a CAN adapter is: `can0`, `slcan:PORT`, `slcan:PORT@BAUD`, `slcan:HOST:PORT`,
/// `python-can:INTERFACE:CHANNEL`, or a short form of that such as `kvaser:0`. python-can runs in
/// the Python that `ELMBFLASH_PYTHON` names, or else in one on the `PATH`. Where there are several
/// SYSTEC or IXXAT devices, a name such as `systec:0@3` or `ixxat:0@HW123456` says which.
///
/// ```no_run
/// use elmbflash_flasher::bus::{Adapter, Frame};
///
/// let mut bus = "slcan:/dev/ttyACM0".parse::<Adapter>()?.open(125_000)?;
/// bus.send(&Frame::new(0x61F, &[0x40, 0x08, 0x10, 0, 0, 0, 0, 0]))?;
/// # Ok::<(), elmbflash_flasher::bus::BusError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adapter(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    SocketCan { interface: String },
    Serial { path: String, baud: Option<u32> },
    Tcp { address: String },
    PythonCan(Channel),
}

/// An open bus, from [`Adapter::connect`].
#[non_exhaustive]
pub struct Connection {
    /// Dropping it closes the adapter.
    pub bus: Box<dyn Bus + Send>,
    /// Reasons why the bus may not run at the rate that was asked for.
    pub warnings: Vec<String>,
}

impl Adapter {
    /// The bit rate of a bus whose rate nobody has given.
    pub const DEFAULT_BITRATE: u32 = 125_000;

    /// As [`open`](Self::open), at the default rate unless one is given, and with warnings about
    /// the rate.
    pub fn connect(&self, bitrate: Option<u32>) -> Result<Connection, BusError> {
        let asked = bitrate.unwrap_or(Self::DEFAULT_BITRATE);
        let bus = self.open(asked)?;
        let mut warnings = Vec::from_iter(self.doubt_about(asked).map(String::from));
        // A controller's clock may not give the rate exactly.
        if bitrate.is_some() && bus.bitrate().abs_diff(asked) > asked / 100 {
            warnings.push(format!(
                "{self} runs at {} bit/s, and --bitrate does not change that; `ip link` does",
                bus.bitrate()
            ));
        }
        Ok(Connection { bus, warnings })
    }

    /// Opens the bus; dropping it closes the adapter. A SocketCAN interface keeps the bit rate
    /// that the system gave it, which [`Bus::bitrate`] tells; `bitrate` counts only if it has none.
    pub fn open(&self, bitrate: u32) -> Result<Box<dyn Bus + Send>, BusError> {
        #[cfg(all(target_os = "linux", feature = "socketcan"))]
        if let Some(interface) = self.interface() {
            return Ok(Box::new(super::socketcan::SocketCan::open(interface, bitrate)?));
        }
        Ok(Box::new(self.open_lines(bitrate, Mode::Normal)?))
    }

    /// Opens an adapter of any kind that exchanges slcan's lines, which is all but SocketCAN.
    pub(super) fn open_lines(&self, bitrate: u32, mode: Mode) -> Result<Slcan, BusError> {
        match &self.0 {
            #[cfg(not(feature = "serial"))]
            Kind::Serial { path, .. } => Err(BusError::without_feature(path, "serial")),
            #[cfg(feature = "serial")]
            Kind::Serial { path, baud } => Slcan::on_serial_port(path, *baud, bitrate, mode),
            Kind::Tcp { address } => Slcan::over_tcp(address, bitrate, mode),
            Kind::PythonCan(channel) => channel.open(bitrate, mode),
            Kind::SocketCan { interface } if cfg!(target_os = "linux") => {
                Err(BusError::without_feature(interface, "socketcan"))
            }
            Kind::SocketCan { interface } => Err(BusError::new(
                format!("{interface} would be a SocketCAN interface, which only Linux has"),
                "use a value that `elmbflash buses` lists, such as slcan:COM3 or kvaser:0",
            )),
        }
    }

    /// Whether the name alone shows that the adapter has no listen-only mode. An slcan adapter must
    /// be asked.
    pub(super) fn lacks_listen_only(&self) -> bool {
        matches!(&self.0, Kind::PythonCan(channel) if !channel.has_listen_only())
    }

    /// A way to try several bit rates, unless the rate is not ours to set, as with SocketCAN.
    pub fn tuner(&self) -> Option<Tuner> {
        match &self.0 {
            Kind::SocketCan { .. } => None,
            Kind::PythonCan(channel) if !channel.sets_bitrate() => None,
            _ => Some(Tuner::new(self.clone())),
        }
    }

    /// The bit rate that the system gave a SocketCAN interface. A virtual one has none.
    pub fn configured_bitrate(&self) -> Option<u32> {
        #[cfg(all(target_os = "linux", feature = "socketcan"))]
        return super::socketcan::configured_bitrate(self.interface()?);
        #[cfg(not(all(target_os = "linux", feature = "socketcan")))]
        None
    }

    /// Why the adapter may not truly run at `bitrate`, if there is a reason.
    pub fn doubt_about(&self, bitrate: u32) -> Option<&'static str> {
        let is_slcan = matches!(self.0, Kind::Serial { .. } | Kind::Tcp { .. });
        (is_slcan && bitrate == 800_000).then_some(
            "slcan adapters disagree about 800k: for it, a CANable runs at 750 kbit/s and \
             arduino-canbus-monitor at 500 kbit/s",
        )
    }

    /// The name of the SocketCAN interface, if it is one.
    pub fn interface(&self) -> Option<&str> {
        match &self.0 {
            Kind::SocketCan { interface } => Some(interface),
            _ => None,
        }
    }
}

impl FromStr for Adapter {
    type Err = BusError;

    fn from_str(text: &str) -> Result<Self, BusError> {
        let kind = match text.strip_prefix("slcan:") {
            Some(place) => parse_slcan(place),
            None => Channel::parse(text)
                .map(Kind::PythonCan)
                .or_else(|| parse_interface(text.strip_prefix("socketcan:").unwrap_or(text))),
        };
        kind.map(Self).ok_or_else(|| {
            BusError::new(
                format!("`{text}` names no adapter"),
                "`elmbflash buses` lists the adapters; write can0, slcan:/dev/ttyACM0, slcan:COM3, \
                 slcan:PORT@BAUD, slcan:HOST:PORT, kvaser:0, pcan:PCAN_USBBUS1 or \
                 python-can:INTERFACE:CHANNEL",
            )
        })
    }
}

fn parse_interface(name: &str) -> Option<Kind> {
    let is_com_port = name.strip_prefix("COM").is_some_and(|number| number.parse::<u8>().is_ok());
    let is_name = !name.is_empty() && !name.contains(['/', '\\', ':', ' ']) && name != "slcan";
    (is_name && !is_com_port).then(|| Kind::SocketCan { interface: name.into() })
}

fn parse_slcan(place: &str) -> Option<Kind> {
    // As pyserial writes it.
    if let Some(address) = place.strip_prefix("socket://") {
        return parse_slcan(address).filter(|kind| matches!(kind, Kind::Tcp { .. }));
    }
    // Paths such as those in /dev/serial/by-path have colons too.
    if let Some((host, port)) = place.rsplit_once(':')
        && !host.contains(['/', '\\'])
    {
        let is_address = !host.is_empty() && port.parse::<u16>().is_ok();
        return is_address.then(|| Kind::Tcp { address: place.into() });
    }
    let (path, baud) = match place.rsplit_once('@') {
        Some((path, baud)) => (path, Some(baud.parse().ok().filter(|&baud| baud > 0)?)),
        None => (place, None),
    };
    (!path.is_empty()).then(|| Kind::Serial { path: path.into(), baud })
}

impl fmt::Display for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::SocketCan { interface } => f.write_str(interface),
            Kind::PythonCan(channel) => channel.fmt(f),
            Kind::Serial { path, baud: Some(baud) } => write!(f, "slcan:{path}@{baud}"),
            Kind::Serial { path: place, .. } | Kind::Tcp { address: place } => {
                write!(f, "slcan:{place}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_understood_and_printed_back() {
        let serial = |path: &str, baud| Kind::Serial { path: path.into(), baud };
        let by_path = "/dev/serial/by-path/pci-0000:00:14.0-usb-0:2:1";
        for (text, kind) in [
            ("can0", Kind::SocketCan { interface: "can0".into() }),
            ("slcan0", Kind::SocketCan { interface: "slcan0".into() }),
            ("slcan:COM12", serial("COM12", None)),
            (r"slcan:\\.\COM12@57600", serial(r"\\.\COM12", Some(57_600))),
            (&format!("slcan:{by_path}"), serial(by_path, None)),
            ("slcan:localhost:3333", Kind::Tcp { address: "localhost:3333".into() }),
            ("slcan:[::1]:3333", Kind::Tcp { address: "[::1]:3333".into() }),
        ] {
            assert_eq!(text.parse(), Ok(Adapter(kind.clone())));
            assert_eq!(Adapter(kind).to_string(), text);
        }
    }

    #[test]
    fn long_forms_print_as_short_ones() {
        for (text, printed) in [
            ("slcan:socket://localhost:3333", "slcan:localhost:3333"),
            ("python-can:kvaser:0", "kvaser:0"),
            ("python-can:systec:1@3", "systec:1@3"),
            ("pcan:PCAN_USBBUS1", "pcan:PCAN_USBBUS1"),
            ("python-can:slcan:socket://[::1]:1", "python-can:slcan:socket://[::1]:1"),
        ] {
            assert_eq!(text.parse::<Adapter>().unwrap().to_string(), printed);
            assert_eq!(text.parse::<Adapter>(), printed.parse());
        }
    }

    #[test]
    fn near_misses_are_refused() {
        let slcan = ["slcan:", "slcan:x@0", "slcan:x:99999", "slcan:socket://x"];
        let python_can = ["pcan:", "peak:0", "python-can:", "python-can:pcan", "python-can::0"];
        for text in ["", "/dev/ttyACM0", "COM3"].iter().chain(&slcan).chain(&python_can) {
            assert!(text.parse::<Adapter>().is_err(), "{text}");
        }
    }
}
