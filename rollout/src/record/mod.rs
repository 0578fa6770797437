//! The folder that holds a rollout: the images, the backups, the journal and the reports.

mod backups;
mod baseline;
mod entry;
mod format;
mod journal;
mod release;
mod report;
mod saved;
pub mod store;
#[cfg(test)]
mod tests;
mod trials;

use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::time::SystemTime;

use elmbflash_images::{Image, same_device};

use crate::Error;
use backups::Applications;
pub(crate) use baseline::StoredBaseline;
pub(crate) use entry::{Change, Entry, Holds, Status, StoredImage};
use journal::Header;
pub(crate) use journal::{Bus, Event, Journal, Omission};
use release::Content;
pub(crate) use release::{Excuse, Failure, Release};
pub use saved::check_backup;
pub(crate) use saved::saved_modules;
use store::Folder;

/// The name of the report in a record's folder.
pub const REPORT: &str = "report.md";
/// The name of the HTML report there.
pub const HTML_REPORT: &str = "report.html";
/// The name of the journal there.
pub const JOURNAL: &str = "journal.json";
/// The name of the journal's log there. Only a large job that has not ended has one.
pub const LOG: &str = "journal.log";

/// The buses' threads share it. The journal's lock never covers a disk access, so a module on trial
/// is not held up by another bus's backup. Whoever needs two locks takes `disk` first.
pub(crate) struct Record {
    path: PathBuf,
    kind: Kind,
    journal: Mutex<Journal>,
    applications: Mutex<Applications>,
    disk: Mutex<Disk>,
}

enum Kind {
    Rollout,
    /// The folder of `flash --trial`. The user has this old application on the disk already.
    Trials(Option<Box<Image>>),
}

struct Disk {
    folder: Folder,
    /// Of `journal.json`.
    revision: u64,
    /// The log may be appended to: this process has written `journal.json`, and no write has failed.
    is_in_step: bool,
}

impl Record {
    /// The record of rolling each image out to its device, whether begun or not, and the position of
    /// each in the journal. Nothing is saved yet.
    pub fn of_rollout(
        path: &Path,
        images: &[(Image, String)],
        dry_run: bool,
    ) -> Result<(Self, Vec<usize>), Error> {
        let folder = if dry_run { Folder::for_reading(path) } else { Folder::for_writing(path) }?;
        let (mut journal, revision) = match format::read(&folder)? {
            Some(found) => found,
            None => {
                let mut reports = [REPORT, HTML_REPORT].map(|name| path.join(name)).into_iter();
                if let Some(report) = reports.find(|report| report.exists()) {
                    return Err(Error::Occupied(report));
                }
                (Journal::new(Header { begun: now(), ..Header::default() }, Vec::new()), 0)
            }
        };
        let wanted = images.iter().map(|(image, device)| Release::new(image, device)).collect();
        let positions =
            enter_images(&mut journal, wanted).map_err(|job| Error::OtherJob(path.into(), job))?;
        Ok((Self::new(path, Kind::Rollout, folder, journal, revision), positions))
    }

    pub fn existing(path: &Path, dry_run: bool) -> Result<Self, Error> {
        let no_record = || Error::NoRecord(path.into());
        if !path.join(JOURNAL).exists() {
            return Err(no_record());
        }
        let folder = if dry_run { Folder::for_reading(path) } else { Folder::for_writing(path) }?;
        let (journal, revision) = format::read(&folder)?.ok_or_else(no_record)?;
        Ok(Self::new(path, Kind::Rollout, folder, journal, revision))
    }

    fn new(path: &Path, kind: Kind, folder: Folder, mut journal: Journal, revision: u64) -> Self {
        for (index, release) in journal.releases().to_vec().iter().enumerate() {
            // A rollback needs the images only to recognise them, so it can do without one.
            if release.content.crcs.is_empty()
                && let Ok(image) = backups::load(&folder, &release.image)
            {
                journal.apply(Event::ImageRead(index, Content::of(&image)));
            }
        }
        let mut applications = Applications::default();
        journal.modules().iter().for_each(|entry| applications.load(&folder, entry));
        Self {
            path: path.into(),
            kind,
            journal: journal.into(),
            applications: applications.into(),
            disk: Disk { folder, revision, is_in_step: false }.into(),
        }
    }

    pub fn journal(&self) -> MutexGuard<'_, Journal> {
        lock(&self.journal)
    }

    pub fn keep_image(&self, release: usize, image: &Image) -> Result<(), Error> {
        let stored = lock(&self.disk).folder.add("image", release::as_hex(image).as_bytes())?;
        self.journal().apply(Event::ImageKept(release, stored));
        Ok(())
    }

    /// Returns once every change so far is on the disk.
    pub fn save(&self) -> Result<(), Error> {
        let mut disk = lock(&self.disk);
        let mut journal = self.journal();
        let unsaved = journal.take_unsaved();
        let saved = if matches!(self.kind, Kind::Trials(_)) {
            let files = trials::files(&journal, &unsaved, disk.is_in_step);
            drop(journal);
            trials::write(&disk.folder, files)
        } else if disk.is_in_step && !unsaved.header && unsaved.modules.is_empty() {
            Ok(())
        } else if disk.is_in_step && !unsaved.header && journal.modules().len() > format::SMALL {
            let line = |&index: &usize| format::log_line(&journal, disk.revision, index);
            let lines: String = unsaved.modules.iter().map(line).collect();
            drop(journal);
            disk.folder.append(LOG, lines.as_bytes())
        } else {
            disk.revision += 1;
            let content = format::whole(&journal, disk.revision);
            drop(journal);
            disk.folder.replace(JOURNAL, &content).and_then(|()| disk.folder.remove(LOG))
        };
        disk.is_in_step = saved.is_ok();
        saved
    }

    /// As [`save`](Self::save), and leaves no log.
    pub fn save_whole(&self) -> Result<(), Error> {
        lock(&self.disk).is_in_step = false;
        self.save()
    }

    /// Whether it costs little to write the report after each batch.
    pub fn is_small(&self) -> bool {
        self.journal().modules().len() <= format::SMALL
    }

    pub fn write_report(&self) -> Result<(), Error> {
        let report = report::markdown(&self.journal());
        lock(&self.disk).folder.replace(REPORT, report.as_bytes())
    }

    pub fn write_html_report(&self, page: &str) -> Result<(), Error> {
        lock(&self.disk).folder.replace(HTML_REPORT, page.as_bytes())
    }
}

/// Finds or adds each image. A record may gain images, but none may take another's place: the error
/// then describes the record's own job.
fn enter_images(journal: &mut Journal, wanted: Vec<Release>) -> Result<Vec<usize>, String> {
    let is_same = |one: &Release, other: &Release| {
        one.has_same_image(other) && same_device(&one.device, &other.device)
    };
    let recorded = journal.releases();
    let added = wanted.iter().find(|new| !recorded.iter().any(|old| is_same(old, new)));
    let dropped = recorded.iter().find(|old| !wanted.iter().any(|new| is_same(old, new)));
    match (added, dropped) {
        (Some(new), Some(old)) if new.has_same_image(old) => {
            return Err(format!("a rollout to \"{}\"", old.device));
        }
        (Some(_), Some(_)) => return Err("another image".into()),
        _ => {}
    }
    let enter = |new: Release| {
        let known = journal.releases().iter().position(|old| is_same(old, &new));
        let position = known.unwrap_or(journal.releases().len());
        journal.apply(match known {
            Some(index) => Event::ImageRead(index, new.content),
            None => Event::ImageAdded(new),
        });
        position
    };
    Ok(wanted.into_iter().map(enter).collect())
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread panics")
}

pub(crate) fn now() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string()
}
