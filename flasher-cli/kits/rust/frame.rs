//! A CAN frame.

use heapless::Vec;

/// A classic CAN frame.
#[derive(Clone)]
pub struct Frame {
    /// The identifier.
    pub id: u32,
    /// Whether the identifier has 29 bits.
    pub extended: bool,
    /// Whether it is a remote request.
    pub remote: bool,
    /// Up to eight bytes.
    pub data: Vec<u8, 8>,
}

impl Frame {
    /// A data frame with an 11-bit identifier and the first `length` of `bytes`.
    #[inline(always)]
    pub fn new(id: u16, bytes: [u8; 8], length: u8) -> Self {
        let mut data = Vec::from_array(bytes);
        data.truncate(length.into());
        Self { id: id.into(), extended: false, remote: false, data }
    }
}
