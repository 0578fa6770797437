//! Storing a record's backups, and reading them back checked.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use elmbflash_flasher::{Backup, Memory};
use elmbflash_images::{Image, parse_eeprom};
use elmbflash_protocol::crc32;

use super::entry::{Change, Entry, StoredImage};
use super::release::as_hex;
use super::store::{Folder, Stored, sha256};
use super::{Kind, Record, lock};
use crate::{Error, Firmware};

/// The flasher compares each module with all the likely applications, so their number is bounded.
const MOST_LIKELY: usize = 16;

/// The old applications, in memory, so that a bus's thread never reads one from the disk.
#[derive(Default)]
pub(super) struct Applications {
    by_hash: HashMap<String, Result<Arc<Image>, Error>>,
    in_order: Vec<Arc<Image>>,
    by_crc: HashMap<u16, Arc<Image>>,
    /// Those that were read whole, by version and CRC.
    by_firmware: HashMap<(String, u16), Arc<Image>>,
}

impl Applications {
    pub fn load(&mut self, folder: &Folder, entry: &Entry) {
        for (index, copy) in entry.flash.iter().enumerate().filter(|(_, copy)| copy.whole) {
            let firmware = (index == 0).then_some(&entry.before);
            self.enter(copy, firmware, || load(folder, copy));
        }
    }

    /// Any good file serves all the copies that have its content.
    pub fn enter(
        &mut self,
        copy: &StoredImage,
        firmware: Option<&Firmware>,
        read: impl FnOnce() -> Result<Image, Error>,
    ) {
        let hash = &copy.stored.sha256;
        if !matches!(self.by_hash.get(hash), Some(Ok(_))) {
            let image = read().map(Arc::new);
            self.in_order.extend(image.iter().cloned());
            self.by_hash.insert(hash.clone(), image);
        }
        let (Some(firmware), Ok(image), false) = (firmware, &self.by_hash[hash], copy.shared)
        else {
            return;
        };
        self.by_crc.extend(firmware.crc.map(|crc| (crc, image.clone())));
        self.by_firmware.extend(key_of(firmware).map(|key| (key, image.clone())));
    }
}

fn key_of(firmware: &Firmware) -> Option<(String, u16)> {
    firmware.version.clone().zip(firmware.crc)
}

pub(super) fn load(folder: &Folder, copy: &StoredImage) -> Result<Image, Error> {
    let stored = &copy.stored;
    let image = Image::parse(&stored.file, &folder.fetch(stored)?)
        .map_err(|error| Error::Damaged(folder.path(&stored.file), error.to_string()))?;
    Ok(if copy.sealed { image } else { image.without_crc() })
}

/// How the journal names the old application that the user has given. It has no file in the folder.
pub(super) fn of_given(image: &Image) -> StoredImage {
    let stored = Stored { file: String::new(), sha256: sha256(as_hex(image).as_bytes()) };
    StoredImage { stored, sealed: true, whole: true, shared: false }
}

impl Record {
    /// Puts `backup` on the disk, and names it in the entry. The journal is not saved. File names are
    /// made of numbers alone, never of a module's text.
    pub fn keep_backup(&self, entry: usize, backup: &Backup) -> Result<Stored, Error> {
        match backup.memory {
            Memory::Eeprom => self.keep_eeprom(entry, backup),
            Memory::Flash => self.keep_flash(entry, backup),
        }
    }

    fn keep_eeprom(&self, entry: usize, backup: &Backup) -> Result<Stored, Error> {
        let journal = self.journal();
        let Entry { bus, node, .. } = &journal.modules()[entry];
        let stem = match self.kind {
            Kind::Rollout => {
                let number = journal.buses().iter().take_while(|it| it.name != *bus).count() + 1;
                format!("eeprom-bus{number}-node{node}")
            }
            Kind::Trials(_) => format!("old-eeprom-node{node}"),
        };
        drop(journal);
        let content = backup.to_hex();
        let stored = lock(&self.disk).folder.add(&stem, content.as_bytes())?;
        self.journal().change(entry, Change::EepromKept(stored.clone()));
        Ok(stored)
    }

    fn keep_flash(&self, entry: usize, backup: &Backup) -> Result<Stored, Error> {
        let (content, application) = (backup.to_hex(), backup.application());
        let store = |stem: String| {
            Ok::<_, Error>(StoredImage {
                stored: lock(&self.disk).folder.add(&stem, content.as_bytes())?,
                sealed: backup.trailer.is_some(),
                whole: application.is_some(),
                shared: backup.shared,
            })
        };
        let seal = |image: &Image| image.seal(backup.chip).ok();
        let is_same =
            |given| application.as_ref().and_then(seal).is_some_and(|it| Some(it) == seal(given));
        let copy = match &self.kind {
            Kind::Rollout => store(format!("flash-{}", &sha256(content.as_bytes())[..8]))?,
            Kind::Trials(_) if backup.bytes.is_empty() => StoredImage::default(),
            Kind::Trials(Some(given)) if is_same(given) => of_given(given),
            Kind::Trials(_) => {
                store(format!("old-application-{:08x}", crc32(&backup.to_binary())))?
            }
        };
        let mut journal = self.journal();
        let firmware = journal.modules()[entry].last_before().clone();
        journal.change(entry, Change::FlashKept(copy.clone()));
        drop(journal);
        if let Some(application) = application {
            lock(&self.applications).enter(&copy, Some(&firmware), || Ok(application));
        }
        Ok(copy.stored)
    }

    /// What the entry's module held before its first erase, if that was a whole application.
    pub fn old_application(&self, entry: &Entry) -> Result<Option<Arc<Image>>, Error> {
        let first = entry.flash.first().filter(|copy| copy.whole);
        first.and_then(|copy| self.application(&copy.stored)).transpose()
    }

    pub fn application(&self, stored: &Stored) -> Option<Result<Arc<Image>, Error>> {
        lock(&self.applications).by_hash.get(&stored.sha256).cloned()
    }

    /// Why each flash backup that cannot be used cannot, by its SHA-256.
    pub fn damage(&self) -> HashMap<String, Error> {
        let applications = lock(&self.applications);
        let all = applications.by_hash.iter();
        all.filter_map(|(hash, image)| Some((hash.clone(), image.clone().err()?))).collect()
    }

    /// The applications that were backed up last.
    pub fn likely_applications(&self) -> Vec<Arc<Image>> {
        lock(&self.applications).in_order.iter().rev().take(MOST_LIKELY).cloned().collect()
    }

    pub fn application_with_crc(&self, crc: u16) -> Option<Arc<Image>> {
        lock(&self.applications).by_crc.get(&crc).cloned()
    }

    /// A whole copy from a module that gave this version and CRC.
    pub fn application_like(&self, firmware: &Firmware) -> Option<Arc<Image>> {
        lock(&self.applications).by_firmware.get(&key_of(firmware)?).cloned()
    }

    pub fn eeprom(&self, stored: &Stored) -> Result<Vec<u8>, Error> {
        let content = lock(&self.disk).folder.fetch(stored)?;
        parse_eeprom(&stored.file, &content)
            .map_err(|error| Error::Damaged(self.path.join(&stored.file), error.to_string()))
    }

    /// `None` for a copy that has no file.
    pub fn path_of(&self, stored: &Stored) -> Option<PathBuf> {
        (!stored.file.is_empty()).then(|| self.path.join(&stored.file))
    }
}
