//! Writes an EEPROM backup into a module, through its bootloader.

use std::ops::RangeInclusive;

use elmbflash_protocol::{Chip, NodeId, eeprom};

use super::node_id::check_free;
use super::serial;
use crate::handover::{MINIHV, Purpose, seize, start};
use crate::memory::{Reader, write_eeprom};
use crate::sdo_client::{Patience, Peer};
use crate::state::Fact;
use crate::{Backup, Cause, Memory, Module, Started, Warning};

/// Where a miniHV stores its settings, by its manual. No other device's map is known.
const MINIHV_SETTINGS: RangeInclusive<usize> = 0x0001..=0x00A0;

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

/// How much of a backup is written, and into which module.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// All of it, into the module that it was made of.
    SameModule,
    /// All of it, whatever the module's serial number.
    AnyModule,
    /// The settings and the node-ID, into a spare that keeps its serial number and calibration.
    Settings,
}

pub(crate) struct Restore<'a> {
    pub backup: &'a [u8],
    pub scope: Scope,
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
        if self.scope == Scope::Settings && !peer.tracker.found_application() {
            return Err(Cause::UnknownEepromMap(None));
        }
        if bootloader.is_secure() {
            return Err(Cause::SecureEeprom);
        }
        self.check_size(bootloader.chip)?;
        let reader = Reader::new(peer, &bootloader).await?;
        let present = reader.read(Memory::Eeprom).await?;
        self.check_serial(serial::valid_in(&present.bytes))?;
        let new = NodeId::from_eeprom(stored_node);
        let changes_node = present.bytes[usize::from(eeprom::NODE_ID)] != stored_node;
        if changes_node && named.is_none() && ![peer.node, peer.address()].contains(&new) {
            check_free(peer, new).await?;
        }
        (self.save)(&present)?;

        let wanted = self.wanted(&present.bytes);
        let written = write_eeprom(reader.programmer, &present.bytes, &wanted).await?;
        peer.uncancelled(async {
            if written > 0 {
                let now = reader.read(Memory::Eeprom).await?.bytes;
                if let Some(at) = now.iter().zip(&wanted).position(|(is, wanted)| is != wanted) {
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

    /// What the EEPROM is to hold in place of `present`.
    fn wanted(&self, present: &[u8]) -> Vec<u8> {
        if self.scope != Scope::Settings {
            return self.backup.to_vec();
        }
        let mut wanted = present.to_vec();
        for address in MINIHV_SETTINGS.chain([eeprom::NODE_ID.into()]) {
            wanted[address] = self.backup[address];
        }
        wanted
    }

    fn check_before_stopping(&self, module: &Module) -> Result<(), Cause> {
        if self.scope == Scope::Settings && !module.is_device(MINIHV) {
            return Err(Cause::UnknownEepromMap(module.device_name().map(Into::into)));
        }
        if module.is_known_secure() {
            return Err(Cause::SecureEeprom);
        }
        module.chip.into_iter().try_for_each(|chip| self.check_size(chip))?;
        self.check_serial(serial::told_by_application(module))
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
        let expected = serial::stored_in(self.backup);
        match found {
            Some(found) if found != expected && self.scope == Scope::SameModule => {
                Err(Cause::BackupOfOther { backup: expected, module: found })
            }
            _ => Ok(()),
        }
    }
}
