//! The quick backup's comparison of a flash with another module's copy.

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::{PAGE_SIZE, Page};

use crate::memory::{Bootloader, Programmer};
use crate::sdo_client::Peer;
use crate::{Backup, Cause, Stage};

pub(super) const SAMPLES_PER_PAGE: u32 = 2;

/// `copy` as this module's backup, if the flash agrees with it in a sample.
pub(super) async fn share(
    bootloader: &Bootloader<'_>,
    peer: &Peer<'_>,
    copy: &Image,
) -> Result<Option<Backup>, Cause> {
    let Ok(copy) = copy.seal(bootloader.chip) else { return Ok(None) };
    let is_shared = agrees(bootloader.programmer(peer).await?, &copy).await?;
    Ok(is_shared.then(|| Backup { shared: true, ..Backup::of_image(&copy) }))
}

/// The sample is the trailer, and some bytes of every page.
async fn agrees(programmer: Programmer<'_>, copy: &SealedImage) -> Result<bool, Cause> {
    let (peer, chip) = (programmer.peer(), copy.chip());
    if programmer.read_bytes(chip.trailer_address()).await? != copy.trailer().0 {
        return Ok(false);
    }
    for page in (0..=chip.last_page().0).map(Page) {
        peer.progress(Stage::Comparing, page.start().0 as usize, chip.boot_start().0 as usize);
        let expected = copy.page(page);
        for offset in offsets(page, peer.node.get()) {
            if programmer.read_flash(page.byte(offset)).await? != expected[usize::from(offset)] {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// Data that an application stores mostly begins with a page. The other place varies, so that the
/// modules of a bus together cover many.
fn offsets(page: Page, node: u8) -> [u8; SAMPLES_PER_PAGE as usize] {
    let varying = (usize::from(page.0) * 97 + usize::from(node) * 31) % (PAGE_SIZE - 1) + 1;
    [0, varying as u8]
}
