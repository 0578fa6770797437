//! What a signed image adds to its code.
//!
//! | Bytes | Content |
//! |---|---|
//! | any | The code |
//! | 108 | The [`Manifest`] |
//! | the key's size | RSA PKCS#1 v1.5 signature of the manifest, with SHA-256 |
//! | 10 | The [`Footer`] |
//!
//! The whole is then sealed like any other code, so the footer ends where the CRC begins.

use crate::Chip;

/// Bytes in the signatures that a secure bootloader checks: RSA-2048.
pub const SIGNATURE_SIZE: usize = 256;

/// Steps in a secure bootloader's signature check, for a progress display.
pub const CHECK_STEPS: u8 = 18;

/// What is signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest(pub [u8; Self::SIZE]);

impl Manifest {
    /// Bytes in flash.
    pub const SIZE: usize = 108;
    /// The format's version, after the magic `ELMF`.
    pub const FORMAT: u8 = 1;
    /// The magic, the format's version and the chip's signature bytes: see [`head`](Self::head).
    pub const HEAD: core::ops::Range<usize> = 0..8;
    /// The code's length, low byte first.
    pub const LENGTH: core::ops::Range<usize> = 8..12;
    /// The code's SHA-256.
    pub const HASH: core::ops::Range<usize> = 12..44;
    /// The device name (1008h) in UTF-8, padded with zeros.
    pub const DEVICE: core::ops::Range<usize> = 44..76;
    /// The firmware's version in UTF-8, padded with zeros.
    pub const VERSION: core::ops::Range<usize> = 76..108;
    /// The security counter, in the last byte of a [`VERSION`](Self::VERSION) of at most 30 bytes.
    pub const COUNTER: usize = 107;

    /// How every manifest for `chip` starts.
    pub const fn head(chip: Chip) -> [u8; 8] {
        let [maker, size, family] = chip.signature();
        [b'E', b'L', b'M', b'F', Self::FORMAT, maker, size, family]
    }

    /// The code's length.
    #[inline(always)]
    pub const fn code_length(&self) -> u32 {
        let at = Self::LENGTH.start;
        u32::from_le_bytes([self.0[at], self.0[at + 1], self.0[at + 2], self.0[at + 3]])
    }

    /// The security counter. It is 0 unless a zero ends the version before it, so that the last
    /// letter of a long version is never taken for one.
    #[inline(always)]
    pub const fn counter(&self) -> u8 {
        counter_in([self.0[Self::COUNTER - 1], self.0[Self::COUNTER]])
    }
}

/// [`Manifest::counter`], from a manifest's last two bytes.
#[inline(always)]
pub const fn counter_in([before, counter]: [u8; 2]) -> u8 {
    if before == 0 { counter } else { 0 }
}

/// Lets a reader find the manifest from the image's end. It is not signed, and nothing trusts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footer {
    /// The four lowest bytes of the key's modulus, lowest first.
    pub key_id: [u8; 4],
    /// Bytes in the signature.
    pub signature_size: u16,
}

impl Footer {
    /// Bytes in flash.
    pub const SIZE: usize = 10;

    /// The fields in order, low byte first, then `ESIG`.
    pub const fn to_bytes(self) -> [u8; Self::SIZE] {
        let ([a, b, c, d], [low, high]) = (self.key_id, self.signature_size.to_le_bytes());
        [a, b, c, d, low, high, b'E', b'S', b'I', b'G']
    }

    /// `None` unless the bytes end with `ESIG`.
    pub const fn parse(bytes: [u8; Self::SIZE]) -> Option<Self> {
        match bytes {
            [a, b, c, d, low, high, b'E', b'S', b'I', b'G'] => {
                Some(Self { key_id: [a, b, c, d], signature_size: u16::from_le_bytes([low, high]) })
            }
            _ => None,
        }
    }
}
