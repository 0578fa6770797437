//! Vendors' adapters, through python-can. `bridge.py` runs in the user's Python and passes frames
//! as slcan lines, so they are paced as an slcan adapter's are.

mod bridge;
mod link;
mod process;

use super::slcan::Slcan;
use super::{BusError, Mode};
use bridge::Bridge;
use link::{Link, STARTING_TIME};

/// The interfaces that have a short form, each with what must be installed for it. Their drivers
/// all queue many frames, and say when they are full.
const VENDORS: [(&str, &str); 7] = [
    ("kvaser", "Kvaser's drivers with CANlib"),
    ("pcan", "PEAK's driver with PCAN-Basic"),
    ("systec", "SYSTEC's USB-CANmodul driver, on Windows"),
    ("nican", "NI-CAN and a 32-bit Python, on Windows"),
    ("nixnet", "NI-XNET and `pip install nixnet`, on Windows"),
    ("vector", "Vector's driver with the XL Driver Library, on Windows"),
    ("ixxat", "IXXAT's VCI driver, on Windows"),
];

/// These interfaces ignore the bit rate that they are given.
const WITHOUT_BITRATE: [&str; 5] =
    ["serial", "socketcan", "socketcand", "udp_multicast", "virtual"];

/// python-can can open these interfaces in listen-only mode.
const WITH_LISTEN_ONLY: [&str; 6] = ["kvaser", "nixnet", "pcan", "slcan", "systec", "vector"];

/// A channel of one of python-can's interfaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Channel {
    interface: String,
    channel: String,
}

impl Channel {
    /// `python-can:INTERFACE:CHANNEL`, or `VENDOR:CHANNEL`. SYSTEC's and IXXAT's channels may end in
    /// `@DEVICE`.
    pub fn parse(text: &str) -> Option<Self> {
        let long = text.strip_prefix("python-can:");
        let (interface, channel) = long.unwrap_or(text).split_once(':')?;
        let parsed = Self { interface: interface.into(), channel: channel.into() };
        let is_known = long.is_some() || parsed.driver().is_some();
        (is_known && !interface.is_empty() && !channel.is_empty()).then_some(parsed)
    }

    pub fn sets_bitrate(&self) -> bool {
        !WITHOUT_BITRATE.contains(&&*self.interface)
    }

    pub fn has_listen_only(&self) -> bool {
        WITH_LISTEN_ONLY.contains(&&*self.interface)
    }

    pub fn open(&self, bitrate: u32, mode: Mode) -> Result<Slcan, BusError> {
        // Only one process may open a SYSTEC device, whichever of its channels it uses.
        let link = match &*self.interface {
            "systec" => {
                Link::shared(self.channel.split_once('@').map_or("", |(_, device)| device))?
            }
            _ => Link::start()?,
        };
        let mode = if mode == Mode::Normal { "normal" } else { "listen" };
        let hex = |text: &str| text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
        link.write(&format!(
            "!open {mode} {bitrate} {} {}",
            hex(&self.interface),
            hex(&self.channel)
        ));
        match link.next_word(STARTING_TIME) {
            Ok((word, _)) if word == "ready" => {}
            Ok((word, text)) => return Err(self.explain(&word, &text, link.python())),
            Err(how) => return Err(self.lost(&how)),
        }
        let bridge = Box::new(Bridge::new(link, self.clone()));
        Ok(Slcan::behind_bridge(bridge, &self.to_string(), bitrate, self.driver().is_some()))
    }

    fn driver(&self) -> Option<&'static str> {
        VENDORS.iter().find(|(name, _)| *name == self.interface).map(|&(_, driver)| driver)
    }

    /// The failure that the bridge names by `word`.
    fn explain(&self, word: &str, text: &str, python: &str) -> BusError {
        let interface = &self.interface;
        match word {
            "no-interface" => BusError::new(
                format!("python-can has no interface `{interface}`"),
                format!("it has {text}"),
            ),
            "no-driver" => BusError::new(
                format!("python-can cannot load the driver for {interface}: {text}"),
                format!(
                    "install {}. The driver and {python} must both be 32-bit or both 64-bit",
                    self.driver().unwrap_or("what python-can's manual lists for this interface")
                ),
            ),
            "not-opened" => BusError::new(
                format!("cannot open the channel {self}: {text}"),
                "check the channel (`elmbflash buses` lists them), that the adapter is plugged in \
                 and offers this --bitrate, and that no other program uses it",
            ),
            "kvaser-ioctl" => BusError::new(
                format!("cannot open the channel {self}: {text}"),
                format!(
                    "this is a known fault of python-can 4.6.1 with some of Kvaser's drivers (its \
                     reports 2015 and 2050), and 4.5.0 works: run \
                     `{python} -m pip install python-can==4.5.0`"
                ),
            ),
            "full" => BusError::new(
                format!("the transmit queue of {self} stays full: {text}"),
                "it probably gets no acknowledgement: check that a module is powered, the cable, \
                 the 120 ohm terminators at both ends, and --bitrate",
            ),
            _ => BusError::new(
                format!("the driver of {self} failed: {text}"),
                "check that the adapter is plugged in, the wiring and --bitrate, and repeat the \
                 command",
            ),
        }
    }

    fn lost(&self, how: &str) -> BusError {
        BusError::new(
            format!("lost the python-can bridge to {self}: {how}"),
            "plug the adapter in again and repeat the command; if this recurs, update python-can \
             and the adapter's driver",
        )
    }
}

impl std::fmt::Display for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let prefix = if self.driver().is_some() { "" } else { "python-can:" };
        write!(f, "{prefix}{}:{}", self.interface, self.channel)
    }
}

/// The name and the description of each channel that python-can finds.
pub(super) fn channels() -> Result<Vec<(String, String)>, BusError> {
    let link = Link::start()?;
    link.write("!list");
    let (mut channels, mut name) = (Vec::new(), String::new());
    loop {
        let (word, text) = link.next_word(STARTING_TIME).map_err(|how| {
            BusError::new(
                format!("python-can did not list its adapters: {how}"),
                "name the channel yourself, as in --bus kvaser:0",
            )
        })?;
        match &*word {
            "channel" => name = text,
            "details" => channels.push((name.clone(), text)),
            _ => return Ok(channels),
        }
    }
}
