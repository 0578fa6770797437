//! The EEPROM backups in a record or a backup folder, and whether a module is the one that was saved.

use std::path::Path;

use elmbflash_flasher::{Cause, Module, serial_text};
use elmbflash_images::{parse_eeprom, same_device};
use elmbflash_protocol::{ERASED, NodeId, crc16, eeprom};

use crate::Error;
use crate::record::saved_modules;
use crate::record::store::Folder;
use crate::sites::index::Index;
use crate::sites::{SiteBus, scan};

/// One module's backup.
#[derive(Debug)]
pub(super) struct Saved {
    pub bus: String,
    pub node: NodeId,
    pub device: Option<String>,
    /// As the module gave it.
    pub serial: Option<String>,
    pub label: Option<String>,
    /// The bytes, if the file is still as it was saved.
    pub eeprom: Result<Vec<u8>, Error>,
}

/// The buses, and the backups that a restore writes: a backup folder's latest, or a record's first.
pub(super) fn read(path: &Path) -> Result<(Vec<SiteBus>, Vec<Saved>), Error> {
    let parse = |file: &str, content: Result<Vec<u8>, Error>| {
        parse_eeprom(file, &content?)
            .map_err(|error| Error::Damaged(path.join(file), error.to_string()))
    };
    let folder = Folder::for_reading(path)?;
    let (mut buses, mut saved) = (Vec::<SiteBus>::new(), Vec::new());
    if let Some(index) = Index::read(&folder)? {
        buses.extend(index.buses.iter().map(|bus| SiteBus::new(&bus.name, &bus.port, bus.bitrate)));
        saved.extend(index.modules.into_iter().map(|module| Saved {
            eeprom: parse(&module.eeprom.file, folder.fetch(&module.eeprom)),
            bus: module.place.bus,
            node: module.place.node,
            device: module.device,
            serial: module.place.serial,
            label: module.label,
        }));
        return Ok((buses, saved));
    }
    for module in saved_modules(path)? {
        // A module without a backup was never stopped.
        let (Some(file), Some(content)) = (module.eeprom_file, module.eeprom) else { continue };
        if buses.iter().all(|bus| bus.name != module.bus) {
            buses.push(SiteBus::new(&module.bus, &module.address.name, module.address.bitrate));
        }
        saved.push(Saved {
            bus: module.bus,
            node: module.node,
            device: Some(module.device),
            serial: module.serial,
            label: None,
            eeprom: parse(&file, content),
        });
    }
    Ok((buses, saved))
}

impl Saved {
    /// The backup. [`SiteRestore::run`](super::SiteRestore::run) ends early unless there is one.
    pub fn bytes(&self) -> &[u8] {
        self.eeprom.as_deref().expect("the files are checked first")
    }

    /// Whether the backup holds a serial number, by which its module's EEPROM can be known.
    pub fn has_serial(&self) -> bool {
        self.eeprom.as_deref().ok().and_then(serial_in).is_some()
    }

    /// Whether `module` gives this backup's serial number.
    pub fn is_named_by(&self, module: &Module) -> bool {
        scan::serial(module).is_some_and(|serial| {
            let stored = self.eeprom.as_deref().ok().and_then(serial_in);
            self.serial == Some(serial_text(serial)) || stored == Some(serial)
        })
    }

    /// Fails if a scan shows that `module` is another. One that has lost its serial number passes,
    /// since that is what a restore is for: [`check_eeprom`](Self::check_eeprom) decides then.
    pub fn check_module(&self, module: &Module) -> Result<(), Cause> {
        if self.is_named_by(module) {
            return Ok(());
        }
        if let (Some(wanted), Some(found)) = (&self.device, module.device_name())
            && !same_device(wanted, found)
        {
            return Err(Cause::WrongDevice { wanted: wanted.clone(), found: Some(found.into()) });
        }
        match (&self.serial, module.serial.filter(|&serial| scan::is_text(serial))) {
            (Some(_), Some(found)) => Err(self.of_other(Some(found))),
            _ => Ok(()),
        }
    }

    /// Fails unless the `present` EEPROM is shown to be of the same board. Without a serial number,
    /// most of what the backup has beyond the node-ID must still be there. A blank spare fails this,
    /// and so does not get another board's calibration.
    pub fn check_eeprom(&self, present: &[u8]) -> Result<(), Cause> {
        let own = self.bytes().iter().zip(present).skip(usize::from(eeprom::NODE_ID) + 1);
        let (mut used, mut kept) = (0, 0);
        for (saved, present) in own.filter(|&(&saved, _)| saved != ERASED) {
            used += 1;
            kept += usize::from(saved == present);
        }
        let is_same_board = match (serial_in(self.bytes()), serial_in(present)) {
            (saved, found @ Some(_)) => saved == found,
            (Some(_), None) => kept * 2 >= used,
            // Nothing but its place and its name can tell such a module from another.
            (None, None) => true,
        };
        if is_same_board && present.len() == self.bytes().len() {
            return Ok(());
        }
        Err(self.of_other(serial_in(present)))
    }

    fn of_other(&self, found: Option<u32>) -> Cause {
        let expected = self.serial.clone().or(serial_in(self.bytes()).map(serial_text));
        Cause::OtherModule { expected: expected.unwrap_or("missing".into()), found }
    }
}

/// The serial number in an EEPROM, if its CRC and its mark follow it.
fn serial_in(bytes: &[u8]) -> Option<u32> {
    let record = bytes.get(usize::from(eeprom::SERIAL_NUMBER)..usize::from(eeprom::NODE_ID))?;
    let is_valid = crc16(&record[..6]) == 0 && record[6] == b'V';
    is_valid.then(|| u32::from_le_bytes([record[0], record[1], record[2], record[3]]))
}
