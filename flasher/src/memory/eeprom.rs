//! Writes a module's EEPROM, through its bootloader.

use elmbflash_protocol::eeprom::NODE_ID;

use super::Programmer;
use crate::state::Fact;
use crate::{Cause, Stage};

const WRITES: u32 = 3;

/// Writes and reads back each byte in which `wanted` differs from `present`, and counts them. The
/// node-ID goes last, so that an interrupted run leaves the module where it was.
pub(crate) async fn write_eeprom(
    programmer: Programmer<'_>,
    present: &[u8],
    wanted: &[u8],
) -> Result<usize, Cause> {
    let peer = programmer.peer();
    let bytes = (0..=u16::MAX).zip(present.iter().zip(wanted));
    let mut changes: Vec<_> = bytes.filter(|(_, (present, wanted))| present != wanted).collect();
    changes.sort_by_key(|&(at, _)| at == NODE_ID);
    for (done, &(at, (&present, &wanted))) in changes.iter().enumerate() {
        peer.progress(Stage::Writing, done, changes.len());
        peer.check()?;
        let written = peer.uncancelled(write_byte(programmer, at, wanted)).await;
        if written.is_err()
            && done == 0
            && peer.uncancelled(programmer.read_eeprom(at)).await == Ok(present)
        {
            peer.tracker.saw(Fact::EepromUnchanged);
        }
        written?;
    }
    Ok(changes.len())
}

async fn write_byte(programmer: Programmer<'_>, at: u16, byte: u8) -> Result<(), Cause> {
    for _ in 0..WRITES {
        programmer.write_eeprom(at, byte).await?;
        if programmer.read_eeprom(at).await? == byte {
            return Ok(());
        }
    }
    Err(Cause::EepromCell(at))
}
