//! Proves that a bootloader can write, on a page where failing does no harm.

use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, Page, Trailer};

use super::{Programmer, Write, sealed_length};
use crate::Cause;

/// Each bit is tried both ways, and no byte is one that an instruction's echo would give.
const PATTERN: [u8; 4] = [0x5A, 0xA5, 0x3C, 0xC3];

/// A write that has been seen to work.
#[derive(Clone, Copy)]
pub(crate) struct Proof {
    pub write: Write,
    /// Where [`PATTERN`] now stands.
    pub at: ByteAddress,
}

/// The highest blank page beyond the application. The last page is never taken: it has the trailer.
pub(crate) async fn blank_page(
    programmer: Programmer<'_>,
    chip: Chip,
) -> Result<Option<Page>, Cause> {
    let length = sealed_length(Trailer(programmer.read_bytes(chip.trailer_address()).await?), chip);
    let first_free = length.map_or(1, |length| length.0.div_ceil(PAGE_SIZE as u32) as u16);
    'pages: for page in (first_free..chip.last_page().0).rev().map(Page) {
        for offset in 0..=u8::MAX {
            if programmer.read_flash(page.byte(offset)).await? != ERASED {
                continue 'pages;
            }
        }
        return Ok(Some(page));
    }
    Ok(None)
}

/// Tries each way of writing on its own bytes of the blank `page`. `None` if none works.
pub(crate) async fn prove_write(
    programmer: Programmer<'_>,
    page: Page,
) -> Result<Option<Proof>, Cause> {
    for (write, offset) in Write::ALL.into_iter().zip((0..).step_by(PATTERN.len())) {
        let at = page.byte(offset);
        let was_taken = match send_pattern(programmer, write, at).await {
            Err(Cause::Refused { .. } | Cause::FellSilent(_)) => false,
            sent => sent.map(|()| true)?,
        };
        let proof = Proof { write, at };
        // The read tells a silent bus from an ignored instruction. A bootloader that refuses 4Ch
        // may have written the loads all the same.
        if proof.stands(programmer).await? && was_taken {
            return Ok(Some(proof));
        }
    }
    Ok(None)
}

async fn send_pattern(
    programmer: Programmer<'_>,
    write: Write,
    at: ByteAddress,
) -> Result<(), Cause> {
    for (address, byte) in (at.0..).map(ByteAddress).zip(PATTERN) {
        programmer.write_byte(address, byte).await?;
    }
    match write {
        Write::Paged => programmer.write_page(at.page()).await,
        Write::Bytewise => Ok(()),
    }
}

impl Proof {
    pub async fn stands(self, programmer: Programmer<'_>) -> Result<bool, Cause> {
        Ok(programmer.read_bytes(self.at).await? == PATTERN)
    }

    /// Writes the page blank again, which works where a write erases first. Tells whether it did.
    pub async fn wipe(self, programmer: Programmer<'_>) -> Result<bool, Cause> {
        let page = self.at.page();
        let used = || (0..(PATTERN.len() * Write::ALL.len()) as u8).map(|offset| page.byte(offset));
        for address in used() {
            programmer.write_byte(address, ERASED).await?;
        }
        if self.write == Write::Paged {
            programmer.write_page(page).await?;
        }
        for address in used() {
            if programmer.read_flash(address).await? != ERASED {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
