//! `journal.json`: what has been done to each module. Its format is released: see docs/record.md.

use elmbflash_flasher::{Cause, Module, serial_text};
use elmbflash_protocol::NodeId;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::store::Stored;
use crate::{BusAddress, Firmware, Row};

pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Journal {
    pub version: u32,
    pub device: String,
    pub image: StoredImage,
    /// The image has passed a trial, so no module needs to go first.
    pub proven: bool,
    pub begun: String,
    pub buses: Vec<BusAddress>,
    pub modules: Vec<Entry>,
    /// By the last rollout.
    pub left_out: Vec<Omission>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredImage {
    #[serde(flatten)]
    pub stored: Stored,
    /// It has, or gets, a CRC.
    pub sealed: bool,
    /// It is an application that can be flashed.
    pub whole: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    pub bus: String,
    #[serde(serialize_with = "write_node", deserialize_with = "read_node")]
    pub node: NodeId,
    /// As its application gave it.
    pub serial: Option<String>,
    /// As its bootloader gave it. NIKHEF's applications give the same.
    pub eeprom_serial: Option<String>,
    pub before: Firmware,
    pub after: Option<Firmware>,
    /// The first backups are from before the first erase. Later ones are added if they differ.
    pub eeprom: Vec<Stored>,
    pub flash: Vec<StoredImage>,
    pub holds: Holds,
    pub result: Status,
    pub error: Option<String>,
}

/// What a module runs, as far as we have seen.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Holds {
    Old,
    /// It may be stopped or half-written, by us. This is on disk before it is stopped.
    Unknown,
    New,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Planned,
    Begun,
    Updated,
    Unchanged,
    Failed,
    RolledBack,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Omission {
    pub bus: String,
    /// `None` for the whole bus.
    pub node: Option<u8>,
    pub serial: Option<String>,
    pub reason: String,
}

impl Entry {
    pub fn new(row: &Row) -> Self {
        Self {
            bus: row.bus.clone(),
            node: row.node,
            serial: row.serial.clone(),
            eeprom_serial: None,
            before: row.before.clone(),
            after: None,
            eeprom: Vec::new(),
            flash: Vec::new(),
            holds: Holds::Old,
            result: Status::Planned,
            error: None,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        self.holds == Holds::Unknown
    }

    pub fn any_serial(&self) -> Option<&String> {
        self.serial.as_ref().or(self.eeprom_serial.as_ref())
    }

    pub fn has_serial(&self, serial: u32) -> bool {
        let serial = Some(serial_text(serial));
        self.serial == serial || self.eeprom_serial == serial
    }

    /// Whether `module`, found at its place, is shown to be this one. If its application gave no
    /// serial number, that application's CRC has to do.
    pub fn knows(&self, module: &Module) -> bool {
        match self.any_serial() {
            Some(_) => module.serial.is_some_and(|serial| self.has_serial(serial)),
            None => self.before.crc.is_some() && self.before.crc == Firmware::of(module).crc,
        }
    }

    /// Fails if the module that gives `found` cannot be this one.
    pub fn check_serial(&self, found: Option<u32>) -> Result<(), Cause> {
        match (self.any_serial(), found) {
            (Some(expected), Some(serial)) if !self.has_serial(serial) => {
                Err(Cause::OtherModule { expected: expected.clone(), found })
            }
            _ => Ok(()),
        }
    }
}

fn write_node<S: Serializer>(node: &NodeId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u8(node.get())
}

fn read_node<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NodeId, D::Error> {
    NodeId::new(u8::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("no such node-ID"))
}
