//! Reads an EEPROM backup.

use std::path::Path;

use elmbflash_protocol::crc16;

use super::{hex, text};
use crate::image::starts_with_jump;
use crate::recognise::{LARGEST_EEPROM, has_serial_number, is_eeprom_size, is_program};
use crate::write::EEPROM_BASE;
use crate::{ErrorKind, ImageError};

const GIVE_BACKUP: &str = "give the file that `elmbflash read --eeprom` wrote";

/// The bytes of a whole EEPROM, from the `content` of a backup: Intel HEX with its data at 0 or at
/// 810000h, or raw binary. A file with gaps, of another size than a chip's EEPROM, or with an
/// application in it is refused. The `name` goes into errors.
pub fn parse_eeprom(name: &str, content: &[u8]) -> Result<Vec<u8>, ImageError> {
    let extension = Path::new(name).extension().unwrap_or_default();
    load(content, extension.eq_ignore_ascii_case("eep")).map_err(|error| error.in_file(name))
}

fn load(content: &[u8], is_named_eeprom: bool) -> Result<Vec<u8>, ImageError> {
    if content.starts_with(b"\x7FELF") {
        return Err(refuse("this is an ELF program, not an EEPROM backup"));
    }
    let text = text::narrow(content);
    let is_hex = hex::records_anywhere(&text).nth(1).is_some()
        || (!is_eeprom_size(content.len()) && text.trim_ascii_start().starts_with(b":"));
    let (bytes, is_marked) = if is_hex { load_hex(&text)? } else { (content.to_vec(), false) };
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
    if !is_hex && text::is_prose(&text) {
        return Err(refuse("this is text with no Intel HEX record in it, not an EEPROM backup"));
    }
    Ok(bytes)
}

/// The bytes, and whether the file says that they are an EEPROM's.
fn load_hex(text: &[u8]) -> Result<(Vec<u8>, bool), ImageError> {
    let mut cells: Vec<Option<u8>> = Vec::new();
    let mut file_base = None;
    let findings = hex::load(text, |address, bytes| {
        if bytes.is_empty() {
            return Ok(());
        }
        let base = if address >= EEPROM_BASE { EEPROM_BASE } else { 0 };
        let start = (address - base) as usize;
        let end = start.saturating_add(bytes.len());
        if *file_base.get_or_insert(base) != base || end > LARGEST_EEPROM {
            return Err(refuse(format!(
                "this is a flash image, not an EEPROM backup: it has data at {address:04X}h"
            )));
        }
        cells.resize(cells.len().max(end), None);
        for ((at, cell), &new) in (start..).zip(&mut cells[start..end]).zip(bytes) {
            if cell.replace(new).is_some_and(|old| old != new) {
                return Err(refuse(format!("conflicting overlap: {at:04X}h has two values")));
            }
        }
        Ok(())
    })?;
    if let Some(gap) = cells.iter().position(Option::is_none) {
        return Err(refuse(format!("this is not a whole EEPROM: it has no data for {gap:04X}h")));
    }
    let is_marked = findings.is_eeprom_backup || file_base == Some(EEPROM_BASE);
    Ok((cells.into_iter().flatten().collect(), is_marked))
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
