//! Listing the adapters of this computer. No port or channel is opened, and nothing is sent.

use serialport::{SerialPortInfo, SerialPortType};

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
        #[cfg(target_os = "linux")]
        ("socketcan", Ok(super::socketcan::interfaces())),
        ("serial", serial_ports()),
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

fn serial_ports() -> Result<Vec<(String, String)>, BusError> {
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
