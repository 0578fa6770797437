//! A record's backups, as `restore` needs them.

use std::fs;
use std::path::Path;

use elmbflash_protocol::NodeId;

use super::store::{Folder, Stored};
use super::{Entry, JOURNAL, format};
use crate::{BusAddress, Error};

/// A module of a record.
pub(crate) struct SavedModule {
    /// Its bus's name.
    pub bus: String,
    pub address: BusAddress,
    pub node: NodeId,
    pub device: String,
    pub serial: Option<String>,
    /// The checked content of its first EEPROM backup, which is a HEX file.
    pub eeprom: Option<Result<Vec<u8>, Error>>,
    pub eeprom_file: Option<String>,
}

pub(crate) fn saved_modules(path: &Path) -> Result<Vec<SavedModule>, Error> {
    let folder = Folder::for_reading(path)?;
    let (journal, _) = format::read(&folder)?.ok_or_else(|| Error::NoRecord(path.into()))?;
    let saved = |entry: &Entry| {
        let bus = journal.buses().iter().find(|bus| bus.name == entry.bus);
        let unnamed = || BusAddress { name: entry.bus.clone(), bitrate: None };
        SavedModule {
            bus: entry.bus.clone(),
            address: bus.map_or_else(unnamed, |bus| bus.address()),
            node: entry.node,
            device: journal.release_of(entry).device.clone(),
            serial: entry.any_serial().cloned(),
            eeprom: entry.eeprom.first().map(|stored| folder.fetch(stored)),
            eeprom_file: entry.eeprom.first().map(|stored| stored.file.clone()),
        }
    };
    Ok(journal.modules().iter().map(saved).collect())
}

/// Fails if `file` is a backup in a record, and has changed since it was saved. Any other file
/// passes, and so does a backup whose journal cannot be read, since nothing else can restore it then.
pub fn check_backup(file: &Path) -> Result<(), Error> {
    let Ok(file) = fs::canonicalize(file) else { return Ok(()) };
    let Some(path) = file.parent().filter(|path| path.join(JOURNAL).is_file()) else {
        return Ok(());
    };
    let folder = Folder::unlocked(path);
    let Ok(Some((journal, _))) = format::read(&folder) else { return Ok(()) };
    let mut backups = journal
        .modules()
        .iter()
        .flat_map(|entry| entry.eeprom.iter().chain(entry.flash.iter().map(|copy| &copy.stored)));
    let is_this = |stored: &&Stored| file.file_name() == Some(stored.file.as_ref());
    backups.find(is_this).map_or(Ok(()), |stored| folder.fetch(stored).map(drop))
}
