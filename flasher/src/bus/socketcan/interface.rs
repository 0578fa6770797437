//! What the kernel says about a CAN interface, and its errors in words.

use std::fs;
use std::io::{self, ErrorKind};
use std::time::Duration;

use libc::{ARPHRD_CAN, EAFNOSUPPORT, ENODEV, ENXIO, IFF_UP};
use socketcan::CanInterface;
use socketcan::nl::CanState;

use crate::bus::BusError;

/// The name and the state of each CAN interface.
pub(in crate::bus) fn interfaces() -> Vec<(String, String)> {
    let describe = |entry: fs::DirEntry| {
        let read = |file| fs::read_to_string(entry.path().join(file)).ok();
        read("type").filter(|kind| kind.trim().parse() == Ok(ARPHRD_CAN))?;
        let flags = i32::from_str_radix(read("flags")?.trim().trim_start_matches("0x"), 16).ok()?;
        let state = if flags & IFF_UP == 0 { "down" } else { "up" };
        let name = entry.file_name().into_string().ok()?;
        let bitrate = configured_bitrate(&name).map(|bitrate| format!(", {bitrate} bit/s"));
        Some((name, format!("{state}{}", bitrate.unwrap_or_default())))
    };
    fs::read_dir("/sys/class/net").into_iter().flatten().flatten().filter_map(describe).collect()
}

/// A virtual interface has none, and neither has one that was never set up.
pub(in crate::bus) fn configured_bitrate(interface: &str) -> Option<u32> {
    let bitrate = CanInterface::open(interface).ok()?.bit_rate().ok()?;
    bitrate.filter(|bitrate| (1..=1_000_000).contains(bitrate))
}

/// A virtual interface has no controller.
fn controller_state(interface: &str) -> Option<CanState> {
    CanInterface::open(interface).ok()?.state().ok()?
}

pub(super) fn is_bus_off(interface: &str) -> bool {
    matches!(controller_state(interface), Some(CanState::BusOff))
}

/// How long after a bus-off the kernel restarts the controller. It is zero if it never does.
pub(super) fn restart_time(interface: &str) -> Duration {
    let milliseconds = CanInterface::open(interface).ok().and_then(|it| it.restart_ms().ok()?);
    Duration::from_millis(milliseconds.unwrap_or(0).into())
}

pub(super) fn explain(name: &str, bitrate: u32, error: &io::Error) -> BusError {
    match error.raw_os_error() {
        Some(ENODEV | ENXIO) => BusError::new(
            format!("there is no CAN interface {name}"),
            "plug the adapter in; `ip link show type can` lists the interfaces, and \
             `elmbflash buses` all other adapters too",
        ),
        Some(EAFNOSUPPORT) => BusError::new(
            format!("cannot open {name}: this kernel has no CAN support loaded"),
            "run `sudo modprobe can_raw`",
        ),
        _ if error.kind() == ErrorKind::NetworkDown => BusError::new(
            format!("the CAN interface {name} is down"),
            match controller_state(name) {
                Some(_) => format!("run `sudo ip link set {name} up type can bitrate {bitrate}`"),
                None => format!("run `sudo ip link set {name} up`"),
            },
        ),
        _ => BusError::new(
            format!("the CAN interface {name} failed: {error}"),
            format!("see `ip -details -statistics link show {name}` and the kernel's log"),
        ),
    }
}
