//! Reads an EEPROM backup.

use std::ops::Range;
use std::path::Path;

use elmbflash_protocol::crc16;

use super::{elf, foreign, hex, text};
use crate::image::starts_with_jump;
use crate::recognise::{LARGEST_EEPROM, has_serial_number, is_eeprom_size, is_program};
use crate::write::EEPROM_BASE;
use crate::{ErrorKind, ImageError};

const GIVE_BACKUP: &str = "give the file that `elmbflash read --eeprom` wrote";
/// Where avr-gcc and avrdude put the EEPROM in a file that holds several memories.
const EEPROM_ADDRESSES: Range<u32> = EEPROM_BASE..EEPROM_BASE + 0x1_0000;

/// The bytes of a whole EEPROM, from the `content` of a backup: raw binary, Intel HEX with its data
/// at 0, or the part at 810000h of an Intel HEX or ELF file. A file with gaps, of another size than
/// a chip's EEPROM, or with only an application in it is refused. The `name` goes into errors.
pub fn parse_eeprom(name: &str, content: &[u8]) -> Result<Vec<u8>, ImageError> {
    let extension = Path::new(name).extension().unwrap_or_default();
    load(content, extension.eq_ignore_ascii_case("eep")).map_err(|error| error.in_file(name))
}

fn load(content: &[u8], is_named_eeprom: bool) -> Result<Vec<u8>, ImageError> {
    let text = text::narrow(content);
    let is_hex = hex::records_anywhere(&text).nth(1).is_some()
        || (!is_eeprom_size(content.len()) && text.trim_ascii_start().starts_with(b":"));
    let (bytes, is_marked) = if content.starts_with(elf::MAGIC) {
        (load_elf(content)?, true)
    } else if is_hex {
        load_hex(&text)?
    } else {
        check_raw(content, &text)?;
        (content.to_vec(), false)
    };
    if !(is_marked || is_named_eeprom || has_serial_number(&bytes)) && is_application(&bytes) {
        return Err(ImageError::new(
            ErrorKind::Malformed,
            "this is a flash image, not an EEPROM backup: it starts as an AVR program does",
            format!("{GIVE_BACKUP}; if this is one, give it the extension .eep"),
        ));
    }
    if !is_eeprom_size(bytes.len()) {
        return Err(refuse(format!(
            "this is not a whole EEPROM: it has {} bytes, not 1024, 2048 or 4096",
            bytes.len()
        )));
    }
    Ok(bytes)
}

/// Names the format of a file whose bytes are not the EEPROM's own.
fn check_raw(content: &[u8], text: &[u8]) -> Result<(), ImageError> {
    if text::is_prose(text) {
        foreign::check_records(text)?;
        return Err(refuse("this is text with no Intel HEX record in it, not an EEPROM backup"));
    }
    // An EEPROM may start with any bytes, so they count only in a file that is refused anyway.
    if is_eeprom_size(content.len()) {
        return Ok(());
    }
    foreign::check_container(content, "an EEPROM backup", GIVE_BACKUP)
}

fn load_elf(content: &[u8]) -> Result<Vec<u8>, ImageError> {
    let mut parts = Parts::default();
    elf::load(content, |address, bytes| parts.store(address, bytes))?;
    if parts.eeprom.0.is_empty() {
        return Err(refuse("this is an ELF program with no EEPROM data, not an EEPROM backup"));
    }
    parts.eeprom.whole()
}

/// The bytes, and whether the file says that they are an EEPROM's.
fn load_hex(text: &[u8]) -> Result<(Vec<u8>, bool), ImageError> {
    let mut parts = Parts::default();
    let findings = hex::load(text, |address, bytes| parts.store(address, bytes))?;
    if !parts.eeprom.0.is_empty() {
        return Ok((parts.eeprom.whole()?, true));
    }
    if let Some(address) = parts.elsewhere {
        return Err(refuse(format!(
            "this is a flash image, not an EEPROM backup: it has data at {address:04X}h, and none \
             at {EEPROM_BASE:X}h"
        )));
    }
    Ok((parts.at_zero.whole()?, findings.is_eeprom_backup))
}

/// A file's data, sorted by the places where an EEPROM may be.
#[derive(Default)]
struct Parts {
    eeprom: Cells,
    at_zero: Cells,
    /// The first address with data that lies in neither place.
    elsewhere: Option<u32>,
}

impl Parts {
    fn store(&mut self, address: u32, bytes: &[u8]) -> Result<(), ImageError> {
        let fits = |start: u32| (start as usize).saturating_add(bytes.len()) <= LARGEST_EEPROM;
        if bytes.is_empty() {
            Ok(())
        } else if EEPROM_ADDRESSES.contains(&address) {
            if !fits(address - EEPROM_BASE) {
                return Err(refuse("its EEPROM is over 4 KiB, which no supported chip has"));
            }
            self.eeprom.store((address - EEPROM_BASE) as usize, bytes)
        } else if fits(address) {
            self.at_zero.store(address as usize, bytes)
        } else {
            self.elsewhere.get_or_insert(address);
            Ok(())
        }
    }
}

#[derive(Default)]
struct Cells(Vec<Option<u8>>);

impl Cells {
    fn store(&mut self, start: usize, bytes: &[u8]) -> Result<(), ImageError> {
        self.0.resize(self.0.len().max(start + bytes.len()), None);
        for ((at, cell), &new) in (start..).zip(&mut self.0[start..]).zip(bytes) {
            if cell.replace(new).is_some_and(|old| old != new) {
                return Err(refuse(format!("conflicting overlap: {at:04X}h has two values")));
            }
        }
        Ok(())
    }

    fn whole(self) -> Result<Vec<u8>, ImageError> {
        match self.0.iter().position(Option::is_none) {
            Some(gap) => {
                Err(refuse(format!("this is not a whole EEPROM: it has no data for {gap:04X}h")))
            }
            None => Ok(self.0.into_iter().flatten().collect()),
        }
    }
}

/// One EEPROM in 16 starts with an `RJMP` by chance, so that alone shows nothing.
fn is_application(bytes: &[u8]) -> bool {
    let is_vector = |slot: &[u8]| starts_with_jump(slot);
    let has_vectors = bytes.len() >= 16 && bytes.chunks(4).take(4).all(is_vector);
    let is_code = is_vector(bytes) && (crc16(bytes) == 0 || is_program(bytes));
    bytes.starts_with(&[0x0C, 0x94]) || has_vectors || is_code
}

fn refuse(cause: impl Into<String>) -> ImageError {
    ImageError::new(ErrorKind::Malformed, cause, GIVE_BACKUP)
}
