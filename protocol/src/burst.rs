//! The burst read: one request, and many frames of flash or EEPROM in reply.
//!
//! The host writes a [`Burst`] to [`object::BURST`](crate::object::BURST). On its SDO reply
//! identifier the module sends that many frames `[`[`data_mark`]`, 7 bytes]`, then the write's own
//! reply, whose data is an [`End`]. Requests that come meanwhile wait their turn. The module
//! remembers nothing afterwards, so the host mends any loss by asking again.

use crate::ByteAddress;

/// Bytes of memory in each data frame.
pub const PAYLOAD: usize = 7;

/// Tags count up to this, and wrap.
pub const TAGS: u8 = 64;

/// In a request's third byte: read the EEPROM.
pub const EEPROM: u8 = 0x80;

/// The first byte of a data frame, with `left` frames to go, itself included.
///
/// E0h to EFh is no SDO reply. Nor is it 03h, 04h or FFh, which a CEAD20 obeys on these identifiers.
pub const fn data_mark(left: u8) -> u8 {
    0xE0 | left & 0x0F
}

/// A request. Bytes beyond the memory's end may be anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Burst {
    /// Whether to read the EEPROM, and not the flash.
    pub eeprom: bool,
    /// The first byte.
    pub from: ByteAddress,
    /// How many data frames.
    pub frames: u8,
    /// Below [`TAGS`]. It returns in the [`End`].
    pub tag: u8,
}

impl Burst {
    /// `[address bits 0 to 7, bits 8 to 15, bit 16 + tag × 2 + EEPROM, frames]`.
    pub const fn to_bytes(self) -> [u8; 4] {
        let [low, middle, high, _] = self.from.0.to_le_bytes();
        let memory = if self.eeprom { EEPROM } else { 0 };
        [low, middle, high & 1 | (self.tag % TAGS) << 1 | memory, self.frames]
    }

    /// The start value of [`End::check`], so that the data vouches for its address.
    pub const fn check_start(self) -> u16 {
        self.from.0 as u16
    }
}

/// What follows a burst's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    /// [`crc16_from`](crate::crc16_from) [`Burst::check_start`] over all of the data.
    pub check: u16,
    /// The request's tag.
    pub tag: u8,
}

impl End {
    /// From `[check low, check high, tag × 2 in bits 1 to 6, 0]`.
    pub const fn parse([low, high, flags, _]: [u8; 4]) -> Self {
        Self { check: u16::from_le_bytes([low, high]), tag: (flags >> 1) % TAGS }
    }
}
