//! Changes a module's node-ID, through objects 3301h and 3300h.

use std::time::Duration;

use elmbflash_protocol::{NodeId, object};

use crate::Cause;
use crate::handover::{Purpose, identify};
use crate::link::Intent;
use crate::sdo_client::{Patience, Peer};

const EEPROM_TIME: Duration = Duration::from_millis(50);

/// Unlocking allows one write, so a write that had to be repeated is refused, and both are redone.
const ATTEMPTS: u32 = 5;

pub(crate) async fn set(peer: &Peer<'_>, new: NodeId) -> Result<(), Cause> {
    peer.link.check_node(new, Intent::Read)?;
    let module = identify(peer, Purpose::Report).await?.ok_or(Cause::NoAnswer)?;
    peer.check_unshared()?;
    if identify(&Peer::new(peer.link, new), Purpose::Report).await?.is_some() {
        return Err(Cause::NodeIdInUse(new));
    }
    let written = write(peer, new).await;
    written.map_err(|cause| cause.unless_lacking(module.control, "changing the node-ID"))
}

async fn write(peer: &Peer<'_>, new: NodeId) -> Result<(), Cause> {
    let serial = peer.read(object::SERIAL_NUMBER).await?.to_le_bytes();
    let mut attempt = 1;
    loop {
        let unlock = peer.write(object::UNLOCK_NODE_ID, &serial, Patience::PROMPT);
        unlock.await?.required(object::UNLOCK_NODE_ID)?;
        let value = [new.get()];
        let write = peer.write(object::NODE_ID, &value, Patience::Insist(EEPROM_TIME));
        match peer.uncancelled(write).await?.required(object::NODE_ID) {
            Err(Cause::Refused { .. }) if attempt < ATTEMPTS => attempt += 1,
            outcome => return outcome,
        }
    }
}
