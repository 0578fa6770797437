//! Finds the modules on every bus, and which of the journal's entries each one is.

use std::time::Duration;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Cause, Control, Error, Flasher, Module, StoredCrc};
use elmbflash_protocol::NodeId;

use crate::buses::BusThreads;
use crate::record::{Entry, Journal};
use crate::{BusAddress, Care};

/// A bootloader's window, and an application's start.
const POWER_UP_TIME: Duration = Duration::from_secs(6);

pub(crate) struct Sighting {
    pub bus: usize,
    pub module: Module,
    pub entry: Option<usize>,
}

pub(crate) struct Survey {
    pub sightings: Vec<Sighting>,
    /// For each bus, why it could not be surveyed.
    pub failures: Vec<Option<Error>>,
    /// For each entry, the bus where it is to be expected.
    homes: Vec<Option<usize>>,
}

impl Survey {
    /// A module is taken for an entry's at another place only if it `may_have_moved`.
    pub fn take(
        crew: &BusThreads<'_>,
        buses: &[BusAddress],
        care: &Care,
        journal: &Journal,
        may_have_moved: impl Fn(&Module) -> bool,
    ) -> Self {
        // An unfinished module in its window may be about to start an image that hangs.
        let may_wait = journal.proven || !journal.modules.iter().any(Entry::is_unfinished);
        let scans = crew.on_each((0..buses.len()).map(|bus| {
            let care = care.clone();
            (bus, move |flasher: &mut Flasher| scan(flasher, &care, may_wait))
        }));
        let (mut sightings, mut failures) = (Vec::new(), Vec::new());
        for (bus, scan) in scans.into_iter().enumerate() {
            failures.push(scan.as_ref().err().cloned());
            let modules = scan.into_iter().flatten();
            sightings.extend(modules.map(|module| Sighting { bus, module, entry: None }));
        }
        let mut survey = Self { sightings, failures, homes: homes(&journal.modules, buses) };
        survey.identify(&journal.modules, buses, may_have_moved);
        survey
    }

    /// By place first, since nothing keeps two modules from having one serial number.
    fn identify(
        &mut self,
        entries: &[Entry],
        buses: &[BusAddress],
        may_have_moved: impl Fn(&Module) -> bool,
    ) {
        self.pair(entries, |survey, Sighting { bus, module, .. }, index| {
            let entry = &entries[index];
            (survey.homes[index], entry.node) == (Some(*bus), module.node)
                && entry.check_serial(module.serial).is_ok()
                && (entry.bus == buses[*bus].name || may_have_moved(module))
        });
        self.pair(entries, |_, Sighting { module, .. }, index| {
            may_have_moved(module) && module.serial.is_some_and(|it| entries[index].has_serial(it))
        });
        // NIKHEF's old bootloaders all wait at one node-ID, and give the serial number only once
        // they are held. It is checked then.
        self.pair(entries, |survey, Sighting { bus, module, .. }, index| {
            let entry = &entries[index];
            (module.control, module.serial, module.node)
                == (Control::Bootloader, None, NodeId::DEFAULT)
                && entry.is_unfinished()
                && entry.any_serial().is_some()
                && survey.homes[index] == Some(*bus)
                && survey.at(*bus, entry.node).is_none()
        });
    }

    /// Gives each module without an entry the free one that `fits`. Of several that do, it takes
    /// none, unless they are of one place: a module that was replaced and came back has two.
    fn pair(&mut self, entries: &[Entry], fits: impl Fn(&Self, &Sighting, usize) -> bool) {
        for at in 0..self.sightings.len() {
            let sighting = &self.sightings[at];
            let mut fitting = (0..entries.len())
                .filter(|_| sighting.entry.is_none())
                .filter(|&index| fits(self, sighting, index) && !self.has_found(index));
            let place = |index: usize| (&entries[index].bus, entries[index].node);
            if let Some(first) = fitting.next()
                && fitting.all(|other| place(other) == place(first))
            {
                self.sightings[at].entry = Some(first);
            }
        }
    }

    /// Why the bus counts as dead, if it does.
    pub fn verdict(&self, bus: usize) -> Option<Error> {
        let help = "check the modules' power, the bit rate, the cable and its terminators";
        let is_empty = self.sightings.iter().all(|sighting| sighting.bus != bus);
        let silence = || Cause::Bus(BusError::new("no module answers", help)).into();
        self.failures[bus].clone().or_else(|| is_empty.then(silence))
    }

    pub fn has_found(&self, entry: usize) -> bool {
        self.sightings.iter().any(|sighting| sighting.entry == Some(entry))
    }

    pub fn home(&self, entry: usize) -> Option<usize> {
        self.homes[entry]
    }

    pub fn at(&self, bus: usize, node: NodeId) -> Option<&Sighting> {
        self.sightings.iter().find(|it| (it.bus, it.module.node) == (bus, node))
    }
}

/// A recorded bus is the one of its name. Ports get new names, so if as many are unaccounted for on
/// both sides, they go together in order.
fn homes(entries: &[Entry], buses: &[BusAddress]) -> Vec<Option<usize>> {
    let named = |name: &str| buses.iter().position(|bus| bus.name == name);
    let mut lost: Vec<&str> = Vec::new();
    for Entry { bus, .. } in entries {
        if named(bus).is_none() && !lost.contains(&bus.as_str()) {
            lost.push(bus);
        }
    }
    let is_new = |&bus: &usize| entries.iter().all(|entry| entry.bus != buses[bus].name);
    let new: Vec<usize> = (0..buses.len()).filter(is_new).collect();
    let renamed = |name: &str| {
        lost.iter().position(|&it| it == name).filter(|_| lost.len() == new.len()).map(|at| new[at])
    };
    entries.iter().map(|entry| named(&entry.bus).or_else(|| renamed(&entry.bus))).collect()
}

fn scan(flasher: &mut Flasher, care: &Care, may_wait: bool) -> Result<Vec<Module>, Error> {
    let mut nodes: Vec<_> = NodeId::all().collect();
    let mut modules = match flasher.scan(&nodes) {
        // A neighbour would misread a request to some node-ID, which need not be a chosen one.
        Err(Error { cause: Cause::IdentifierInUse { .. }, .. }) => {
            nodes.retain(|&node| care.chooses(node));
            flasher.scan(&nodes)?.modules
        }
        survey => survey?.modules,
    };
    let may_be_starting = |module: &Module| {
        module.control == Control::Bootloader
            && module.stored_crc != StoredCrc::HalfWritten
            && care.chooses(module.node)
    };
    if may_wait && modules.iter().any(may_be_starting) {
        flasher.listen(POWER_UP_TIME)?;
        modules = flasher.scan(&nodes)?.modules;
    }
    Ok(modules)
}
