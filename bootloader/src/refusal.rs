//! SDO abort codes, a byte each until they are sent: on an AVR, 32-bit results cost much code.

use elmbflash_protocol::sdo::AbortCode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    Toggle,
    BadCommand,
    BlockCrc,
    Unsupported,
    WriteOnly,
    ReadOnly,
    NoObject,
    Hardware,
    WrongLength,
    TooLong,
    NoSubIndex,
    BadValue,
    WrongState,
}

/// In the order of [`Refusal`].
static CODES: [AbortCode; 13] = [
    AbortCode::TOGGLE,
    AbortCode::BAD_COMMAND,
    AbortCode::BLOCK_CRC,
    AbortCode::UNSUPPORTED,
    AbortCode::WRITE_ONLY,
    AbortCode::READ_ONLY,
    AbortCode::NO_OBJECT,
    AbortCode::HARDWARE,
    AbortCode::WRONG_LENGTH,
    AbortCode::TOO_LONG,
    AbortCode::NO_SUB_INDEX,
    AbortCode::BAD_VALUE,
    AbortCode::WRONG_STATE,
];

impl Refusal {
    /// Low byte first.
    pub(crate) fn code(self) -> [u8; 4] {
        CODES[self as usize].0.to_le_bytes()
    }
}
