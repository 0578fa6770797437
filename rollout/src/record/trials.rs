//! A record in the folder of `flash --trial`.
//!
//! Other commands may use that folder at the same time, so it has no lock and no `journal.json`.
//! Each module that may be erased and is not finished has its entry in a small file of its own, named
//! after its node-ID and its serial number. The file goes when the module is finished.

use std::path::Path;

use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::backups::of_given;
use super::entry::Entry;
use super::journal::{Event, Journal, Unsaved};
use super::release::Release;
use super::store::{Draft, Folder, sha256};
use super::{Kind, Record, format, lock};
use crate::Error;

impl Record {
    /// Fails unless the folder can be written to. The user has the application `given` already.
    pub fn of_trials(path: &Path, image: &Image, given: Option<&Image>) -> Result<Self, Error> {
        Draft::new(&path.join("old-application.hex"), b"").map_err(Error::writing(path))?;
        let kind = Kind::Trials(given.cloned().map(Box::new));
        let record = Self::new(path, kind, Folder::unlocked(path), Journal::default(), 0);
        record.journal().apply(Event::ImageAdded(Release::new(image, "")));
        Ok(record)
    }

    /// The entry that an earlier trial of this module has left.
    pub fn unfinished_trial(
        &self,
        bus: &str,
        node: NodeId,
        serial: Option<&str>,
    ) -> Result<Option<Entry>, Error> {
        let (folder, name) = (&lock(&self.disk).folder, file_name(bus, node, serial));
        let Some(value) = format::read_json(folder, &name)? else { return Ok(None) };
        let entry =
            format::entry(0, &value, 1).map_err(|it| Error::Damaged(folder.path(&name), it))?;
        let mut applications = lock(&self.applications);
        if let Kind::Trials(Some(given)) = &self.kind {
            applications.enter(&of_given(given), None, || Ok(Image::clone(given)));
        }
        if entry.flash.iter().all(|copy| !copy.stored.file.is_empty()) {
            applications.load(folder, &entry);
        }
        Ok(Some(entry))
    }
}

/// A module without a serial number is known by its bus.
fn file_name(bus: &str, node: NodeId, serial: Option<&str>) -> String {
    format!(".trial-node{node}-{}.json", &sha256(serial.unwrap_or(bus).as_bytes())[..8])
}

/// Each file to write or to remove. After a failed save, that is every module's.
pub(super) fn files(
    journal: &Journal,
    unsaved: &Unsaved,
    is_in_step: bool,
) -> Vec<(String, Option<String>)> {
    let file = |(_, entry): (usize, &Entry)| {
        let content = || serde_json::to_string_pretty(entry).expect("only text and numbers");
        let name = file_name(&entry.bus, entry.node, entry.eeprom_serial.as_deref());
        (name, entry.is_unfinished().then(content))
    };
    let modules = journal.modules().iter().enumerate().filter(|(_, entry)| entry.may_be_erased());
    modules.filter(|(index, _)| !is_in_step || unsaved.modules.contains(index)).map(file).collect()
}

pub(super) fn write(folder: &Folder, files: Vec<(String, Option<String>)>) -> Result<(), Error> {
    files.iter().try_for_each(|(name, content)| match content {
        Some(content) => folder.replace(name, content.as_bytes()),
        None => folder.remove(name),
    })
}
