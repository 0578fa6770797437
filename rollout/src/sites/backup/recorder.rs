//! Stores a backup's copies, and keeps its index true: the index names a file only once that is on
//! the disk, and names a module as begun before it is stopped.

use std::collections::HashMap;
use std::path::Path;
use std::time::Instant;

use elmbflash_flasher::{Backup, Cause, EepromChanges, Memory, ModuleState, StoredCrc};
use elmbflash_images::parse_eeprom;
use elmbflash_protocol::NodeId;

use crate::record::store::{Folder, Stored, sha256};
use crate::sites::index::{Index, Indexed, IndexedBus, Omission, Place};
use crate::sites::{EepromRow, EepromSummary, SiteBus};
use crate::{Error, Fate};

/// Writing the whole index after each module would make the work grow with the square of the site.
/// So it waits this many times as long as its last write took.
const WRITE_SPACING: u32 = 20;

pub(super) struct Recorder {
    folder: Folder,
    index: Index,
    /// Where each bus and node-ID is in `index.modules`.
    entries: HashMap<(String, NodeId), usize>,
    next_write: Instant,
}

impl Recorder {
    /// Proves that the folder can be written.
    pub fn open(path: &Path, buses: &[SiteBus]) -> Result<Self, Error> {
        let folder = Folder::for_writing(path)?;
        let mut index = Index::read(&folder)?.unwrap_or_default();
        for SiteBus { name, port, bitrate, .. } in buses {
            let bus = IndexedBus { name: name.clone(), port: port.clone(), bitrate: *bitrate };
            match index.buses.iter_mut().find(|known| known.name == bus.name) {
                Some(known) => *known = bus,
                None => index.buses.push(bus),
            }
        }
        let places = index.modules.iter().map(|it| (it.place.bus.clone(), it.place.node));
        let entries = places.zip(0..).collect();
        let mut recorder = Self { folder, index, entries, next_write: Instant::now() };
        recorder.write()?;
        Ok(recorder)
    }

    /// A module that was found in its bootloader is not ours to start.
    pub fn begin(&mut self, summary: &EepromSummary) -> Result<(), Error> {
        let begun = summary.planned().filter(|row| !row.waits_in_bootloader());
        self.index.begun.extend(begun.map(place));
        self.write()
    }

    pub fn keep(&mut self, row: &mut EepromRow, copy: &Backup) -> Result<(), Cause> {
        let kept = match copy.memory {
            Memory::Eeprom => self.keep_eeprom(row, copy),
            Memory::Flash => self.keep_flash(row, copy),
        };
        kept.map_err(|error| Cause::NotSaved(error.to_string()))?;
        if Instant::now() >= self.next_write {
            // `finish` writes it again, and reports a failure.
            let _ = self.write();
        }
        Ok(())
    }

    fn keep_eeprom(&mut self, row: &mut EepromRow, copy: &Backup) -> Result<(), Error> {
        let bus = self.index.buses.iter().take_while(|bus| bus.name != row.bus).count() + 1;
        let stem = format!("eeprom-bus{bus}-node{}", row.node);
        let eeprom = self.folder.add(&stem, copy.to_hex().as_bytes())?;
        row.eeprom = Some(self.folder.path(&eeprom.file));
        let found = row.found.as_ref();
        let entry = Indexed {
            place: place(row),
            device: row.device.clone(),
            label: row.label.clone(),
            version: found.and_then(|it| it.application_version()).map(Into::into),
            crc: if let Some(StoredCrc::Value(crc)) = found.map(|it| it.stored_crc) {
                Some(crc)
            } else {
                None
            },
            eeprom,
            flash: None,
        };
        let count = self.index.modules.len();
        let at = *self.entries.entry((row.bus.clone(), row.node)).or_insert(count);
        if at == count {
            self.index.modules.push(entry);
            return Ok(());
        }
        let earlier = std::mem::replace(&mut self.index.modules[at], entry);
        row.note = self.grave_changes(&earlier.eeprom, copy);
        let latest = &mut self.index.modules[at];
        if earlier.eeprom != latest.eeprom {
            self.index.earlier.push(earlier.eeprom);
        }
        if earlier.crc.is_some() && (&earlier.place, earlier.crc) == (&latest.place, latest.crc) {
            latest.flash = earlier.flash;
        } else {
            self.index.earlier.extend(earlier.flash);
        }
        Ok(())
    }

    /// A backup that supersedes a good calibration with a lost one must not do so silently.
    fn grave_changes(&self, earlier: &Stored, copy: &Backup) -> Option<String> {
        let bytes = parse_eeprom(&earlier.file, &self.folder.fetch(earlier).ok()?).ok()?;
        let changes = EepromChanges::between(&bytes, &copy.bytes).beyond(&Default::default());
        changes
            .is_grave()
            .then(|| format!("it differs from {}, which is kept, in {changes}", earlier.file))
    }

    /// Modules that hold the same flash share a file.
    fn keep_flash(&mut self, row: &mut EepromRow, copy: &Backup) -> Result<(), Error> {
        let content = copy.to_hex().into_bytes();
        let flash = self.folder.add(&format!("flash-{}", &sha256(&content)[..8]), &content)?;
        row.flash = Some(self.folder.path(&flash.file));
        if let Some(&at) = self.entries.get(&(row.bus.clone(), row.node)) {
            let earlier = self.index.modules[at].flash.replace(flash.clone());
            self.index.earlier.extend(earlier.filter(|earlier| *earlier != flash));
        }
        Ok(())
    }

    pub fn finish(&mut self, summary: &EepromSummary) -> Result<(), Error> {
        let rows: HashMap<_, _> =
            summary.rows.iter().map(|row| ((&row.bus, row.node), row)).collect();
        let runs = |row: &&EepromRow| {
            let state = row.error().and_then(|error| error.state);
            let is_as_found =
                matches!(state, None | Some(ModuleState::Untouched | ModuleState::Restarted));
            row.found.is_some() && !row.waits_in_bootloader() && is_as_found
        };
        self.index.begun.retain(|place| !rows.get(&(&place.bus, place.node)).is_some_and(runs));

        let omission = |row: &EepromRow| {
            let reason = match &row.fate {
                _ if row.eeprom.is_some() => return None,
                Fate::LeftOut(reason) => reason.to_string(),
                Fate::Failed(error) => error.cause.to_string(),
                _ => "it was not begun".into(),
            };
            Some(Omission { bus: row.bus.clone(), node: Some(row.node.get()), reason })
        };
        let of_buses = summary.dead_buses.iter();
        let of_buses = of_buses.map(|(bus, error)| Omission {
            bus: bus.clone(),
            node: None,
            reason: error.to_string(),
        });
        self.index.left_out = of_buses.chain(summary.rows.iter().filter_map(omission)).collect();
        self.write()
    }

    fn write(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        let written = self.index.write(&self.folder);
        self.next_write = Instant::now() + began.elapsed() * WRITE_SPACING;
        written
    }
}

fn place(row: &EepromRow) -> Place {
    Place { bus: row.bus.clone(), node: row.node, serial: row.serial.clone() }
}
