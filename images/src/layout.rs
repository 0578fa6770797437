//! Finds the application and its seal in an image, and refuses what would not fit a chip or not run.

use elmbflash_protocol::{ByteAddress, Chip, ERASED, Trailer, crc16};

use crate::image::used_length;
use crate::sealed::CRC_SIZE;
use crate::{ErrorKind, Image, ImageError, SealedImage, Signed};

/// A reset vector and a CRC.
const SHORTEST_SEALED: usize = 4;
/// No code is shorter than its reset vector.
const FIRST_WORD_END: ByteAddress = ByteAddress(2);
/// So many blank bytes before a trailer's place show that the code ended earlier.
const GAP: usize = 16;
/// Chips with different application sections. The ATmega128's is the AT90CAN128's.
const LAYOUTS: [Chip; 3] = [Chip::At90can128, Chip::At90can64, Chip::At90can32];

/// What stands at the end of one chip's application section.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Blank,
    /// A trailer with this length, and a good CRC.
    Sealed(usize),
    /// A trailer with this length, and a wrong CRC.
    Damaged(usize),
    HalfWritten,
    Code,
}

/// An application that fits its chip.
pub(crate) enum Application<'a> {
    Sealed(SealedImage),
    /// It has no trailer but ends with its CRC, as a raw copy of a sealed application does, and as
    /// one build in 65,536 does by chance.
    EndsWithCrc(SealedImage),
    Code(&'a [u8]),
    /// Code with FFh up to the trailer, some of which has to make way for the CRC.
    Padded(&'a [u8]),
}

impl Image {
    /// The chip whose trailer the image has, with a good CRC. An AT90CAN128's seal also serves the
    /// ATmega128, unless a signature names one of the two.
    pub fn sealed_for(&self) -> Option<Chip> {
        LAYOUTS.into_iter().filter(|&chip| self.fits_flash(chip)).find_map(|chip| {
            let Ending::Sealed(length) = self.ending(chip) else { return None };
            let named = Signed::ending(&self.bytes[..length - CRC_SIZE]).map(|signed| signed.chip);
            Some(named.filter(|named| named.boot_start() == chip.boot_start()).unwrap_or(chip))
        })
    }

    pub(crate) fn application(&self, chip: Chip) -> Result<Application<'_>, ImageError> {
        self.check_reset_vector()?;
        let ending = self.ending(chip);
        if !matches!(ending, Ending::Sealed(_)) {
            self.check_other_seals(chip)?;
        }
        self.check_boot_section(chip, ending)?;

        let section = self.below(chip.trailer_address());
        match ending {
            Ending::Sealed(length) => {
                let body = &section[..used_length(section).max(length)];
                Ok(Application::Sealed(SealedImage::new(&self.name, chip, body, length)))
            }
            Ending::Damaged(length) => Err(self.wrong_crc(length)),
            Ending::HalfWritten => Err(self.interrupted()),
            Ending::Code => Err(self.too_large(chip)),
            Ending::Blank => self.without_trailer(chip),
        }
    }

    fn without_trailer(&self, chip: Chip) -> Result<Application<'_>, ImageError> {
        // A gap that leads up to a dropped bootloader is not part of the application.
        let last = self.ranges.iter().rfind(|range| range.start < chip.boot_start());
        let end = last.map_or(FIRST_WORD_END, |last| last.end);
        let code = self.below(end.clamp(FIRST_WORD_END, chip.boot_start()));
        let capacity = chip.code_capacity() as usize;
        if !self.wants_crc {
            let room = code.len().min(capacity + CRC_SIZE);
            return Ok(Application::Code(&code[..room]));
        }
        if (SHORTEST_SEALED..=capacity + CRC_SIZE).contains(&code.len()) && crc16(code) == 0 {
            let sealed = SealedImage::new(&self.name, chip, code, code.len());
            return Ok(Application::EndsWithCrc(sealed));
        }
        if code.len() <= capacity {
            Ok(Application::Code(code))
        } else if used_length(code) <= capacity {
            Ok(Application::Padded(&code[..capacity]))
        } else {
            Err(self.too_large(chip))
        }
    }

    fn ending(&self, chip: Chip) -> Ending {
        let at = chip.trailer_address().0 as usize;
        let byte = |address: usize| self.bytes.get(address).copied().unwrap_or(ERASED);
        let trailer = Trailer(std::array::from_fn(|offset| byte(at + offset)));
        let follows_gap = (at - GAP..at).all(|address| byte(address) == ERASED);
        match trailer.length().map(|length| length.0 as usize) {
            None if trailer == Trailer::ABSENT => Ending::Blank,
            Some(0) if follows_gap => Ending::HalfWritten,
            Some(length) if (SHORTEST_SEALED..=at).contains(&length) => {
                if crc16(&self.bytes[..length]) == 0 {
                    Ending::Sealed(length)
                } else if follows_gap || at - length < GAP {
                    Ending::Damaged(length)
                } else {
                    Ending::Code
                }
            }
            _ => Ending::Code,
        }
    }

    fn check_reset_vector(&self) -> Result<(), ImageError> {
        let first = self.bytes.iter().position(|&byte| byte != ERASED).unwrap_or(0) as u32;
        if first < 2 && used_length(&self.bytes) > 0 && self.bytes.len() >= 2 {
            return Ok(());
        }
        let is_boot = |chip: &Chip| first >= chip.boot_start().0 && self.fits_flash(*chip);
        let (detail, help) = if LAYOUTS.iter().any(is_boot) {
            (
                format!("it is a bootloader, at {}, with no application", ByteAddress(first)),
                "a bootloader is installed with an ISP programmer, not over CAN: give the application's file",
            )
        } else {
            ("address 0 is blank".to_owned(), "link the application to start at address 0")
        };
        Err(self.error(
            ErrorKind::NoResetVector,
            format!("the image has no reset vector: {detail}"),
            help,
        ))
    }

    /// A large application has ordinary code where a smaller chip has its trailer, so a wrong CRC
    /// there counts only if the image ends with it.
    fn check_other_seals(&self, chip: Chip) -> Result<(), ImageError> {
        let is_other = |other: &Chip| other.boot_start() != chip.boot_start();
        if let Some(other) = self.sealed_for().filter(is_other) {
            return Err(self.error(
                ErrorKind::WrongChip,
                format!("the image is sealed for the {other}, not the {chip}"),
                format!("use a build for the {chip}, or the unsealed file if its code suits both"),
            ));
        }
        let ends_there = |other: &Chip| used_length(&self.bytes) <= other.boot_start().0 as usize;
        let mut others = LAYOUTS.into_iter().filter(is_other).filter(ends_there);
        others.try_for_each(|other| match self.ending(other) {
            Ending::Damaged(length) => Err(self.wrong_crc(length)),
            Ending::HalfWritten => Err(self.interrupted()),
            _ => Ok(()),
        })
    }

    fn check_boot_section(&self, chip: Chip, ending: Ending) -> Result<(), ImageError> {
        if used_length(&self.bytes) <= chip.boot_start().0 as usize {
            return Ok(());
        }
        if ending == Ending::Code || !self.fits_flash(chip) {
            return Err(self.too_large(chip));
        }
        if self.drops_bootloader {
            return Ok(());
        }
        Err(self.error(
            ErrorKind::IncludesBootloader,
            format!(
                "the image includes a bootloader: it has data in the {chip}'s boot section, from {}",
                chip.boot_start()
            ),
            "if it is a whole-chip dump, add --drop-bootloader to take the application alone",
        ))
    }

    fn fits_flash(&self, chip: Chip) -> bool {
        used_length(&self.bytes) <= chip.flash_size() as usize
    }

    fn below(&self, end: ByteAddress) -> &[u8] {
        &self.bytes[..self.bytes.len().min(end.0 as usize)]
    }

    fn wrong_crc(&self, length: usize) -> ImageError {
        let (code, stored) = self.bytes[..length].split_at(length - CRC_SIZE);
        self.error(
            ErrorKind::BadSeal,
            format!(
                "wrong CRC: the image is sealed with {:02X}{:02X}h, and its code gives {:04X}h",
                stored[0],
                stored[1],
                crc16(code)
            ),
            "it was changed or damaged after sealing: copy it again, or use the unsealed build",
        )
    }

    fn interrupted(&self) -> ImageError {
        self.error(
            ErrorKind::BadSeal,
            "this is a copy of a module whose update was interrupted",
            "flash the file that the update was made from",
        )
    }

    fn too_large(&self, chip: Chip) -> ImageError {
        self.error(
            ErrorKind::TooLarge,
            format!(
                "the image is too large for the {chip}: it takes {} bytes, and {} fit below the CRC, the trailer and the bootloader",
                used_length(&self.bytes),
                chip.code_capacity()
            ),
            "check that it was built for this chip, or make it smaller",
        )
    }
}
