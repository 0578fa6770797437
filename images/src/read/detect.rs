//! Tells the formats apart. Anything can be read as a raw binary, so that is the last resort.

use std::path::Path;

use elmbflash_protocol::{Chip, ERASED, crc16};

use super::{elf, foreign, hex, text};
use crate::image::{starts_with_jump, used_length};
use crate::recognise::{self, is_program};
use crate::{ErrorKind, Format, Image, ImageError};

const FIRMWARE: &str = "give the firmware as Intel HEX, ELF or raw binary";
/// No word in a code page has so many FFh in a row.
const BLANK_RUN: usize = 8;

/// The format of a file, given its `content` and the same as [`text::narrow`] gives it.
pub(super) fn format(name: &str, content: &[u8], text: &[u8]) -> Result<Format, ImageError> {
    let refuse = |cause: &str, help: &str| Err(ImageError::new(ErrorKind::Malformed, cause, help));
    let extension = Path::new(name).extension().unwrap_or_default().to_ascii_lowercase();
    let jumps = starts_with_jump(content);

    if content.starts_with(elf::MAGIC) {
        return Ok(Format::Elf);
    }
    // A program's data may look like anything: strings, tables, padding, even Intel HEX.
    let runs = !is_plain_text(content) && is_program(content);
    if is_sealed(content) || (jumps && runs) {
        return Ok(Format::Binary);
    }
    foreign::check_container(content, "firmware", FIRMWARE)?;
    if extension == "eep" {
        return refuse(
            "an .eep file holds EEPROM data, not an application",
            "give the .hex or .elf file from the same build",
        );
    }
    if text.trim_ascii().is_empty() {
        return Err(ImageError::new(
            ErrorKind::Empty,
            "the file is empty",
            "build or copy it again",
        ));
    }
    // Firmware may have a record or two among its strings.
    if hex::records_anywhere(text).nth(if jumps { 2 } else { 0 }).is_some() {
        return Ok(Format::IntelHex);
    }
    // One word in a .bin file is data, such as the CRC's usual test vector `123456789`.
    let is_one_word = content.iter().all(|&byte| byte.is_ascii_graphic() && byte != b':');
    let is_code = runs || matches!(content, [0x0C | 0x0D, 0x94, ..]);
    if !is_code && is_text(text) && !(is_one_word && extension == "bin") {
        foreign::check_records(text)?;
        if text::lines(text).any(|(_, line)| line.starts_with(b":")) {
            return Ok(Format::IntelHex);
        }
        return refuse(
            "this is text with no Intel HEX record in it",
            &format!("open it to see what it is, and {FIRMWARE}"),
        );
    }
    let is_binary = jumps || extension == "bin" || (is_code && extension.is_empty());
    if is_binary && content.len() <= Chip::At90can128.flash_size() as usize {
        return Ok(Format::Binary);
    }
    // The file is refused anyway, and naming its kind makes the better message.
    recognise::check_kind(content, Format::Binary)?;
    if is_binary {
        return Ok(Format::Binary);
    }
    refuse(
        "this is neither Intel HEX nor ELF, and does not start with a jump as AVR firmware does",
        "if it is damaged, copy it again; if it really is a raw binary, give it the extension .bin",
    )
}

/// What `seal` and `read` write as raw binary is known by its CRC, whatever its bytes look like.
fn is_sealed(content: &[u8]) -> bool {
    let is_section = Chip::ALL.iter().any(|chip| chip.boot_start().0 as usize == content.len());
    (is_section && Image::from_flash(content).sealed_for().is_some())
        || (starts_with_jump(content) && !is_plain_text(content) && crc16(content) == 0)
}

/// Whether it could be text in UTF-8 or a code page, byte for byte.
fn is_plain_text(content: &[u8]) -> bool {
    let content = text::trim_padding(content);
    str::from_utf8(content).is_ok()
        || !content.iter().any(|&byte| text::is_control(byte) || byte == ERASED)
}

fn is_text(text: &[u8]) -> bool {
    // A run of blank flash would otherwise pass for a long word in a code page.
    if text.windows(BLANK_RUN).any(|run| used_length(run) == 0) {
        return false;
    }
    let controls = text.iter().filter(|&&byte| text::is_control(byte)).count();
    let has_words = text.iter().any(|byte| b" \r\n".contains(byte));
    // Machine code has a control character in every few bytes.
    controls * 50 < text.len() && (has_words || str::from_utf8(text).is_ok())
}
