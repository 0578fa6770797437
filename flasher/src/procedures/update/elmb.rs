//! Updates our bootloader through object 5F50h, a byte to each request.

use elmbflash_images::SealedImage;
use elmbflash_protocol::{ERASED, PAGE_SIZE, Page};

use crate::memory::{self, Programmer};
use crate::sdo_client::{Patience, Peer};
use crate::state::Step;
use crate::{Cause, Stage};

pub(super) async fn update(peer: &Peer<'_>, image: &SealedImage) -> Result<(), Cause> {
    peer.stage(Stage::Erasing);
    let written = write(Programmer::enable_ours(peer).await?, image).await;
    memory::explained(peer, written).await
}

async fn write(programmer: Programmer<'_>, image: &SealedImage) -> Result<(), Cause> {
    let peer = programmer.peer();
    erase(programmer, image).await?;
    // An End instruction from any master makes bootloader EO10 take its flash for complete. The
    // trailer is written first and the reset vector last, so such a flash never starts.
    let mut pages: Vec<_> = image.pages().collect();
    pages.sort_by_key(|&(page, _)| (page == Page(0), page != image.chip().last_page()));
    for (done, (page, data)) in pages.iter().enumerate() {
        peer.progress(Stage::Writing, done * PAGE_SIZE, pages.len() * PAGE_SIZE);
        // The page buffer starts out blank, so FFh bytes are not sent.
        for (offset, &byte) in (0..=u8::MAX).zip(data).filter(|&(_, &byte)| byte != ERASED) {
            programmer.load(page.byte(offset), byte).await?;
        }
        programmer.write_page(*page).await?;
    }
    programmer.end(Patience::PROMPT).await?;
    memory::await_sealed(peer, image).await?;
    let is_whole = image.is_plain() || memory::matches_digest(peer, image).await?;
    if is_whole { Ok(()) } else { Err(Cause::Mismatch(None)) }
}

pub(super) async fn erase(programmer: Programmer<'_>, image: &SealedImage) -> Result<(), Cause> {
    let peer = programmer.peer();
    peer.stage(Stage::Erasing);
    peer.check()?;
    peer.tracker.before(Step::WriteFlash(image));
    peer.uncancelled(programmer.erase()).await
}
