//! The base of a delta stream: what a module's flash is assumed to hold before it.

use elmbflash_images::{KnownFlash, SealedImage};
use elmbflash_protocol::{PAGE_SIZE, Page, crc32};

use crate::link::join_all;
use crate::memory::page_digest;
use crate::sdo_client::Peer;
use crate::{Cause, Stage, StoredCrc, Warning};

/// Asking a module about a page takes a tenth of the frames that sending the page takes, and only
/// the sending is shared. So with more modules than this it is quicker to send everything.
const MOST_MODULES_ASKED: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Base {
    Nothing,
    /// The old image that the user gave, with its CRC.
    OldImage,
    /// That image's code, sealed in some other way or not at all.
    OldCode,
    /// The flash holds parts of the old image and the new, and its page digests tell which.
    Ask,
}

impl Base {
    pub async fn first(
        peer: &Peer<'_>,
        stored: StoredCrc,
        old: Option<&SealedImage>,
    ) -> Result<Self, Cause> {
        let old = match old {
            None => return Ok(Self::Nothing),
            Some(old) if stored == StoredCrc::Value(old.crc()) => return Ok(Self::OldImage),
            Some(old) => old,
        };
        // One page is enough to compare, since nearly any change to a program moves its last bytes.
        if let Some(last_whole) = (old.code().len() / PAGE_SIZE).checked_sub(1) {
            let page = Page(last_whole as u16);
            if page_digest(peer, page).await? == Some(crc32(&old.page(page))) {
                return Ok(Self::OldCode);
            }
        }
        peer.warn(Warning::NotTheOldImage);
        Ok(Self::Nothing)
    }

    /// Returns the base to try next, after a stream on this base has failed the module's checks.
    pub fn disproved(self, peer: &Peer<'_>) -> Option<Self> {
        match self {
            Self::OldImage | Self::OldCode => {
                peer.warn(Warning::NotTheOldImage);
                Some(Self::Ask)
            }
            Self::Ask => Some(Self::Nothing),
            Self::Nothing => None,
        }
    }
}

/// Returns the flash contents that all of `modules` are assumed to share.
pub(super) async fn common_flash(
    modules: &[(&Peer<'_>, Base)],
    new: &SealedImage,
    old: Option<&SealedImage>,
) -> KnownFlash {
    let count = |wanted| modules.iter().filter(|&&(_, base)| base == wanted).count();
    if count(Base::Nothing) > 0 || count(Base::Ask) > MOST_MODULES_ASKED {
        return KnownFlash::unknown();
    }
    // A `KnownFlash` is large, so one is made for each base and not for each module.
    let told =
        [(Base::OldImage, old.map(SealedImage::body)), (Base::OldCode, old.map(SealedImage::code))];
    let told = told.into_iter().filter(|&(base, _)| count(base) > 0);
    let told = told.map(|(_, bytes)| KnownFlash::holding(bytes.unwrap_or_default()));
    let to_ask = modules.iter().filter(|&&(_, base)| base == Base::Ask);
    // Whatever keeps a module from answering will show again when it is subscribed.
    let asked = join_all(to_ask.map(async |&(peer, _)| {
        ask(peer, new, old).await.unwrap_or_else(|_| KnownFlash::unknown())
    }));
    let common = asked.await.into_iter().chain(told).reduce(|mut common, known| {
        common.intersect(&known);
        common
    });
    common.unwrap_or_else(KnownFlash::unknown)
}

async fn ask(
    peer: &Peer<'_>,
    new: &SealedImage,
    old: Option<&SealedImage>,
) -> Result<KnownFlash, Cause> {
    let mut known = KnownFlash::unknown();
    for page in (0..new.body().len().div_ceil(PAGE_SIZE) as u16).map(Page) {
        peer.progress(Stage::Comparing, page.start().0 as usize, new.body().len());
        let Some(digest) = page_digest(peer, page).await? else { break };
        let mut images = [new].into_iter().chain(old);
        if let Some(image) = images.find(|image| crc32(&image.page(page)) == digest) {
            known.learn(page, image.body());
        }
    }
    Ok(known)
}
