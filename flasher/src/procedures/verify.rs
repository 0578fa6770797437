//! Compares a module with an image, through object 3000h.

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::Chip;

use crate::handover::{Purpose, identify};
use crate::memory::check_flash;
use crate::sdo_client::Peer;
use crate::{Cause, Stage, StoredCrc};

/// A module holds the image that it was compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The CRC that both have.
    pub crc: u16,
    /// The module also checked its flash against that CRC.
    pub flash_checked: bool,
}

pub(crate) async fn verify(peer: &Peer<'_>, image: &Image) -> Result<Verified, Cause> {
    peer.stage(Stage::Identifying);
    let module = identify(peer, Purpose::Report).await?;
    let module = module.filter(|_| peer.has_answered()).ok_or(Cause::NoAnswer)?;
    peer.check_unshared()?;
    let stored = match module.stored_crc {
        StoredCrc::Value(stored) => stored,
        StoredCrc::HalfWritten => return Err(Cause::Mismatch(None)),
        StoredCrc::Absent | StoredCrc::Unknown => return Err(Cause::NoCrc),
    };
    let sealed = match module.chip {
        Some(chip) => image.seal(chip)?,
        None => seal_to_match(image, stored)?,
    };
    if sealed.crc() != stored {
        return Err(Cause::OtherImage { stored, image: sealed.crc() });
    }

    peer.stage(Stage::Verifying);
    if module.capabilities.is_some() {
        peer.expect_bootloader();
    }
    let is_good = match check_flash(peer, &sealed).await {
        // The bootloader's window has closed.
        Err(Cause::Reset) => {
            peer.expect_anything();
            check_flash(peer, &sealed).await?
        }
        verdict => verdict?,
    };
    match is_good {
        Some(false) => Err(Cause::Mismatch(None)),
        _ => Ok(Verified { crc: stored, flash_checked: is_good.is_some() }),
    }
}

/// For a module that does not name its chip: an image that is padded has a CRC for each.
fn seal_to_match(image: &Image, stored: u16) -> Result<SealedImage, Cause> {
    let seals = Chip::ALL.into_iter().filter_map(|chip| image.seal(chip).ok());
    match seals.max_by_key(|sealed| sealed.crc() == stored) {
        Some(sealed) => Ok(sealed),
        None => Ok(image.seal(Chip::At90can128)?),
    }
}
