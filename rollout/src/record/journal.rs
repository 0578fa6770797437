//! What has been done to each module. The format is released: see docs/record.md.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::entry::{Change, Entry};
use super::release::{Content, Failure, Release};
use super::store::Stored;
use crate::BusAddress;

#[derive(Debug, Default)]
pub(crate) struct Journal {
    header: Header,
    modules: Vec<Entry>,
    unsaved: Unsaved,
}

/// All of the journal but its modules.
#[derive(Debug, Default)]
pub(super) struct Header {
    pub releases: Vec<Release>,
    pub begun: String,
    pub buses: Vec<Bus>,
    /// By the last rollout.
    pub left_out: Vec<Omission>,
}

/// What has changed since the journal was last saved.
#[derive(Debug, Default)]
pub(super) struct Unsaved {
    pub header: bool,
    pub modules: BTreeSet<usize>,
}

/// A bus, as a record knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bus {
    pub name: String,
    pub bitrate: Option<u32>,
    /// From a site file. Without one, the name is the port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Omission {
    pub bus: String,
    /// `None` for the whole bus.
    pub node: Option<u8>,
    pub serial: Option<String>,
    pub reason: String,
}

/// The numbers are positions among the journal's modules or images.
pub(crate) enum Event {
    /// A module joins the journal, as its last.
    ModuleAdded(Box<Entry>),
    Module(usize, Change),
    /// An image joins the journal, as its last.
    ImageAdded(Release),
    ImageRead(usize, Content),
    ImageKept(usize, Stored),
    ImagePassed(usize),
    ImageFailed(usize, Failure),
    /// The user wants a failed image to be tried again.
    ImageRetried(usize),
    /// A rollback has begun.
    ImageWithdrawn(usize),
    /// A job uses this bus.
    BusUsed(Bus),
    LeftOut(Vec<Omission>),
}

impl Journal {
    pub(super) fn new(header: Header, modules: Vec<Entry>) -> Self {
        Self { header, modules, unsaved: Unsaved::default() }
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub fn modules(&self) -> &[Entry] {
        &self.modules
    }

    pub fn releases(&self) -> &[Release] {
        &self.header.releases
    }

    pub fn buses(&self) -> &[Bus] {
        &self.header.buses
    }

    /// The image that is meant for `entry`.
    pub fn release_of(&self, entry: &Entry) -> &Release {
        &self.header.releases[entry.release]
    }

    /// The only way to change a journal.
    ///
    /// | A module's change | `holds` | `result` | It is on the disk before |
    /// |---|---|---|---|
    /// | added | old | planned | |
    /// | `Begun` | unknown | begun | the module is stopped |
    /// | `EepromKept`, `FlashKept` | as it was | as it was | the flash is erased |
    /// | `BaselineKept` | as it was | as it was | a first module's flash is erased |
    /// | `Updated` | new | updated | |
    /// | `RolledBack` | old | rolled-back | |
    /// | `Failed`, untouched or restarted | as when the job began | failed | |
    /// | `Failed`, and taken back | old | failed | |
    /// | `Failed`, in any other state | unknown | failed | |
    /// | `FoundNew` | new | updated, or unchanged without a backup | |
    /// | `FoundOld` | old | rolled-back, or planned without a backup | |
    ///
    /// So whatever a kill loses, each module that may be stopped is `unknown` on the disk, and each
    /// that may be erased has its backups there. A later run finds the rest out again.
    ///
    /// | An image's event | `proven` | `failed` | The next rollout |
    /// |---|---|---|---|
    /// | `ImageAdded`, `ImageRetried` | no | no | tries it on a first module |
    /// | `ImagePassed` | yes | no | needs no first module |
    /// | `ImageFailed` | no | yes | refuses it |
    /// | `ImageWithdrawn` | no | as it was | tries it on a first module, unless it has failed |
    pub fn apply(&mut self, event: Event) {
        let Self { header: Header { releases, buses, left_out, .. }, modules, unsaved } = self;
        unsaved.header |= !matches!(event, Event::ModuleAdded(_) | Event::Module(..));
        match event {
            Event::ModuleAdded(entry) => {
                unsaved.modules.insert(modules.len());
                modules.push(*entry);
            }
            Event::Module(index, change) => {
                if let Change::BaselineKept(baseline) = &change {
                    for &address in baseline.rewritten.iter().flatten() {
                        unsaved.header |=
                            releases[modules[index].release].rewritten.insert(address);
                    }
                }
                unsaved.modules.insert(index);
                modules[index].change(change);
            }
            Event::ImageAdded(release) => releases.push(release),
            Event::ImageRead(index, content) => releases[index].content = content,
            Event::ImageKept(index, stored) => releases[index].image.stored = stored,
            Event::ImagePassed(index) => releases[index].proven = true,
            Event::ImageFailed(index, failure) => {
                releases[index].proven = false;
                releases[index].failed.get_or_insert(failure);
            }
            Event::ImageRetried(index) => releases[index].failed = None,
            Event::ImageWithdrawn(index) => releases[index].proven = false,
            Event::BusUsed(bus) => match buses.iter_mut().find(|known| known.name == bus.name) {
                Some(known) => *known = bus,
                None => buses.push(bus),
            },
            Event::LeftOut(omissions) => *left_out = omissions,
        }
    }

    /// Adds a module, and gives its position.
    pub fn add(&mut self, entry: Entry) -> usize {
        self.apply(Event::ModuleAdded(entry.into()));
        self.modules.len() - 1
    }

    pub fn change(&mut self, module: usize, change: Change) {
        self.apply(Event::Module(module, change));
    }

    pub(super) fn take_unsaved(&mut self) -> Unsaved {
        std::mem::take(&mut self.unsaved)
    }
}

impl Bus {
    pub fn at(address: &BusAddress) -> Self {
        Self { name: address.name.clone(), bitrate: address.bitrate, port: None }
    }

    pub fn of_site(bus: &crate::sites::SiteBus) -> Self {
        Self { name: bus.name.clone(), bitrate: bus.bitrate, port: Some(bus.port.clone()) }
    }

    pub fn port(&self) -> &str {
        self.port.as_ref().unwrap_or(&self.name)
    }

    pub fn address(&self) -> BusAddress {
        BusAddress { name: self.port().into(), bitrate: self.bitrate }
    }
}
