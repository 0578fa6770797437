//! Compares a module with an image, without stopping it.

use elmbflash_images::Image;
use elmbflash_protocol::object;

use crate::handover::{self, Purpose, identify, may_pause};
use crate::memory::{check_flash, data_beyond, matches_digest, stored_crc};
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Control, FlashCheck, Module, Stage, StoredCrc, Warning};

/// A module holds the image that it was compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The CRC that both have.
    pub crc: u16,
    /// The module also checked its flash against that CRC.
    pub flash_checked: bool,
    /// The flash between the CRC and the trailer was compared too. Only our bootloader can do that.
    pub beyond_crc_compared: bool,
}

/// Identifies a module that must answer requests, and be alone at its node-ID.
async fn reach(peer: &Peer<'_>) -> Result<Module, Cause> {
    peer.stage(Stage::Identifying);
    let module = identify(peer, Purpose::Report).await?.ok_or(Cause::NoAnswer)?;
    if !peer.has_answered() {
        return Err(if module.nmt_stopped { Cause::NmtStopped } else { Cause::NoAnswer });
    }
    peer.check_unshared().map(|()| module)
}

/// Has a module check its flash against its own CRC.
pub(crate) async fn check_own(peer: &Peer<'_>) -> Result<FlashCheck, Cause> {
    handover::check_flash(peer, &reach(peer).await?).await
}

pub(crate) async fn verify(peer: &Peer<'_>, image: &Image) -> Result<Verified, Cause> {
    let module = reach(peer).await?;
    let stored = match module.stored_crc {
        StoredCrc::Value(stored) => stored,
        StoredCrc::HalfWritten => return Err(Cause::Mismatch(None)),
        StoredCrc::Absent | StoredCrc::Unknown => return Err(Cause::NoCrc),
    };
    let sealed = module.likeliest_seal(image)?;
    if sealed.crc() != stored {
        return Err(Cause::OtherImage { stored, image: sealed.crc() });
    }

    peer.stage(Stage::Verifying);
    let check = async || {
        let may_ask = module.control == Control::Bootloader || may_pause(peer).await?.is_ok();
        let is_good = if may_ask { check_flash(peer, &sealed).await? } else { None };
        if is_good == Some(false) {
            return Err(Cause::Mismatch(None));
        }
        // A module that fell silent in its check has not shown that it lacks one.
        if is_good.is_none() && stored_crc(peer, Patience::Glance).await?.is_none() {
            return Err(Cause::FellSilent(object::FLASH_CHECK));
        }
        let in_bootloader = peer.stays_in_bootloader();
        if in_bootloader && !matches_digest(peer, &sealed).await? {
            peer.pause(peer.grace()).await?;
            return Err(match data_beyond(peer, &sealed).await? {
                Some(data) => Cause::Mismatch(Some(data.start)),
                None => Cause::Mismatch(None),
            });
        }
        Ok(Verified {
            crc: stored,
            flash_checked: is_good.is_some(),
            beyond_crc_compared: in_bootloader,
        })
    };
    if module.capabilities.is_some() {
        peer.expect_bootloader();
    }
    let verified = match check().await {
        // The bootloader's window has closed.
        Err(Cause::Reset | Cause::FellSilent(_)) if peer.stays_in_bootloader() => {
            peer.expect_anything();
            check().await?
        }
        verdict => verdict?,
    };
    if !verified.beyond_crc_compared && !sealed.is_plain() {
        peer.warn(Warning::BeyondCrcNotCompared);
    }
    Ok(verified)
}
