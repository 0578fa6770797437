//! The quick backup's comparison of a flash with another module's copy.

use elmbflash_images::SealedImage;
use elmbflash_protocol::{PAGE_SIZE, Page};

use crate::memory::Programmer;
use crate::{Cause, Stage};

pub(super) const SAMPLES_PER_PAGE: u32 = 2;

/// Whether the flash agrees with `copy` in its trailer, and in some bytes of every page.
pub(super) async fn agrees(programmer: Programmer<'_>, copy: &SealedImage) -> Result<bool, Cause> {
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
