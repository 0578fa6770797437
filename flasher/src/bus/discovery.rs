//! Listing the adapters of this computer. No port or channel is opened, and nothing is sent.

use super::{Adapter, BusError, python_can};

/// What [`discover`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Discovery {
    /// SocketCAN interfaces, then serial ports, then python-can's adapters.
    pub found: Vec<Found>,
    /// Why a kind of adapter could not be looked for.
    pub gaps: Vec<BusError>,
}

/// An adapter, or a serial port that may have one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found {
    /// The way to it.
    pub adapter: Adapter,
    /// `socketcan`, `serial` or `python-can`.
    pub kind: &'static str,
    /// What the system or the driver says about it. It may be empty.
    pub description: String,
}

/// Looks for SocketCAN interfaces, serial ports and the adapters that python-can finds.
pub fn discover() -> Discovery {
    let mut discovery = Discovery::default();
    let lists = [
        #[cfg(all(target_os = "linux", feature = "socketcan"))]
        ("socketcan", Ok(super::socketcan::interfaces())),
        #[cfg(feature = "serial")]
        ("serial", super::slcan::serial_ports()),
        ("python-can", python_can::channels()),
    ];
    for (kind, list) in lists {
        let mut list = list.map_err(|error| discovery.gaps.push(error)).unwrap_or_default();
        list.sort();
        discovery.found.extend(list.into_iter().filter_map(|(name, description)| {
            Some(Found { adapter: name.parse().ok()?, kind, description })
        }));
    }
    discovery
}
