//! Asking a module about its flash.

use std::ops::Range;
use std::time::Duration;

use elmbflash_images::SealedImage;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, ERASED, PAGE_SIZE, Page, crc32, crc32_from, object};

use super::{Offer, await_idle, flash_digest, unsubscribe};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::Finding;
use crate::{Cause, Stage, StoredCrc};

/// Asked to check this much flash or more, ELMBio 4.3.3 hangs until its power is cycled.
const ELMBIO_HANGS_AT: ByteAddress = ByteAddress(0x1_0000);

/// NIKHEF's programs run the CRC bit by bit.
const CHECK_TIME_PER_BYTE: Duration = Duration::from_micros(40);

/// Reads 3000h:3. `None` means silence.
pub(crate) async fn stored_crc(
    peer: &Peer<'_>,
    patience: Patience,
) -> Result<Option<StoredCrc>, Cause> {
    Ok(match peer.read_number(object::STORED_CRC, patience).await? {
        Answer::Value(crc) => Some(StoredCrc::Value(crc as u16)),
        Answer::Abort(AbortCode::UNSUPPORTED) => Some(StoredCrc::Absent),
        Answer::Abort(AbortCode::HARDWARE) => Some(StoredCrc::HalfWritten),
        Answer::Abort(_) => Some(StoredCrc::Unknown),
        Answer::Silence => None,
    })
}

/// Has the module check its flash through 3000h:1, and tells whether it is good. `None` if it does
/// not say, or must not be asked.
///
/// The module's stored CRC must be `image`'s, since nothing else vouches for its length.
pub(crate) async fn check_flash(
    peer: &Peer<'_>,
    image: &SealedImage,
) -> Result<Option<bool>, Cause> {
    if !peer.stays_in_bootloader() && image.length() >= ELMBIO_HANGS_AT {
        return Ok(None);
    }
    let answer =
        peer.read_slow(object::FLASH_CHECK, CHECK_TIME_PER_BYTE * image.length().0).await?;
    Ok(answer.value().map(|remainder| remainder as u16 == 0))
}

/// As [`check_flash`], for a module whose image is unknown, and which is known not to hang in it.
pub(crate) async fn check_unknown_flash(peer: &Peer<'_>) -> Result<Option<bool>, Cause> {
    let work = CHECK_TIME_PER_BYTE * ELMBIO_HANGS_AT.0;
    match peer.read_slow(object::FLASH_CHECK, work).await? {
        Answer::Value(remainder) => Ok(Some(remainder as u16 == 0)),
        Answer::Abort(AbortCode::HARDWARE) => Ok(Some(false)),
        Answer::Abort(_) => Ok(None),
        // A module that still answers other requests merely ignores this one.
        Answer::Silence => match stored_crc(peer, Patience::Glance).await? {
            Some(_) => Ok(None),
            None => Err(Cause::FellSilent(object::FLASH_CHECK)),
        },
    }
}

/// Our bootloader only. `None` if it has no digests, as a secure one may not.
pub(crate) async fn page_digest(peer: &Peer<'_>, page: Page) -> Result<Option<u32>, Cause> {
    match peer.read(object::page_digest(page)).await {
        Err(Cause::Refused { .. }) => Ok(None),
        digest => digest.map(Some),
    }
}

/// Whether the whole application section is as `image` has it. Our bootloader only.
pub(crate) async fn matches_digest(peer: &Peer<'_>, image: &SealedImage) -> Result<bool, Cause> {
    peer.stage(Stage::Comparing);
    match flash_digest(peer, image.chip()).await {
        Err(Cause::Refused { .. }) => Ok(false),
        digest => Ok(digest? == digest_of(image)),
    }
}

/// What [`flash_digest`] gives for a module that holds `image`.
pub(crate) fn digest_of(image: &SealedImage) -> u32 {
    (0..=image.chip().last_page().0)
        .fold(0, |digest, page| crc32_from(digest, &image.page(Page(page))))
}

/// For a module that holds `image`'s code: the pages after that code in which it holds something
/// that `image` does not. Our bootloader only.
pub(crate) async fn data_beyond(
    peer: &Peer<'_>,
    image: &SealedImage,
) -> Result<Option<Range<ByteAddress>>, Cause> {
    let (chip, mut found) = (image.chip(), None::<Range<ByteAddress>>);
    for page in (image.length().page().0..=chip.last_page().0).map(Page) {
        peer.progress(Stage::Comparing, page.start().0 as usize, chip.boot_start().0 as usize);
        let Some(digest) = page_digest(peer, page).await? else { break };
        if digest != crc32(&image.page(page)) && digest != blank_digest() {
            let start = found.map_or(page.start().max(image.length()), |earlier| earlier.start);
            found = Some(start..Page(page.0 + 1).start().min(chip.trailer_address()));
        }
    }
    Ok(found)
}

pub(super) fn blank_digest() -> u32 {
    crc32(&[ERASED; PAGE_SIZE])
}

/// Whether our bootloader would start what the flash holds. Its own verdict is void after any step
/// of an update, so it is made to check again.
pub(crate) async fn verdict(peer: &Peer<'_>, offer: Offer) -> Result<Finding, Cause> {
    unsubscribe(peer).await?;
    let is_startable = match stored_crc(peer, Patience::PROMPT).await? {
        Some(StoredCrc::HalfWritten) => return Ok(Finding::HalfWritten),
        Some(StoredCrc::Value(_)) => {
            let longest = CHECK_TIME_PER_BYTE * offer.capabilities.chip.boot_start().0;
            peer.read_slow(object::FLASH_CHECK, longest).await?.required(object::FLASH_CHECK)?;
            await_idle(peer, Stage::Verifying, 0).await?.condition.startable
        }
        Some(StoredCrc::Absent) => {
            !offer.capabilities.secure && page_digest(peer, Page(0)).await? != Some(blank_digest())
        }
        Some(StoredCrc::Unknown) => return Ok(Finding::Waiting),
        None => return Ok(Finding::Silence),
    };
    Ok(if is_startable { Finding::Startable } else { Finding::Unstartable })
}
