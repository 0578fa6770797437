//! Changes a module's node-ID, through objects 3301h and 3300h.

use std::time::Duration;

use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{NodeId, object};

use crate::handover::{Purpose, check_restartable, enter, identify, start};
use crate::link::Intent;
use crate::sdo_client::{Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module, Started, Warning};

const EEPROM_TIME: Duration = Duration::from_millis(50);

/// Unlocking allows one write, so a write that had to be repeated is refused, and both are redone.
const ATTEMPTS: u32 = 5;

pub(crate) async fn set(peer: &Peer<'_>, new: NodeId, restart: bool) -> Result<(), Cause> {
    // This takes seconds, after which a bootloader's window may have closed.
    check_free(peer, new).await?;
    let purpose = if restart { Purpose::Borrow } else { Purpose::Report };
    let module = identify(peer, purpose).await?.ok_or(Cause::NoAnswer)?;
    peer.check_unshared()?;
    if module.nmt_stopped {
        return Err(Cause::NmtStopped);
    }
    if restart {
        check_restartable(peer, &module).await?;
    }
    if restart && module.capabilities.is_some() {
        enter(peer, Some(&module)).await?;
    }
    write(peer, new).await.map_err(|cause| match (cause, module.control) {
        (
            Cause::Refused {
                object: object::SERIAL_NUMBER | object::UNLOCK_NODE_ID,
                code: AbortCode::NO_OBJECT | AbortCode::NO_SUB_INDEX | AbortCode::UNSUPPORTED,
            },
            Control::Application,
        ) => Cause::NodeIdBySwitches,
        (cause, control) => cause.unless_lacking(control, "changing the node-ID"),
    })?;
    if restart {
        return peer.uncancelled(take_effect(peer, &module, new)).await;
    }
    peer.warn(Warning::PendingNodeId(new));
    Ok(())
}

/// Fails if any module answers at `node`.
pub(super) async fn check_free(peer: &Peer<'_>, node: NodeId) -> Result<(), Cause> {
    peer.link.check_node(node, Intent::Read)?;
    let other = Peer::new(peer.link, node);
    match identify(&other, Purpose::Report).await? {
        Some(_) => Err(Cause::NodeIdInUse(node)),
        None => Ok(()),
    }
}

async fn write(peer: &Peer<'_>, new: NodeId) -> Result<(), Cause> {
    let serial = peer.read(object::SERIAL_NUMBER).await?.to_le_bytes();
    let mut attempt = 1;
    loop {
        let unlock = peer.write(object::UNLOCK_NODE_ID, &serial, Patience::PROMPT);
        unlock.await?.required(object::UNLOCK_NODE_ID)?;
        let value = [new.get()];
        peer.check()?;
        peer.tracker.before(Step::WriteEeprom);
        let write = peer.write(object::NODE_ID, &value, Patience::Insist(EEPROM_TIME));
        match peer.uncancelled(write).await?.required(object::NODE_ID) {
            Err(Cause::Refused { .. }) if attempt < ATTEMPTS => attempt += 1,
            outcome => return outcome.inspect(|()| peer.tracker.saw(Fact::EepromVerified)),
        }
    }
}

/// Passes through the bootloader, since not every application reads its EEPROM again on an NMT reset.
async fn take_effect(peer: &Peer<'_>, module: &Module, new: NodeId) -> Result<(), Cause> {
    peer.expect_at(new);
    let ours = module.capabilities.is_some() || enter(peer, Some(module)).await?.is_ours();
    match start(peer, ours).await {
        Ok(Started::Silent) => peer.warn(Warning::NotRestarted),
        Ok(_) | Err(Cause::CannotStart) if peer.address() == new => {}
        Ok(_) | Err(Cause::CannotStart) => return Err(Cause::NodeIdPending(new)),
        Err(cause) => return Err(cause),
    }
    Ok(())
}
