//! Anti-rollback: the security counter, below which no manifest is accepted.
//!
//! While the application is whole, the counter is the one in its manifest. Each check that finds
//! it whole copies that to the [reserved page](elmbflash_protocol::Chip::counter_page), and a
//! manifest is accepted only after such a check. So one of the two is always good:
//!
//! | Power fails | The application | The page | The counter |
//! |---|---|---|---|
//! | In an update | is not whole | is not touched | the page's: the old one |
//! | After it, before the copy | is whole | is out of date | the new manifest's |
//! | In the copy's erase or write | is whole | is undefined | the new manifest's |
//!
//! To the bus the page reads as erased, so a host that knows nothing of it finds just its image.

use elmbflash_protocol::manifest::{self, Manifest};
use elmbflash_protocol::{ERASED, PAGE_SIZE, Page};

use crate::place::Place;
use crate::secure::TAIL_SIZE;
use crate::{Board, Bootloader};

/// The counter is its page's last byte. It is inverted, so that an erased page says 0.
const OFFSET: u8 = u8::MAX;

impl<B: Board> Bootloader<B> {
    #[inline(always)]
    pub(crate) fn is_counter_page(&self, page: Page) -> bool {
        self.board.is_anti_rollback() && page == self.board.chip().counter_page()
    }

    /// The bytes before the trailer that an image may not use.
    #[inline(always)]
    pub(crate) fn reserved_bytes(&self) -> u32 {
        let chip = self.board.chip();
        let reserved = chip.trailer_address().0 - chip.counter_page().start().0;
        if self.board.is_anti_rollback() { reserved } else { 0 }
    }

    /// Not to be trusted if it leaves a fault.
    #[inline(never)]
    pub(crate) fn security_counter(&mut self) -> u8 {
        self.finish_job();
        self.check_if_unknown();
        self.finish_job();
        !self.board.flash_byte(self.board.chip().counter_page(), OFFSET)
    }

    /// Call it when the image that ends at the job's end has been found whole.
    #[inline(always)]
    pub(crate) fn copy_counter(&mut self) {
        self.read_before_end(TAIL_SIZE as usize - (Manifest::COUNTER - 1));
        let counter = manifest::counter_in([self.store.spare[0][0], self.store.spare[0][1]]);
        self.store.write_counter_page(&mut self.board, !counter);
    }

    /// A byte of flash, as the bus is shown it.
    pub(crate) fn shown_byte(&mut self, at: Place) -> u8 {
        if self.is_counter_page(at.page) { ERASED } else { at.read(&mut self.board) }
    }

    /// Continues a CRC-32 over a page, as the bus is shown it.
    #[inline(always)]
    pub(crate) fn shown_digest(&mut self, digest: u32, page: Page) -> u32 {
        if !self.board.is_anti_rollback() {
            return self.board.flash_crc32(digest, page, PAGE_SIZE);
        }
        // The erased first byte stands in for the counter.
        let hidden = usize::from(self.is_counter_page(page));
        let digest = self.board.flash_crc32(digest, page, PAGE_SIZE - hidden);
        self.board.flash_crc32(digest, page, hidden)
    }
}
