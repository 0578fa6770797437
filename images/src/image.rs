//! The flash contents that a file describes.

use std::fmt;
use std::ops::Range;

use elmbflash_protocol::{ByteAddress, Chip, ERASED, Trailer};

use crate::origin::Origin;
use crate::{ErrorKind, ImageError, Warning, write};

/// How a file stores an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Intel HEX.
    IntelHex,
    /// An ELF executable.
    Elf,
    /// The flash's bytes from address 0.
    Binary,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::IntelHex => "Intel HEX",
            Self::Elf => "ELF",
            Self::Binary => "raw binary",
        })
    }
}

/// Flash contents, for no chip in particular. [`seal`](Self::seal) makes them ready for one.
#[derive(Clone, Debug)]
pub struct Image {
    pub(crate) name: String,
    pub(crate) format: Format,
    /// From address 0 to the end of the last range, with FFh in the gaps.
    pub(crate) bytes: Vec<u8>,
    pub(crate) ranges: Vec<Range<ByteAddress>>,
    pub(crate) warnings: Vec<Warning>,
    pub(crate) origin: Origin,
    pub(crate) drops_bootloader: bool,
    pub(crate) wants_crc: bool,
}

impl Image {
    /// The flash's `bytes` from address 0, as read back from a module. Nothing is checked, so that
    /// a damaged application can be saved too.
    pub fn from_flash(bytes: &[u8]) -> Self {
        let whole = ByteAddress(0)..ByteAddress(bytes.len() as u32);
        Self {
            name: "the image".to_owned(),
            format: Format::Binary,
            bytes: bytes.to_vec(),
            ranges: Some(whole).into_iter().filter(|range| !range.is_empty()).collect(),
            warnings: Vec::new(),
            origin: Origin::default(),
            drops_bootloader: false,
            wants_crc: true,
        }
    }

    /// Puts the `trailer` that was read from a module in its place, and drops anything beyond it.
    #[must_use]
    pub fn with_trailer(mut self, chip: Chip, trailer: Trailer) -> Self {
        let at = chip.trailer_address();
        self.bytes.resize(at.0 as usize, ERASED);
        self.bytes.extend(trailer.0);
        self.ranges.retain(|range| range.start < at);
        match self.ranges.last_mut() {
            Some(last) if last.end >= at => last.end = chip.boot_start(),
            _ => self.ranges.push(at..chip.boot_start()),
        }
        self
    }

    /// Lets [`seal`](Self::seal) leave out the boot section of a whole-chip dump. An application
    /// that merely runs on into the boot section is still refused as too large.
    #[must_use]
    pub fn drop_bootloader(self) -> Self {
        Self { drops_bootloader: true, ..self }
    }

    /// Makes [`seal`](Self::seal) give the code alone, with no CRC and a blank trailer. Every byte
    /// of a file without a trailer is kept. A sealed file loses its trailer and its CRC, unless data
    /// follows the CRC: then that stays, so that nothing moves. A signed image is refused.
    #[must_use]
    pub fn without_crc(self) -> Self {
        Self { wants_crc: false, ..self }
    }

    /// The file's name, as errors give it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The format that it was read from.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The flash from address 0 to the end of the last range, with FFh in the gaps.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The addresses that the file gives data for, in order.
    pub fn ranges(&self) -> &[Range<ByteAddress>] {
        &self.ranges
    }

    /// How many bytes the ranges hold.
    pub fn size(&self) -> u32 {
        self.ranges.iter().map(|range| range.end.0 - range.start.0).sum()
    }

    /// What the user should know about the file.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The ranges as Intel HEX.
    pub fn to_hex(&self) -> String {
        write::hex(
            self.ranges.iter().map(|Range { start, end }| {
                (start.0, &self.bytes[start.0 as usize..end.0 as usize])
            }),
        )
    }

    pub(crate) fn error(
        &self,
        kind: ErrorKind,
        cause: impl Into<String>,
        help: impl Into<String>,
    ) -> ImageError {
        ImageError::new(kind, cause, help).in_file(&self.name)
    }
}

/// The length of `bytes` without the FFh at their end.
pub(crate) fn used_length(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte != ERASED).map_or(0, |last| last + 1)
}

/// Whether the first instruction is an AVR `JMP` or `RJMP`.
pub(crate) fn starts_with_jump(bytes: &[u8]) -> bool {
    matches!(bytes, [0x0C | 0x0D, 0x94, ..] | [_, 0xC0..=0xCF, ..])
}
