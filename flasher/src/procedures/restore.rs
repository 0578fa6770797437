//! Writes an EEPROM backup into a module, through its bootloader.

use elmbflash_protocol::{Chip, NodeId, crc16, eeprom};

use super::node_id::check_free;
use crate::handover::{Purpose, seize, start};
use crate::memory::{Reader, write_eeprom};
use crate::sdo_client::{Patience, Peer};
use crate::state::Fact;
use crate::{Backup, Cause, Memory, Module, Started, Warning};

/// An EEPROM that holds a backup again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The bytes that differed, and were written.
    pub written: usize,
    /// The node-ID at which the module answers now.
    pub node: NodeId,
    /// Its application was heard to start.
    pub running: bool,
}

pub(crate) struct Restore<'a> {
    pub backup: &'a [u8],
    /// Whatever module the backup is of.
    pub force: bool,
    /// Stores the present EEPROM.
    pub save: &'a dyn Fn(&Backup) -> Result<(), Cause>,
}

impl Restore<'_> {
    pub async fn run(&self, peer: &Peer<'_>) -> Result<Restored, Cause> {
        if !Chip::ALL.iter().any(|chip| usize::from(chip.eeprom_size()) == self.backup.len()) {
            self.check_size(Chip::At90can64)?;
        }
        let stored_node = self.backup[usize::from(eeprom::NODE_ID)];
        let named = NodeId::new(stored_node).filter(|&new| new != peer.node);
        if let Some(new) = named {
            check_free(peer, new).await?;
        }
        let check = |module: &Module| self.check_before_stopping(module);
        let bootloader = seize(peer, Purpose::Borrow, check).await?;
        if bootloader.is_secure() {
            return Err(Cause::SecureEeprom);
        }
        self.check_size(bootloader.chip)?;
        let reader = Reader::new(peer, &bootloader).await?;
        let present = reader.read(Memory::Eeprom).await?;
        self.check_serial(valid_serial(&present.bytes))?;
        let new = NodeId::from_eeprom(stored_node);
        let changes_node = present.bytes[usize::from(eeprom::NODE_ID)] != stored_node;
        if changes_node && named.is_none() && ![peer.node, peer.address()].contains(&new) {
            check_free(peer, new).await?;
        }
        (self.save)(&present)?;

        let written = write_eeprom(reader.programmer, &present.bytes, self.backup).await?;
        peer.uncancelled(async {
            if written > 0 {
                let now = reader.read(Memory::Eeprom).await?.bytes;
                if let Some(at) = now.iter().zip(self.backup).position(|(is, wanted)| is != wanted)
                {
                    return Err(Cause::EepromCell(at as u16));
                }
            }
            peer.tracker.saw(Fact::EepromVerified);
            reader.programmer.end(Patience::Glance).await?;
            if changes_node || named.is_some() {
                peer.expect_at(new);
            }
            let running = match start(peer, bootloader.is_ours()).await {
                Ok(started) => started == Started::Running,
                Err(Cause::CannotStart | Cause::KeepsResetting(_)) => false,
                Err(cause) => return Err(cause),
            };
            if !running {
                peer.warn(Warning::NotRestarted);
            }
            Ok(Restored { written, node: peer.address(), running })
        })
        .await
    }

    fn check_before_stopping(&self, module: &Module) -> Result<(), Cause> {
        if module.is_known_secure() {
            return Err(Cause::SecureEeprom);
        }
        module.chip.into_iter().try_for_each(|chip| self.check_size(chip))?;
        // Some programs give the EEPROM's bytes unchecked, and a lost serial number is not text.
        let is_text = |serial: &u32| serial.to_le_bytes().iter().all(u8::is_ascii_alphanumeric);
        let is_application = module.control == crate::Control::Application;
        self.check_serial(module.serial.filter(|serial| is_application && is_text(serial)))
    }

    fn check_size(&self, chip: Chip) -> Result<(), Cause> {
        if self.backup.len() == usize::from(chip.eeprom_size()) {
            return Ok(());
        }
        Err(Cause::UnfitImage {
            reason: format!(
                "the backup has {} bytes, and the {chip}'s EEPROM has {}",
                self.backup.len(),
                chip.eeprom_size()
            ),
            help: "use the backup that was made of this module".into(),
        })
    }

    fn check_serial(&self, found: Option<u32>) -> Result<(), Cause> {
        let expected = serial_in(self.backup);
        match found {
            Some(found) if found != expected && !self.force => {
                Err(Cause::BackupOfOther { backup: expected, module: found })
            }
            _ => Ok(()),
        }
    }
}

fn serial_in(eeprom: &[u8]) -> u32 {
    let record = &eeprom[usize::from(eeprom::SERIAL_NUMBER)..];
    u32::from_le_bytes([record[0], record[1], record[2], record[3]])
}

/// The serial number, if its CRC and its mark follow it.
fn valid_serial(eeprom: &[u8]) -> Option<u32> {
    let record = &eeprom[usize::from(eeprom::SERIAL_NUMBER)..];
    (crc16(&record[..6]) == 0 && record[6] == b'V').then(|| serial_in(eeprom))
}
