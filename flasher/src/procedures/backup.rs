//! Copies a module's flash or EEPROM, and leaves the module as it was found.

use crate::handover::{Purpose, seize};
use crate::memory::Reader;
use crate::sdo_client::{Patience, Peer};
use crate::{Backup, Cause, Memory};

pub(crate) async fn read(peer: &Peer<'_>, memory: Memory) -> Result<Backup, Cause> {
    let bootloader = seize(peer, Purpose::Borrow, |_| Ok(())).await?;
    let reader = Reader::new(peer, &bootloader).await?;
    let backup = reader.read(memory).await?;
    // The copy is complete, whatever becomes of this.
    let _ = reader.programmer.end(Patience::Glance).await;
    Ok(backup)
}
