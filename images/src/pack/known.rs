//! What the host assumes a module's flash to hold.

use elmbflash_protocol::page_code::ADDRESS_MASK;
use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, Page, PageData};

/// A byte's value, or [`UNKNOWN`].
pub(super) type Cell = u16;
/// Equal to no byte.
pub(super) const UNKNOWN: Cell = 0x100;

/// The bytes of flash that a stream may copy from, and need not send. A wrong assumption makes a page
/// or the image fail its check on the module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownFlash {
    pub(super) cells: Vec<Cell>,
}

impl KnownFlash {
    /// Nothing is known.
    pub fn unknown() -> Self {
        Self { cells: vec![UNKNOWN; ADDRESS_MASK as usize + 1] }
    }

    /// The flash holds this [`body`](crate::SealedImage::body).
    pub fn holding(body: &[u8]) -> Self {
        let mut known = Self::unknown();
        known.set(ByteAddress(0), body);
        known
    }

    /// `page` holds its part of `body`, and FFh beyond: a stream wrote it, or its digest says so.
    pub fn learn(&mut self, page: Page, body: &[u8]) {
        self.set(page.start(), &crate::sealed::page_of(body, page));
    }

    /// Keeps what also holds for `other`, so that one stream serves both modules.
    pub fn intersect(&mut self, other: &Self) {
        for (cell, other) in self.cells.iter_mut().zip(&other.cells) {
            if cell != other {
                *cell = UNKNOWN;
            }
        }
    }

    fn set(&mut self, start: ByteAddress, bytes: &[u8]) {
        for (cell, &byte) in self.cells.iter_mut().skip(start.0 as usize).zip(bytes) {
            *cell = byte.into();
        }
    }

    pub(super) fn holds(&self, page: Page, data: &PageData) -> bool {
        self.page(page).iter().zip(data).all(|(&cell, &byte)| cell == byte.into())
    }

    pub(super) fn knows_some_of(&self, page: Page) -> bool {
        self.page(page).iter().any(|&cell| cell != UNKNOWN)
    }

    /// The cells that a copy may read. A blank where some chip has its trailer may be that trailer.
    pub(super) fn readable(&self) -> Vec<Cell> {
        let mut cells = self.cells.clone();
        for chip in Chip::ALL {
            let trailer = chip.trailer_address().0 as usize..chip.boot_start().0 as usize;
            for cell in cells[trailer].iter_mut().filter(|cell| **cell == ERASED.into()) {
                *cell = UNKNOWN;
            }
        }
        cells
    }

    fn page(&self, page: Page) -> &[Cell] {
        &self.cells[page.start().0 as usize..][..PAGE_SIZE]
    }
}
