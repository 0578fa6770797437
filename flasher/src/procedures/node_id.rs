//! Changes a module's node-ID, through objects 3301h and 3300h.

use std::cell::RefCell;
use std::time::Duration;

use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{NodeId, object};

use crate::handover::{Purpose, check_restartable, enter, identify, seize, start};
use crate::link::Intent;
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module, Started, Warning};

const EEPROM_TIME: Duration = Duration::from_millis(50);

/// Unlocking allows one write, so a write that had to be repeated is refused, and both are redone.
const ATTEMPTS: u32 = 5;

const LACKS_OBJECT: [AbortCode; 3] =
    [AbortCode::NO_OBJECT, AbortCode::NO_SUB_INDEX, AbortCode::UNSUPPORTED];

pub(crate) async fn set(peer: &Peer<'_>, new: NodeId, restart: bool) -> Result<(), Cause> {
    // This check takes seconds, so it comes before the module is identified.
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
    write(peer, new, module.control).await?;
    if restart {
        return peer.uncancelled(take_effect(peer, &module, new)).await;
    }
    peer.warn(Warning::PendingNodeId(new));
    Ok(())
}

/// For an application without object 3301h: our bootloader stores the node-ID instead. Only a stop
/// shows which bootloader there is, and only a restart whether the application reads the EEPROM.
pub(crate) async fn set_by_bootloader(peer: &Peer<'_>, new: NodeId) -> Result<(), Cause> {
    check_free(peer, new).await?;
    let found = RefCell::new(None);
    let note = |module: &Module| {
        found.replace(Some(module.clone()));
        Ok(())
    };
    let bootloader = seize(peer, Purpose::Borrow, note).await?;
    let Some(module) = found.into_inner().filter(|_| bootloader.is_ours()) else {
        return Err(Cause::NodeIdBySwitches);
    };
    let stored = peer.address();
    write(peer, new, Control::Bootloader).await?;
    peer.uncancelled(async {
        match restart_as(peer, true, new).await {
            Err(Cause::NodeIdPending(_)) if peer.tracker.is_running_again() => {}
            moved => return moved,
        }
        // The application has ignored the new node-ID, and its bootloader must not part from it.
        let serial = bootloader.serial;
        enter(peer, Some(&Module { serial, ..module })).await?;
        write(peer, stored, Control::Bootloader).await.and(Err(Cause::NodeIdBySwitches))
    })
    .await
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

/// Stores `new` through the program in `control`.
async fn write(peer: &Peer<'_>, new: NodeId, control: Control) -> Result<(), Cause> {
    let serial = match peer.read_number(object::SERIAL_NUMBER, Patience::PROMPT).await? {
        Answer::Abort(_) => None,
        answer => Some(answer.required(object::SERIAL_NUMBER)?),
    };
    let explain = |cause| match (cause, control) {
        (cause, Control::Bootloader) => {
            Cause::unless_lacking(cause, control, "changing the node-ID")
        }
        (Cause::Refused { code, .. }, _) if LACKS_OBJECT.contains(&code) => Cause::NoNodeIdObject,
        (Cause::Refused { .. }, _) if serial.is_none() => Cause::NoSerial,
        (cause, _) => cause,
    };
    // A board without a serial number has erased bytes in its place.
    let key = serial.unwrap_or(u32::MAX).to_le_bytes();
    let mut attempt = 1;
    loop {
        let unlock = peer.write(object::UNLOCK_NODE_ID, &key, Patience::PROMPT);
        unlock.await?.required(object::UNLOCK_NODE_ID).map_err(explain)?;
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
    restart_as(peer, ours, new).await
}

/// Starts the application, which has to answer as node `new`.
async fn restart_as(peer: &Peer<'_>, ours: bool, new: NodeId) -> Result<(), Cause> {
    peer.expect_at(new);
    match start(peer, ours).await {
        Ok(Started::Silent) => peer.warn(Warning::NotRestarted),
        Ok(_) | Err(Cause::CannotStart) if peer.address() == new => {}
        Ok(_) | Err(Cause::CannotStart) => return Err(Cause::NodeIdPending(new)),
        Err(cause) => return Err(cause),
    }
    Ok(())
}
