//! The microcontrollers found in ELMB-family modules.

use crate::{ByteAddress, Page, Trailer};

/// Bytes at the top of flash that belong to the bootloader.
pub const BOOT_SECTION_SIZE: u32 = 8192;

/// A supported microcontroller. Our bootloader runs on the AT90CAN64 and AT90CAN128 only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Chip {
    /// 32 KiB of flash.
    At90can32,
    /// 64 KiB of flash.
    At90can64,
    /// 128 KiB of flash.
    At90can128,
    /// 128 KiB of flash: the original ELMB128.
    Atmega128,
}

impl Chip {
    /// Every chip, smallest first.
    pub const ALL: [Self; 4] =
        [Self::At90can32, Self::At90can64, Self::At90can128, Self::Atmega128];

    /// The name in the datasheet.
    pub const fn name(self) -> &'static str {
        match self {
            Self::At90can32 => "AT90CAN32",
            Self::At90can64 => "AT90CAN64",
            Self::At90can128 => "AT90CAN128",
            Self::Atmega128 => "ATmega128",
        }
    }

    /// The three signature bytes.
    #[inline(always)]
    pub const fn signature(self) -> [u8; 3] {
        match self {
            Self::At90can32 => [0x1E, 0x95, 0x81],
            Self::At90can64 => [0x1E, 0x96, 0x81],
            Self::At90can128 => [0x1E, 0x97, 0x81],
            Self::Atmega128 => [0x1E, 0x97, 0x02],
        }
    }

    /// The chip with these signature bytes.
    pub fn from_signature(signature: [u8; 3]) -> Option<Self> {
        Self::ALL.into_iter().find(|chip| chip.signature() == signature)
    }

    /// Bytes of flash, boot section included.
    pub const fn flash_size(self) -> u32 {
        match self {
            Self::At90can32 => 0x8000,
            Self::At90can64 => 0x1_0000,
            Self::At90can128 | Self::Atmega128 => 0x2_0000,
        }
    }

    /// Bytes of EEPROM.
    pub const fn eeprom_size(self) -> u16 {
        (self.flash_size() / 32) as u16
    }

    /// The boot section's first byte, which is also the application section's size.
    pub const fn boot_start(self) -> ByteAddress {
        ByteAddress(self.flash_size() - BOOT_SECTION_SIZE)
    }

    /// Where the [`Trailer`] stands.
    pub const fn trailer_address(self) -> ByteAddress {
        ByteAddress(self.boot_start().0 - Trailer::SIZE as u32)
    }

    /// The application section's last page, which holds the trailer.
    pub const fn last_page(self) -> Page {
        self.trailer_address().page()
    }

    /// Where a bootloader with [anti-rollback](crate::status::Features::anti_rollback) keeps its
    /// counter. An image for it, CRC included, must end before this page.
    pub const fn counter_page(self) -> Page {
        Page(self.last_page().0 - 1)
    }

    /// The most code that leaves room for the CRC and the trailer.
    pub const fn code_capacity(self) -> u32 {
        self.trailer_address().0 - 2
    }
}

impl core::fmt::Display for Chip {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.pad(self.name())
    }
}
