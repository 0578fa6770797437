//! Collects a file's data by address, in avr-gcc's layout. Only the flash is kept, so no address
//! can cost more than 128 KiB.

use std::collections::BTreeMap;
use std::ops::Range;

use elmbflash_protocol::{ByteAddress, Chip, ERASED};

use crate::image::starts_with_jump;
use crate::origin::Origin;
use crate::{ErrorKind, Format, Image, ImageError, Warning};

const LARGEST_FLASH: usize = Chip::At90can128.flash_size() as usize;
const RAM_BASE: u32 = 0x80_0000;
const SIGNATURE_BASE: u32 = 0x84_0000;
/// What stands in each 64 KiB from [`RAM_BASE`] on. The last name serves all the rest.
const OTHER_MEMORIES: [&str; 6] = ["RAM", "EEPROM", "fuse", "lock", "signature", "non-flash"];

#[derive(Default)]
pub(super) struct Memory {
    flash: Vec<Option<u8>>,
    /// The lowest address and the number of bytes, by index into [`OTHER_MEMORIES`].
    left_out: BTreeMap<usize, (u32, usize)>,
    warnings: Vec<Warning>,
    pub(super) origin: Origin,
}

impl Memory {
    pub(super) fn warn(&mut self, warning: Warning) {
        self.warnings.push(warning);
    }

    pub(super) fn store(&mut self, address: u32, bytes: &[u8]) -> Result<(), ImageError> {
        if bytes.is_empty() {
            return Ok(());
        }
        if let Some(offset) = address.checked_sub(RAM_BASE) {
            let memory = (offset as usize >> 16).min(OTHER_MEMORIES.len() - 1);
            let (lowest, count) = self.left_out.entry(memory).or_insert((address, 0));
            *lowest = address.min(*lowest);
            *count += bytes.len();
            for (cell, at) in self.origin.signature.iter_mut().zip(SIGNATURE_BASE..) {
                let given = at.checked_sub(address).and_then(|index| bytes.get(index as usize));
                *cell = given.copied().or(*cell);
            }
            return Ok(());
        }
        let (start, end) = (address as usize, address as usize + bytes.len());
        if end > LARGEST_FLASH {
            return Err(ImageError::new(
                ErrorKind::TooLarge,
                format!(
                    "the image is too large: it reaches {:X}h, and no supported chip has more than 128 KiB of flash",
                    end - 1
                ),
                "check that it was built for this module's chip",
            ));
        }
        if self.flash.len() < end {
            self.flash.resize(end, None);
        }
        for ((address, cell), &new) in (address..).zip(&mut self.flash[start..end]).zip(bytes) {
            if let Some(old) = cell.replace(new).filter(|&old| old != new) {
                return Err(ImageError::new(
                    ErrorKind::Malformed,
                    format!(
                        "conflicting overlap: {} is given as {old:02X}h and then as {new:02X}h",
                        ByteAddress(address)
                    ),
                    "two programs or sections share these addresses: mend the link or the merge that made the file",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn into_image(mut self, name: &str, format: Format) -> Result<Image, ImageError> {
        let bytes: Vec<u8> = self.flash.iter().map(|cell| cell.unwrap_or(ERASED)).collect();
        if bytes.iter().all(|&byte| byte == ERASED) {
            return Err(self.empty());
        }
        for (&memory, &(address, bytes)) in &self.left_out {
            self.warnings.push(Warning::LeftOut { memory: OTHER_MEMORIES[memory], address, bytes });
        }
        if self.flash[0].is_some() && !starts_with_jump(&bytes) {
            self.warnings.push(Warning::NoJumpAtReset);
        }
        Ok(Image {
            name: name.to_owned(),
            format,
            bytes,
            ranges: self.ranges(),
            warnings: self.warnings,
            origin: self.origin,
            drops_bootloader: false,
            wants_crc: true,
        })
    }

    fn ranges(&self) -> Vec<Range<ByteAddress>> {
        let mut ranges = Vec::new();
        let mut start = 0;
        for run in self.flash.chunk_by(|a, b| a.is_some() == b.is_some()) {
            let end = start + run.len() as u32;
            if run[0].is_some() {
                ranges.push(ByteAddress(start)..ByteAddress(end));
            }
            start = end;
        }
        ranges
    }

    fn empty(&self) -> ImageError {
        let (detail, help) = match self.left_out.first_key_value() {
            Some((&memory, (address, _))) => (
                format!("it holds only {} data, at {address:06X}h", OTHER_MEMORIES[memory]),
                "give the AVR application's file: only the flash is ever written",
            ),
            None if self.flash.is_empty() => ("it holds no data".to_owned(), "build it again"),
            None => (
                "it holds only FFh, so it has no reset vector".to_owned(),
                "if it is a dump, the chip was blank or locked: use another copy of the firmware",
            ),
        };
        ImageError::new(ErrorKind::Empty, format!("the image is empty: {detail}"), help)
    }
}
