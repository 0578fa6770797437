//! Takes a module back after a failed trial.
//!
//! The EEPROM goes first. Were the flash first, a host that is killed in between would leave the
//! old application running on a calibration that the new one has destroyed.

use elmbflash_images::SealedImage;

use super::checks;
use super::launch::{Launch, catch};
use super::retry::persevere;
use super::transfer::{Prior, Transfer};
use crate::memory::{Bootloader, Reader, write_eeprom};
use crate::state::{Fact, Step};
use crate::{Baseline, Cause, Faults, Memory, Stage, Warning};

/// Gives the module back its EEPROM as it was `before`, and starts the `old` application.
pub(super) async fn go_back(
    transfer: &Transfer<'_>,
    before: &Baseline,
    old: Option<&SealedImage>,
) -> Result<(), Cause> {
    let Transfer { run, peer, .. } = transfer;
    peer.stage(Stage::GoingBack);
    let mut unrestored = None;
    persevere(peer, async || {
        let bootloader = catch(peer).await?;
        unrestored = restore_eeprom(transfer, &bootloader, before).await?;
        let Some(old) = old else { return Err(unrestored.take().unwrap_or(Cause::NoWayBack)) };
        peer.tracker.before(Step::GoBack);
        let protocol = checks::protocol_for_going_back(peer, run, &bootloader, old)?;
        transfer.send(&bootloader, protocol, old, Prior::Partly).await?;
        // What is heard from here on is the old application's.
        peer.link.heard_mut(peer.node).emergencies.retain(|&it| !Faults::is_fault(it));
        (Launch { transfer, bootloader: &bootloader, image: old }).until_it_answers().await
    })
    .await?;
    unrestored.map_or(Ok(()), Err)
}

/// `Ok(Some(_))` tells what still differs, since the bootloader does not write the EEPROM.
async fn restore_eeprom(
    Transfer { run, peer, .. }: &Transfer<'_>,
    bootloader: &Bootloader<'_>,
    before: &Baseline,
) -> Result<Option<Cause>, Cause> {
    let Some(wanted) = &before.eeprom else { return Ok(None) };
    let reader = Reader::new(peer, bootloader).await?;
    let mut now = reader.read(Memory::Eeprom).await?.bytes;
    let own_changes = before.own_changes(&now);
    if !bootloader.is_secure() {
        match write_eeprom(reader.programmer, &now, wanted).await {
            Ok(_) => {
                peer.tracker.saw(Fact::EepromVerified);
                if !own_changes.is_empty() {
                    peer.warn(Warning::EepromRestored(own_changes));
                }
                return Ok(None);
            }
            // That a foreign bootloader writes the EEPROM is only inferred.
            Err(Cause::Refused { .. } | Cause::EepromCell(_)) => {
                now = reader.read(Memory::Eeprom).await?.bytes;
                peer.tracker.saw(Fact::EepromUnchanged);
            }
            Err(cause) => return Err(cause),
        }
    }
    let backup = run.keeper.and_then(|keeper| keeper.eeprom_file(peer.node));
    Ok(before.harmful_changes(&now).map(|changes| Cause::EepromNotRestored { changes, backup }))
}
