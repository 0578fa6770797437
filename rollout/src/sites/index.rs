//! `index.json`: which module each file of a backup folder is from. Its format is released: see
//! docs/sites.md.

use std::io::ErrorKind;
use std::path::Path;

use elmbflash_images::decode_text;
use elmbflash_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::file::read_bounded;
use crate::Error;
use crate::record::store::{Folder, Stored};

/// The name of a backup folder's index.
pub const INDEX: &str = "index.json";

const VERSION: u64 = 1;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    version: u64,
    /// In UTC.
    written: String,
    pub buses: Vec<IndexedBus>,
    /// The latest backup from each bus and node-ID.
    pub modules: Vec<Indexed>,
    /// The files that a later backup from the same place has superseded.
    pub earlier: Vec<Stored>,
    /// The modules that may be stopped by us. This is on disk before they are stopped.
    pub begun: Vec<Place>,
    /// The modules that the last run did not save.
    pub left_out: Vec<Omission>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct IndexedBus {
    pub name: String,
    pub port: String,
    pub bitrate: Option<u32>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub bus: String,
    #[serde(with = "crate::node_number")]
    pub node: NodeId,
    pub serial: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Indexed {
    #[serde(flatten)]
    pub place: Place,
    pub device: Option<String>,
    pub label: Option<String>,
    pub version: Option<String>,
    pub crc: Option<u16>,
    pub eeprom: Stored,
    pub flash: Option<Stored>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Omission {
    pub bus: String,
    /// `None` for the whole bus.
    pub node: Option<u8>,
    pub reason: String,
}

impl Index {
    /// `None` if the folder has no index.
    pub fn read(folder: &Folder) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        struct Header {
            version: u64,
        }
        let path = folder.path(INDEX);
        let damaged = |reason: &dyn ToString| Error::Damaged(path.clone(), reason.to_string());
        let content = match read_bounded(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            content => content.map_err(|error| damaged(&error))?,
        };
        let text = decode_text(&content).ok_or_else(|| damaged(&"it is not Unicode text"))?;
        match serde_json::from_str(&text).map_err(|error| damaged(&error))? {
            Header { version } if version > VERSION => Err(Error::Newer(path, version)),
            _ => serde_json::from_str(&text).map(Some).map_err(|error| damaged(&error)),
        }
    }

    pub fn write(&mut self, folder: &Folder) -> Result<(), Error> {
        (self.version, self.written) = (VERSION, crate::record::now());
        let text = serde_json::to_string_pretty(self).expect("an index is text and numbers");
        folder.replace(INDEX, (text + "\n").as_bytes())
    }
}

/// Fails if an index beside `file` names it, and it has changed since it was saved.
pub fn check_backup(file: &Path) -> Result<(), Error> {
    let (Some(parent), Some(name)) = (file.parent(), file.file_name()) else { return Ok(()) };
    if !parent.join(INDEX).is_file() {
        return Ok(());
    }
    let folder = Folder::for_reading(parent)?;
    // Another program's index.json says nothing about this file.
    let Ok(Some(index)) = Index::read(&folder) else { return Ok(()) };
    let latest = index.modules.iter().flat_map(|it| [&it.eeprom].into_iter().chain(&it.flash));
    let stored = latest.chain(&index.earlier).find(|stored| name == stored.file.as_str());
    stored.map_or(Ok(()), |stored| folder.fetch(stored).map(drop))
}
