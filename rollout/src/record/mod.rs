//! The folder that holds a rollout: the image, the backups, the journal and the report.

mod journal;
mod report;
pub mod store;

use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use elmbflash_flasher::{Backup, Memory};
use elmbflash_images::Image;
use serde_json::Value;

use crate::Error;
use journal::StoredImage;
pub(crate) use journal::{Entry, Holds, Journal, Omission, Status};
use store::{Folder, sha256};

/// The name of the report in a record's folder.
pub const REPORT: &str = "report.md";
/// The name of the journal there.
pub const JOURNAL: &str = "journal.json";

/// Saving holds up the buses, so saves that can wait take at most one part in so many of the time.
const IDLE_SAVE_RATIO: u32 = 10;

/// Shared by the buses' threads.
pub(crate) struct Shared(Mutex<Record>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().expect("no thread panics")
    }
}

pub(crate) struct Record {
    pub journal: Journal,
    folder: Folder,
    /// The applications that have been read from the folder, with their SHA-256.
    loaded: Vec<(String, Arc<Image>)>,
    next_idle_save: Instant,
}

impl Record {
    /// The record of rolling `image` out to `device`, whether begun or not. Nothing is saved yet.
    pub fn of_rollout(
        path: &Path,
        image: &Image,
        device: &str,
        dry_run: bool,
    ) -> Result<Shared, Error> {
        let folder = if dry_run { Folder::for_reading(path) } else { Folder::for_writing(path) }?;
        let image = describe(image);
        let journal = match read_journal(&folder)? {
            Some(journal) => journal,
            None if folder.path(REPORT).exists() => {
                return Err(Error::Occupied(folder.path(REPORT)));
            }
            None => Journal {
                version: journal::VERSION,
                device: device.into(),
                image: image.clone(),
                proven: false,
                begun: now(),
                buses: Vec::new(),
                modules: Vec::new(),
                left_out: Vec::new(),
            },
        };
        let recorded = &journal.image;
        if (&recorded.stored.sha256, recorded.sealed) != (&image.stored.sha256, image.sealed) {
            return Err(Error::OtherJob(path.into(), "another image".into()));
        }
        if !elmbflash_images::same_device(&journal.device, device) {
            let job = format!("a rollout to \"{}\"", journal.device);
            return Err(Error::OtherJob(path.into(), job));
        }
        Ok(Self::share(folder, journal))
    }

    pub fn existing(path: &Path, dry_run: bool) -> Result<Shared, Error> {
        let no_record = || Error::NoRecord(path.into());
        if !path.join(JOURNAL).exists() {
            return Err(no_record());
        }
        let folder = if dry_run { Folder::for_reading(path) } else { Folder::for_writing(path) }?;
        let journal = read_journal(&folder)?.ok_or_else(no_record)?;
        Ok(Self::share(folder, journal))
    }

    fn share(folder: Folder, journal: Journal) -> Shared {
        let record = Self { journal, folder, loaded: Vec::new(), next_idle_save: Instant::now() };
        Shared(Mutex::new(record))
    }

    pub fn keep_image(&mut self, image: &Image) -> Result<(), Error> {
        self.journal.image.stored = self.folder.add("image", as_hex(image).as_bytes())?;
        Ok(())
    }

    /// Puts `backup` on the disk, and names it in the entry. The journal is not saved.
    pub fn keep_backup(&mut self, entry: usize, backup: &Backup) -> Result<(), Error> {
        let content = backup.to_hex();
        let Journal { modules, buses, .. } = &mut self.journal;
        let entry = &mut modules[entry];
        // Names are made of numbers alone, never of a module's text.
        if backup.memory == Memory::Eeprom {
            let bus = buses.iter().take_while(|bus| bus.name != entry.bus).count() + 1;
            let stem = format!("eeprom-bus{bus}-node{}", entry.node);
            let stored = self.folder.add(&stem, content.as_bytes())?;
            match entry.eeprom.iter_mut().find(|it| it.sha256 == stored.sha256) {
                Some(same) => *same = stored,
                None => entry.eeprom.push(stored),
            }
            return Ok(());
        }
        let stem = format!("flash-{}", &sha256(content.as_bytes())[..8]);
        let copy = StoredImage {
            stored: self.folder.add(&stem, content.as_bytes())?,
            sealed: backup.trailer.is_some(),
            whole: backup.application().is_some(),
        };
        // A damaged file gives way to the new one with its content.
        match entry.flash.iter_mut().find(|it| it.stored.sha256 == copy.stored.sha256) {
            Some(same) => *same = copy,
            None => entry.flash.push(copy),
        }
        Ok(())
    }

    /// What the entry's module held before its first erase, if that was a whole application.
    pub fn old_application(&mut self, entry: usize) -> Result<Option<Arc<Image>>, Error> {
        let first = self.journal.modules[entry].flash.first().filter(|copy| copy.whole).cloned();
        first.map(|copy| self.load(&copy)).transpose()
    }

    /// The applications that the backups hold, each once.
    pub fn applications(&mut self) -> Vec<Arc<Image>> {
        let mut copies: Vec<StoredImage> = Vec::new();
        for copy in self.journal.modules.iter().flat_map(|entry| &entry.flash) {
            if copy.whole && !copies.contains(copy) {
                copies.push(copy.clone());
            }
        }
        copies.iter().filter_map(|copy| self.load(copy).ok()).collect()
    }

    fn load(&mut self, copy: &StoredImage) -> Result<Arc<Image>, Error> {
        let stored = &copy.stored;
        if let Some((_, image)) = self.loaded.iter().find(|(hash, _)| *hash == stored.sha256) {
            return Ok(image.clone());
        }
        let image = Image::parse(&stored.file, &self.folder.fetch(stored)?)
            .map_err(|error| Error::Damaged(self.folder.path(&stored.file), error.to_string()))?;
        let image = Arc::new(if copy.sealed { image } else { image.without_crc() });
        self.loaded.push((stored.sha256.clone(), image.clone()));
        Ok(image)
    }

    /// Returns once the journal is on the disk.
    pub fn save(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        let mut content = serde_json::to_vec_pretty(&self.journal).expect("only text and numbers");
        content.push(b'\n');
        self.folder.replace(JOURNAL, &content)?;
        let took: Duration = began.elapsed();
        self.next_idle_save = Instant::now() + took * IDLE_SAVE_RATIO;
        Ok(())
    }

    /// For news that a later run can find out again. The next [`save`](Self::save) tells of a failure.
    pub fn save_if_idle(&mut self) {
        if Instant::now() >= self.next_idle_save {
            let _ = self.save();
        }
    }

    pub fn save_with_report(&mut self) -> Result<(), Error> {
        self.save()?;
        self.folder.replace(REPORT, report::markdown(&self.journal).as_bytes())
    }
}

/// The same text for the same program, whatever file it came from.
fn as_hex(image: &Image) -> String {
    Image::from_flash(image.bytes()).to_hex()
}

fn describe(image: &Image) -> StoredImage {
    let stored = store::Stored { file: String::new(), sha256: sha256(as_hex(image).as_bytes()) };
    StoredImage { stored, sealed: gets_crc(image), whole: true }
}

pub(crate) fn gets_crc(image: &Image) -> bool {
    let mut seals = elmbflash_protocol::Chip::ALL.into_iter().filter_map(|it| image.seal(it).ok());
    seals.any(|sealed| sealed.has_crc())
}

fn read_journal(folder: &Folder) -> Result<Option<Journal>, Error> {
    let path = folder.path(JOURNAL);
    let damaged = |reason: String| Error::Damaged(path.clone(), reason);
    let content = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        content => content.map_err(|error| damaged(error.to_string()))?,
    };
    let document: Value = serde_json::from_slice(&content).map_err(|it| damaged(it.to_string()))?;
    match document["version"].as_u64() {
        Some(version) if version > journal::VERSION.into() => Err(Error::Newer(path, version)),
        _ => serde_json::from_value(document).map(Some).map_err(|it| damaged(it.to_string())),
    }
}

fn now() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string()
}
