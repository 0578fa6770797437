//! Every command ends here. The application is restarted if it may be, and the module is looked at
//! before its state is reported.

use elmbflash_images::SealedImage;

use super::identify::{Sighting, look};
use super::{nmt, resume, start};
use crate::memory::{self, Offer};
use crate::sdo_client::{Patience, Peer};
use crate::state::{Fact, Finding, Flash};
use crate::{Cause, Error, ModuleState, Stage, StoredCrc, Warning};

/// Ends the work on a module, however it went.
pub(crate) async fn conclude<T>(peer: &Peer<'_>, result: Result<T, Cause>) -> Result<T, Error> {
    let state = put_back(peer).await;
    if peer.tracker.was_only_woken() {
        // Only a failed bus refuses this frame, and the result reports that already.
        let _ = peer.uncancelled(nmt::stop_again(peer)).await;
    }
    peer.end_visit();
    let has_application = !matches!(state, ModuleState::NoApplication | ModuleState::HalfWritten);
    if result.is_ok() && peer.tracker.may_restart() {
        if has_application {
            peer.warn(Warning::NotRestarted);
        }
        if peer.tracker.found_application() {
            peer.link.left_stopped.borrow_mut().push(Cause::LeftStopped.leaving(peer.node, state));
        }
    }
    result.map_err(|cause| match cause {
        // These failures are what two modules' replies look like when taken for one's.
        Cause::ProbeFailed(_) | Cause::BadReply(_) | Cause::UnknownChip(_) if peer.is_shared() => {
            Cause::SharedNodeId.leaving(peer.node, state)
        }
        cause => cause.leaving(peer.node, state),
    })
}

/// Starts the application again if it ran and is whole, and tells where the module is then.
pub(crate) async fn put_back(peer: &Peer<'_>) -> ModuleState {
    peer.expect_anything();
    let tracker = &peer.tracker;
    let has_new_image = tracker.flash() == Flash::New && !tracker.write_is_open();
    let finding = match tracker.is_taken() && !has_new_image {
        true => peer.uncancelled(look_and_restart(peer)).await,
        false => Ok(Finding::Silence),
    };
    // This fails only with the bus, and the result reports that already.
    let _ = peer.uncancelled(resume(peer)).await;
    match tracker.state(finding.unwrap_or(Finding::Silence)) {
        ModuleState::Untouched if peer.heard().is_held_back() => ModuleState::Stopped,
        state => state,
    }
}

async fn look_and_restart(peer: &Peer<'_>) -> Result<Finding, Cause> {
    let tracker = &peer.tracker;
    if !peer.has_answered() && !tracker.owes_start() {
        return Ok(Finding::Silence);
    }
    let sighting = look(peer).await?;
    settle(peer, sighting).await?;
    // If two modules share the node-ID, the second may still wait in its bootloader.
    if matches!(sighting, Sighting::Application) && !peer.is_shared() {
        tracker.saw(Fact::Running);
        return Ok(Finding::Silence);
    }
    if tracker.may_restart() {
        // The start is sent even if nothing answers: the adapter may have stopped receiving, and
        // the bootloader would wait for ever.
        let ours = matches!(sighting, Sighting::Ours(_)) || tracker.bootloader_is_ours();
        match start(peer, ours).await {
            Err(Cause::CannotStart) if !ours => return Ok(Finding::Unstartable),
            Err(Cause::CannotStart) => {}
            started => return started.map(|_| Finding::Silence),
        }
    }
    match sighting {
        Sighting::Ours(offer) if !tracker.write_is_open() => memory::verdict(peer, offer).await,
        _ if peer.heard().has_nothing_to_start() => Ok(Finding::Unstartable),
        Sighting::Foreign => Ok(Finding::Waiting),
        _ => Ok(Finding::Silence),
    }
}

/// Finds out what an interrupted write has left in the flash, and tells whether that is its image.
pub(crate) async fn settle_write(peer: &Peer<'_>) -> Result<bool, Cause> {
    if peer.tracker.write_is_open() { settle(peer, look(peer).await?).await } else { Ok(false) }
}

/// Decides whether an interrupted write has left the old application or the new. Our bootloader
/// starts only a whole application, so it is one of the two. A foreign bootloader gives no such
/// guarantee, and its flash still counts as half-written.
async fn settle(peer: &Peer<'_>, sighting: Sighting) -> Result<bool, Cause> {
    let tracker = &peer.tracker;
    if !tracker.write_is_open() || !tracker.bootloader_is_ours() {
        return Ok(false);
    }
    let target = tracker.target();
    let holds_target = match (sighting, &target) {
        (Sighting::Ours(offer), _) => whole_and_equal(peer, offer, target.as_ref()).await?,
        (Sighting::Application, Some(image)) => {
            match memory::stored_crc(peer, Patience::Glance).await? {
                Some(StoredCrc::Unknown) | None => None,
                Some(stored) => Some(stored == StoredCrc::of(image)),
            }
        }
        _ => None,
    };
    match holds_target {
        Some(true) => tracker.saw(Fact::Written),
        Some(false) => tracker.saw(Fact::NothingWritten),
        None => {}
    }
    Ok(holds_target == Some(true))
}

/// `None` unless the flash holds a whole application; then whether that is `image`.
async fn whole_and_equal(
    peer: &Peer<'_>,
    offer: Offer,
    image: Option<&SealedImage>,
) -> Result<Option<bool>, Cause> {
    // It may be checking an image that has arrived in full.
    memory::await_idle(peer, Stage::Verifying, 0).await?;
    if memory::verdict(peer, offer).await? != Finding::Startable {
        return Ok(None);
    }
    Ok(Some(match image {
        Some(image) => memory::matches_digest(peer, image).await?,
        None => false,
    }))
}
