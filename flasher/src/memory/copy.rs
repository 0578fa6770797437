//! A copy of a module's flash or EEPROM.

use elmbflash_images::{Image, SealedImage, eeprom_to_hex};
use elmbflash_protocol::{ByteAddress, Chip, ERASED, Trailer, crc16};

use crate::Warning;

/// A byte of code, and the CRC.
const SHORTEST_SEALED: ByteAddress = ByteAddress(3);

/// One of a module's two memories.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// The application section.
    Flash,
    /// The EEPROM, which holds the calibration.
    Eeprom,
}

/// A copy of a module's flash or EEPROM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The module's chip.
    pub chip: Chip,
    /// What was copied.
    pub memory: Memory,
    /// The memory from address 0. Of the flash, all up to the last byte in use.
    pub bytes: Vec<u8>,
    /// For a sealed application, what stands at [`Chip::trailer_address`].
    pub trailer: Option<Trailer>,
    /// It is another module's copy, which was compared with this flash only in a sample.
    pub shared: bool,
}

impl Backup {
    /// The copy of a flash that holds `image`.
    pub(crate) fn of_image(image: &SealedImage) -> Self {
        let mut section = image.body().to_vec();
        section.resize(image.chip().trailer_address().0 as usize, ERASED);
        section.extend(image.trailer().0);
        Self::of_section(image.chip(), section)
    }

    pub(super) fn of_section(chip: Chip, mut bytes: Vec<u8>) -> Self {
        let trailer = Trailer(*bytes.last_chunk().expect("a whole application section"));
        let sealed = sealed_length(trailer, chip);
        if sealed.is_some() {
            bytes.truncate(chip.trailer_address().0 as usize);
        }
        let used = bytes.iter().rposition(|&byte| byte != ERASED).map_or(0, |last| last + 1);
        bytes.truncate(match sealed {
            Some(length) => used.max(length.0 as usize),
            // Flash is made of words, whose second byte may well be FFh.
            None => used.next_multiple_of(2),
        });
        Self { chip, memory: Memory::Flash, bytes, trailer: sealed.map(|_| trailer), shared: false }
    }

    /// The backup as an Intel HEX file.
    pub fn to_hex(&self) -> String {
        match self.memory {
            Memory::Eeprom => eeprom_to_hex(&self.bytes),
            Memory::Flash => self.image().to_hex(),
        }
    }

    /// The backup as a raw file. A sealed application ends with its CRC, unless data follows that:
    /// then only the trailer can tell where the CRC is.
    pub fn to_binary(&self) -> Vec<u8> {
        match self.trailer.and_then(Trailer::length) {
            Some(length) if self.bytes.len() > length.0 as usize => self.image().bytes().to_vec(),
            _ => self.bytes.clone(),
        }
    }

    /// The image that makes a flash as this one was, byte for byte. `None` unless it held a whole
    /// application.
    pub fn application(&self) -> Option<Image> {
        let image = if self.trailer.is_some() { self.image() } else { self.image().without_crc() };
        let copy = |sealed| Self { shared: self.shared, ..Self::of_image(&sealed) };
        let is_exact = image.seal(self.chip).is_ok_and(|sealed| copy(sealed) == *self);
        is_exact.then_some(image)
    }

    fn image(&self) -> Image {
        let image = Image::from_flash(&self.bytes);
        match self.trailer {
            Some(trailer) => image.with_trailer(self.chip, trailer),
            None => image,
        }
    }

    /// What keeps a copy of the flash from running, if anything does.
    pub(super) fn flaw(&self) -> Option<Warning> {
        if self.bytes.is_empty() {
            return Some(Warning::Blank);
        }
        let trailer = self.bytes.get(self.chip.trailer_address().0 as usize..);
        let is_corrupt = self.bytes.starts_with(&[ERASED; 2])
            || match self.trailer.and_then(Trailer::length) {
                Some(length) => crc16(&self.bytes[..length.0 as usize]) != 0,
                None => trailer.and_then(<[u8]>::first).is_some_and(|&high| high <= 1),
            };
        is_corrupt.then_some(Warning::CorruptApplication)
    }
}

/// The length that `trailer` gives, if an application in `chip` can have it.
pub(crate) fn sealed_length(trailer: Trailer, chip: Chip) -> Option<ByteAddress> {
    trailer.length().filter(|length| (SHORTEST_SEALED..=chip.trailer_address()).contains(length))
}
