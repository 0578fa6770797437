//! Follows a module whose bootloader appears at another node-ID than its application had. Ours does
//! so once a new node-ID is stored, and NIKHEF's before version 1.3 ignores the stored one.

use elmbflash_protocol::object::{self, program_control};
use elmbflash_protocol::{NodeId, eeprom};

use super::enter::{hold, serial_of_one};
use super::identify::{Purpose, TWIN_LAG, foreign_control, identify, name};
use super::start;
use crate::link::{Intent, Moment};
use crate::memory::{self, Bootloader};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::{Cause, Control, Doubt, Module, Warning};

/// The node-IDs at which no procedure works, and a bootloader has announced itself `since`.
pub(super) fn strays(peer: &Peer<'_>, since: Moment) -> Vec<NodeId> {
    let is_stray = |&node: &NodeId| {
        let heard = peer.link.heard(node);
        node != peer.address()
            && (node == peer.node || !peer.link.claims.is_named(node))
            && heard.announced_again > Some(since).max(heard.application_started())
    };
    NodeId::all().filter(is_stray).collect()
}

/// Looks for the bootloader of a `module` that has been silent `since` it was asked to jump. If it
/// is found, the peer addresses it from then on. A bootloader that may be another module's is told
/// to start its application again.
pub(super) async fn follow(peer: &Peer<'_>, module: &Module, since: Moment) -> Result<bool, Cause> {
    let home = peer.address();
    let mut doubtful = None;
    for stray in strays(peer, since) {
        peer.visit(stray).await?;
        if peer.link.heard(home).boot_up > Some(since) {
            // Another procedure visited that node-ID first, and has restarted this module too.
            return Err(Cause::Reset);
        }
        peer.move_to(stray);
        let examined = examine(peer, module).await;
        peer.forget_twins();
        peer.move_to(home);
        match examined? {
            Examined::Same => {
                peer.move_to(stray);
                peer.warn(Warning::Moved(stray));
                return Ok(true);
            }
            Examined::Gone => {}
            Examined::Doubtful(doubt, ours) => doubtful = Some((stray, doubt, ours)),
        }
    }
    let Some((at, doubt, ours)) = doubtful else { return Ok(false) };
    peer.visit(at).await?;
    peer.move_to(at);
    let started = match doubt {
        // An NMT reset would hit the other module too. This write starts our bootloader's
        // application, and a running application ignores it.
        Doubt::Occupied => peer
            .write(object::PROGRAM_CONTROL, &[program_control::START], Patience::Once)
            .await
            .map(drop),
        _ => start(peer, ours).await.map(drop),
    };
    if doubt == Doubt::Occupied || started.is_err() {
        peer.move_to(home);
        peer.end_visit();
    }
    peer.forget_twins();
    Err(Cause::Displaced { at, doubt })
}

/// A bootloader that was waiting already may be at another node-ID than its application will take.
pub(super) async fn foresee(peer: &Peer<'_>, bootloader: &Bootloader<'_>) -> Result<(), Cause> {
    let stored = bootloader.programmer(peer).await?.try_read_eeprom(eeprom::NODE_ID).await?;
    let is_new = |node: &NodeId| {
        !peer.addresses().contains(node)
            && !peer.link.claims.is_named(*node)
            && peer.link.check_node(*node, Intent::Read).is_ok()
    };
    if let Some(node) = stored.and_then(NodeId::new).filter(is_new)
        && identify(&Peer::new(peer.link, node), Purpose::Scan).await?.is_none()
    {
        peer.expect_at(node);
    }
    Ok(())
}

enum Examined {
    Same,
    Gone,
    /// With whether the bootloader is ours.
    Doubtful(Doubt, bool),
}

async fn examine(peer: &Peer<'_>, module: &Module) -> Result<Examined, Cause> {
    peer.forget_twins();
    let name = name(peer, Patience::Scan).await?;
    peer.pause(TWIN_LAG).await?;
    let is_occupied = name != Answer::Silence
        && (peer.is_shared() || foreign_control(peer, &name).await? == Control::Application);
    if is_occupied {
        return Ok(Examined::Doubtful(Doubt::Occupied, false));
    }
    let offer = if name == Answer::Silence { None } else { memory::offer(peer).await? };
    let serial = match hold(peer, offer).await {
        Ok(bootloader) => serial_of_one(peer, &bootloader, None).await,
        Err(cause) => Err(cause),
    };
    let doubt = match (serial, module.serial) {
        (Ok(Some(there)), Some(here)) if there == here => return Ok(Examined::Same),
        (Ok(there), _) if offer.is_some() && is_wiped_by_us(peer, there).await? => {
            return Ok(Examined::Same);
        }
        // A new board has no serial number, but it is where we have just told it to be.
        (Ok(None), None) if peer.is_expected_at(peer.address()) => return Ok(Examined::Same),
        (Ok(Some(_)), Some(_)) => Doubt::OtherSerial,
        (Err(Cause::SharedNodeId), _) => Doubt::Several,
        (Err(Cause::NoAnswer | Cause::FellSilent(_)), _) if name == Answer::Silence => {
            let is_still_there = peer.heard().bootloader_in_control(peer.link.now());
            if !is_still_there {
                return Ok(Examined::Gone);
            }
            Doubt::NoSerial
        }
        (Err(cause @ Cause::Bus(_)), _) => return Err(cause),
        _ => Doubt::NoSerial,
    };
    Ok(Examined::Doubtful(doubt, offer.is_some()))
}

/// A release on trial may have wiped the serial number with the node-ID. The image that this command
/// has just written, and into no other module, then shows whose bootloader has appeared.
async fn is_wiped_by_us(peer: &Peer<'_>, serial: Option<u32>) -> Result<bool, Cause> {
    let is_intact = serial.is_some_and(|it| it.to_le_bytes().iter().all(u8::is_ascii_alphanumeric));
    match peer.tracker.target() {
        Some(image) if !is_intact && peer.link.claims.is_only_named(peer.node) => {
            memory::matches_digest(peer, &image).await
        }
        _ => Ok(false),
    }
}
