//! NIKHEF's ELMBio and ELMBfw check their CRC at every start, with a 16-bit counter. With a sealed
//! length of 64 KiB or more that loop never ends, and it feeds the watchdog.

use crate::image::used_length;
use crate::sealed::CRC_SIZE;
use crate::{Image, SealedImage};

/// The shortest sealed length that hangs.
const HANGING_LENGTH: usize = 0x1_0000;
const LONGEST_SAFE_CODE: usize = HANGING_LENGTH - 1 - CRC_SIZE;
/// How ELMBio's version text starts.
const VERSION_START: &[u8] = b"ELMBio v";
const LONGEST_NUMBER: usize = 16;

impl Image {
    /// The version text of NIKHEF's ELMBio, such as `ELMBio v4.3.3`, if the flash holds it.
    pub fn elmbio_version(&self) -> Option<String> {
        (0..self.bytes.len()).find_map(|at| {
            let rest = self.bytes[at..].strip_prefix(VERSION_START)?;
            let number = rest.iter().take_while(|&&byte| byte.is_ascii_digit() || byte == b'.');
            let end = at + VERSION_START.len() + number.take(LONGEST_NUMBER).count();
            let text = String::from_utf8_lossy(&self.bytes[at..end]);
            rest.first()?.is_ascii_digit().then(|| text.trim_end_matches('.').to_owned())
        })
    }
}

impl SealedImage {
    /// Whether it has a CRC and a length of 64 KiB or more. ELMBio and ELMBfw never start then.
    /// This says nothing about which application it is: see [`Image::elmbio_version`].
    pub fn hangs_elmbio(&self) -> bool {
        self.has_crc() && self.length().0 as usize >= HANGING_LENGTH
    }
}

/// As much of `code` as is safe to seal, if it is longer than that by FFh alone.
pub(crate) fn without_harmful_padding(code: &[u8]) -> Option<&[u8]> {
    (code.len() > LONGEST_SAFE_CODE && used_length(code) <= LONGEST_SAFE_CODE)
        .then(|| &code[..LONGEST_SAFE_CODE])
}
