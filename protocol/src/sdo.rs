//! The parts of CiA 301's SDO protocol that an update uses. Each constant is a frame's first byte
//! or a part of it.

/// Selects the command in a first byte.
pub const COMMAND: u8 = 0xE0;
/// Either side ends a transfer.
pub const ABORT: u8 = 0x80;

/// Client: read an object.
pub const UPLOAD: u8 = 0x40;
/// Server: the value, or with [`EXPEDITED`] clear the start of a segmented upload.
pub const UPLOAD_REPLY: u8 = 0x40;
/// Client: send the next segment of an upload.
pub const UPLOAD_SEGMENT: u8 = 0x60;

/// Client: write an object.
pub const DOWNLOAD: u8 = 0x20;
/// Server: accepted.
pub const DOWNLOAD_REPLY: u8 = 0x60;
/// In [`DOWNLOAD`] and [`UPLOAD_REPLY`]: the value is in this frame.
pub const EXPEDITED: u8 = 0x02;
/// In [`DOWNLOAD`] and [`UPLOAD_REPLY`]: the size is given.
pub const SIZED: u8 = 0x01;

/// Up to seven bytes, from the client in a download and from the server in an upload.
pub const SEGMENT: u8 = 0x00;
/// Server: segment accepted.
pub const SEGMENT_REPLY: u8 = 0x20;
/// Alternates from one segment to the next.
pub const TOGGLE: u8 = 0x10;
/// In [`SEGMENT`]: no more follow.
pub const LAST_SEGMENT: u8 = 0x01;

/// Client: start a block download, or with [`BLOCK_END`] end it.
pub const BLOCK_DOWNLOAD: u8 = 0xC0;
/// Server: block download accepted, or with [`BLOCK_END`] complete.
pub const BLOCK_REPLY: u8 = 0xA0;
/// In [`BLOCK_DOWNLOAD`] and [`BLOCK_REPLY`]: the transfer's end.
pub const BLOCK_END: u8 = 0x01;
/// At the start of a block download: the size is given.
pub const BLOCK_SIZED: u8 = 0x02;
/// At the start of a block download: this side can check a CRC.
pub const BLOCK_CRC: u8 = 0x04;
/// Server: `[BLOCK_ACK, last segment taken, segments in the next block]`.
pub const BLOCK_ACK: u8 = 0xA2;
/// With a block segment's number: no more follow.
pub const BLOCK_LAST: u8 = 0x80;
/// The most segments that a block can have.
pub const BLOCK_SEGMENTS: u8 = 127;

/// Our extension, for a lost acknowledgement, which CiA 301 cannot recover from: the client sends
/// `[BLOCK_SYNC, tag]`, segment number 0 being otherwise unused. The server starts a new block and
/// answers `[BLOCK_SYNC_REPLY, tag, low, high]` with the number of segments that it has taken in
/// the whole transfer. A frame equal to the one before is ignored, so vary `tag`.
pub const BLOCK_SYNC: u8 = 0x00;
/// See [`BLOCK_SYNC`].
pub const BLOCK_SYNC_REPLY: u8 = 0xA3;

/// The flags of an expedited transfer of `size` bytes, 1 to 4.
pub const fn expedited(size: u8) -> u8 {
    (4 - size) << 2 | EXPEDITED | SIZED
}

/// Why a transfer was aborted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AbortCode(pub u32);

impl AbortCode {
    /// The toggle bit did not alternate.
    pub const TOGGLE: Self = Self(0x0503_0000);
    /// The other side fell silent.
    pub const TIMED_OUT: Self = Self(0x0504_0000);
    /// The command is unknown, or out of place.
    pub const BAD_COMMAND: Self = Self(0x0504_0001);
    /// A block transfer's CRC is wrong.
    pub const BLOCK_CRC: Self = Self(0x0504_0004);
    /// Unsupported access. From 3000h: the flash holds no CRC.
    pub const UNSUPPORTED: Self = Self(0x0601_0000);
    /// The object cannot be read.
    pub const WRITE_ONLY: Self = Self(0x0601_0001);
    /// The object cannot be written.
    pub const READ_ONLY: Self = Self(0x0601_0002);
    /// There is no such index.
    pub const NO_OBJECT: Self = Self(0x0602_0000);
    /// A hardware error. From 3000h: the trailer's length is impossible.
    pub const HARDWARE: Self = Self(0x0606_0000);
    /// The data's length is not the object's, or not the one announced.
    pub const WRONG_LENGTH: Self = Self(0x0607_0010);
    /// The data does not fit.
    pub const TOO_LONG: Self = Self(0x0607_0012);
    /// There is no such sub-index.
    pub const NO_SUB_INDEX: Self = Self(0x0609_0011);
    /// The value is not allowed.
    pub const BAD_VALUE: Self = Self(0x0609_0030);
    /// Not in the device's present state.
    pub const WRONG_STATE: Self = Self(0x0800_0022);

    /// Whether this is one of CiA 301's three codes for "the application will not take this now".
    pub const fn is_refusal(self) -> bool {
        matches!(self.0, 0x0800_0020..=0x0800_0022)
    }
}
