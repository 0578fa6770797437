//! A byte address as an AVR likes it. The compiler spends much code on 32-bit numbers, and passes
//! three-byte arrays through the stack; a page and an offset travel in registers.

use elmbflash_protocol::{ByteAddress, Chip, Page, Trailer};

use crate::Board;

/// A byte in flash or, as the end of a range from 0, a length. A [`Trailer`] is kept as the length
/// that it spells, possible or not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) page: Page,
    pub(crate) offset: u8,
}

impl Place {
    pub(crate) const START: Self = Self::of(ByteAddress(0));
    pub(crate) const HALF_WRITTEN: Self = Self::from_trailer(Trailer::HALF_WRITTEN);
    pub(crate) const NO_CRC: Self = Self::from_trailer(Trailer::ABSENT);

    #[inline(always)]
    pub(crate) const fn of(address: ByteAddress) -> Self {
        Self { page: address.page(), offset: address.offset() }
    }

    /// From a number as it came, low byte first. One beyond 24 bits stays too large.
    #[inline(always)]
    pub(crate) const fn from_le_bytes([offset, low, high, top]: [u8; 4]) -> Self {
        let page = if top == 0 { u16::from_le_bytes([low, high]) } else { u16::MAX };
        Self { page: Page(page), offset }
    }

    #[inline(always)]
    pub(crate) const fn from_trailer(Trailer([high, offset, middle]): Trailer) -> Self {
        Self { page: Page(u16::from_le_bytes([middle, high])), offset }
    }

    #[inline(always)]
    pub(crate) const fn to_trailer(self) -> Trailer {
        let [middle, high] = self.page.0.to_le_bytes();
        Trailer([high, self.offset, middle])
    }

    /// As a trailer: whether it claims that there is a CRC, as [`Trailer::length`] does.
    #[inline(always)]
    pub(crate) const fn is_length(self) -> bool {
        self.page.0 < 0x200
    }

    /// Whether a range that ends here leaves `spare` bytes before the trailer.
    #[inline(always)]
    pub(crate) fn fits(self, chip: Chip, spare: u32) -> bool {
        self.is_at_most(Self::of(ByteAddress(chip.trailer_address().0 - spare)))
    }

    #[inline(always)]
    pub(crate) fn is_at_most(self, limit: Self) -> bool {
        self.page < limit.page || self.page == limit.page && self.offset <= limit.offset
    }

    #[inline(always)]
    pub(crate) fn advance(&mut self) {
        self.offset = self.offset.wrapping_add(1);
        if self.offset == 0 {
            self.page.0 += 1;
        }
    }

    #[inline(always)]
    pub(crate) fn address(self) -> ByteAddress {
        self.page.byte(self.offset)
    }

    /// Where the last `bytes` of a range that ends here begin.
    #[inline(never)]
    pub(crate) fn less(self, bytes: usize) -> ByteAddress {
        ByteAddress(self.address().0.wrapping_sub(bytes as u32))
    }

    #[inline(always)]
    pub(crate) fn read(self, board: &mut impl Board) -> u8 {
        board.flash_byte(self.page, self.offset)
    }
}
