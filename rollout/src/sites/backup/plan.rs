//! Finds the modules that a backup is to save, and checks all that can be checked while they run.

use elmbflash_flasher::{Cause, Control, Error, Flasher, Module, serial_text};
use elmbflash_images::same_device;
use elmbflash_protocol::NodeId;

use super::SiteBackup;
use crate::buses::BusThreads;
use crate::sites::index::Place;
use crate::sites::scan::{self, Found};
use crate::sites::steps::{self, on_each_bus};
use crate::sites::{EepromRow, EepromSummary, SiteBus, SiteModule};
use crate::{Fate, Reason};

impl SiteBackup<'_> {
    pub(super) fn plan<'env>(
        &'env self,
        threads: &BusThreads<'env>,
        begun: &'env [Place],
    ) -> EepromSummary {
        let survey = |bus: &'env SiteBus| {
            move |flasher: &mut Flasher| {
                let found = scan::scan(flasher, bus)?;
                if self.care.dry_run || !start_left_stopped(flasher, bus, &found, begun)? {
                    return Ok(found);
                }
                scan::scan(flasher, bus)
            }
        };
        let scans = threads.on_each(self.buses.iter().map(survey).enumerate());
        let mut summary = EepromSummary::new();
        for (index, (bus, scan)) in self.buses.iter().zip(scans).enumerate() {
            let scan =
                scan.and_then(|it| if it.is_empty() { Err(scan::silence()) } else { Ok(it) });
            let absence = scan.as_ref().err().map_or(Cause::NoAnswer, |error| error.cause.clone());
            summary.dead_buses.extend(scan.as_ref().err().map(|it| (bus.name.clone(), it.clone())));
            let mut found = scan.unwrap_or_default();
            let row = |node| self.row(index, node, found.remove(&node), &absence);
            summary.rows.extend(NodeId::all().filter_map(row));
        }
        let force = self.force;
        on_each_bus(threads, &mut summary, move |it, rows| {
            steps::check_flashes(it, rows, false, force)
        });
        summary
    }

    fn row(
        &self,
        bus: usize,
        node: NodeId,
        found: Option<Module>,
        absence: &Cause,
    ) -> Option<EepromRow> {
        let listed = self.buses[bus].module(node);
        let mut row = EepromRow::new(bus, &self.buses[bus].name, node);
        let name = found.as_ref().and_then(Module::device_name);
        let listed_name =
            listed.map(|it| &*it.device).filter(|&it| it != SiteModule::UNKNOWN_DEVICE);
        row.device = name.or(listed_name).map(Into::into);
        row.label = listed.and_then(|it| it.label.clone());
        row.serial = match &found {
            Some(module) => scan::serial(module).map(serial_text),
            None => listed?.serial.clone(),
        };
        let is_other = |wanted| !row.device.as_ref().is_some_and(|own| same_device(own, wanted));
        if let Some(reason) = self.care.reason_against(node) {
            row.fate = Fate::LeftOut(reason);
        } else if listed.is_none() && self.only_listed {
            row.fate = Fate::LeftOut(Reason::Unlisted);
        } else if self.device.as_deref().is_some_and(is_other) {
            row.fate = Fate::LeftOut(if row.device.is_some() {
                Reason::OtherDevice
            } else {
                Reason::Nameless
            });
        } else if found.as_ref().is_none_or(|module| module.shared_node_id) {
            row.refuse(if found.is_some() { Cause::SharedNodeId } else { absence.clone() });
        } else if let (Some(listed), Some(name)) = (listed, name)
            && !listed.is_device(name)
        {
            row.refuse(Cause::WrongDevice {
                wanted: listed.device.clone(),
                found: Some(name.into()),
            });
        }
        row.found = found;
        Some(row)
    }
}

/// Starts the modules that a killed backup left in their bootloaders, and tells whether there were
/// any.
fn start_left_stopped(
    flasher: &mut Flasher,
    bus: &SiteBus,
    found: &Found,
    begun: &[Place],
) -> Result<bool, Error> {
    let is_left_stopped = |module: &&Module| {
        let serial = scan::serial(module).map(serial_text);
        let fits = |place: &Place| {
            // NIKHEF's old bootloaders all wait at the default node-ID.
            let is_displaced = module.node == NodeId::DEFAULT && !found.contains_key(&place.node);
            let is_another = serial.is_some() && place.serial.is_some() && serial != place.serial;
            place.bus == bus.name && (place.node == module.node || is_displaced) && !is_another
        };
        module.control == Control::Bootloader && begun.iter().any(fits)
    };
    let stopped: Vec<_> = found.values().filter(is_left_stopped).collect();
    for module in &stopped {
        // One that cannot start is found waiting again, and is saved as it is.
        if let Err(error @ Error { cause: Cause::Cancelled, .. }) = flasher.start(module.node) {
            return Err(error);
        }
    }
    Ok(!stopped.is_empty())
}
