//! Brings a site file up to date with the modules that answer.

use std::thread;

use elmbflash_flasher::{Error, Flasher, Module, serial_text};
use elmbflash_images::same_device;
use elmbflash_protocol::NodeId;

use super::scan::{self, Found};
use super::{SiteBus, SiteFile, SiteModule};
use crate::Site;
use crate::buses::BusThreads;

/// What [`take_inventory`] found on one bus.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inventory {
    /// The bus's name.
    pub bus: String,
    /// Why the bus could not be used. Its modules are then listed as before.
    pub failure: Option<Error>,
    /// The modules that answered.
    pub found: Vec<Module>,
    /// The listed modules that did not. They stay listed, so that an audit goes on missing them.
    pub silent: Vec<NodeId>,
}

/// Asks the buses of `file` that `is_chosen` accepts, and lists in it the modules that answer. A
/// module that is listed already keeps its label, and its image unless it is now another device.
/// No module is stopped.
pub fn take_inventory(
    file: &mut SiteFile,
    is_chosen: impl Fn(&SiteBus) -> bool,
    site: &dyn Site,
) -> Vec<Inventory> {
    let buses: Vec<&mut SiteBus> = file.buses.iter_mut().filter(|bus| is_chosen(bus)).collect();
    let addresses: Vec<_> = buses.iter().map(|bus| bus.address()).collect();
    let scans = thread::scope(|scope| {
        let work = buses.iter().map(|bus| |flasher: &mut Flasher| scan::scan(flasher, bus));
        BusThreads::start(scope, site, &addresses).on_each(work.enumerate())
    });
    buses.into_iter().zip(scans).map(|(bus, scan)| enter(bus, scan)).collect()
}

fn enter(bus: &mut SiteBus, scan: Result<Found, Error>) -> Inventory {
    let (found, failure) = match scan {
        Ok(found) if found.is_empty() => (found, Some(scan::silence())),
        Ok(found) => (found, None),
        Err(error) => (Found::new(), Some(error)),
    };
    let listed = bus.modules.iter().map(|module| module.node);
    let silent = listed.filter(|node| failure.is_none() && !found.contains_key(node)).collect();
    for module in found.values() {
        describe(bus.entry(module.node), module);
    }
    Inventory { bus: bus.name.clone(), failure, found: found.into_values().collect(), silent }
}

/// A module that gives no name, such as one in its bootloader, keeps what is listed.
fn describe(listed: &mut SiteModule, module: &Module) {
    let serial = scan::serial(module).map(serial_text);
    let Some(device) = module.device_name().map(str::trim).filter(|name| !name.is_empty()) else {
        listed.serial = listed.serial.take().or(serial);
        return;
    };
    if !listed.is_device(device) {
        listed.image = None;
    }
    if !same_device(&listed.device, device) {
        listed.device = device.into();
    }
    listed.serial = serial;
}
