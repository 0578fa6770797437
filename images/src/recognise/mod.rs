//! Recognises bytes that are not AVR code, although a raw binary or Intel HEX can hold anything.
//!
//! Refusing a real program is the worse mistake, since it may be the only backup. So a sign that
//! could be chance counts only if the bytes do not run as a program either.

mod firmware;
mod flow;

use elmbflash_protocol::{Chip, ERASED, crc16};

use firmware::other_firmware;
pub(crate) use flow::is_program;

use crate::{ErrorKind, Format, ImageError};

/// The serial number's four bytes, their CRC, and `V` for valid.
const SERIAL_BLOCK: std::ops::Range<usize> = 0x100..0x107;
pub(crate) const LARGEST_EEPROM: usize = Chip::At90can128.eeprom_size() as usize;
/// Fewer bytes say too little about their encoding.
const SHORTEST_TEXT: usize = 32;
/// One word in 36 of noise is no AVR instruction, and about one in 8 of x86 code.
const INVALID_ONE_IN: usize = 14;
const FEWEST_INVALID: usize = 16;

const GIVE_BUILD: &str = "give the file that was built for the module's AVR";
const RESTORE: &str = "give the application's file; `elmbflash restore` puts an EEPROM back";
const COPY_AGAIN: &str =
    "copy the original again as binary; a shell's `>` or an editor may have done this";

/// People seal this test vector to compare our CRC with another tool's.
const CRC_TEST_VECTOR: &[u8] = b"123456789";

/// Refuses `bytes`, from a file in `format`, if they are of another known kind or cannot run.
pub(crate) fn check(bytes: &[u8], format: Format) -> Result<(), ImageError> {
    check_kind(bytes, format)?;
    if format == Format::Elf || flow::jumps_inward(bytes) || bytes.starts_with(CRC_TEST_VECTOR) {
        return Ok(());
    }
    let walk = flow::walk(bytes);
    // `Image::seal` refuses a file that is blank at address 0, with a better message.
    if !walk.goes_astray || walk.meets_start_up_code || bytes.starts_with(&[ERASED; 2]) {
        return Ok(());
    }
    let what = if bytes.len() <= LARGEST_EEPROM { "data, perhaps an EEPROM's" } else { "data" };
    Err(ImageError::new(
        ErrorKind::Malformed,
        format!(
            "this is {what}, not AVR code: it does not start with a jump into itself, and does \
             not run as a program from address 0"
        ),
        "give the application's file from the same build",
    ))
}

/// Refuses `bytes`, from a file in `format`, if they are known to be something else than AVR code.
pub(crate) fn check_kind(bytes: &[u8], format: Format) -> Result<(), ImageError> {
    let (what, help) = match format {
        // An ELF file's header has named the processor already.
        Format::Elf => return Ok(()),
        _ if bytes.len() <= LARGEST_EEPROM && has_serial_number(bytes) => {
            ("an EEPROM backup", RESTORE)
        }
        _ if is_wide_text(bytes) => ("a file that was turned into UTF-16 text", COPY_AGAIN),
        _ if is_narrow_text(bytes) => ("a file that was turned into text", COPY_AGAIN),
        _ => match other_firmware(bytes) {
            Some(what) => (what, GIVE_BUILD),
            None if may_be_code(bytes) => return Ok(()),
            None if has_eeprom_shape(bytes, format) => ("probably an EEPROM backup", RESTORE),
            None if has_many_invalid(bytes) => ("data or another processor's code", GIVE_BUILD),
            None => return Ok(()),
        },
    };
    Err(ImageError::new(ErrorKind::Malformed, format!("this is {what}, not AVR code"), help))
}

pub(crate) fn is_eeprom_size(size: usize) -> bool {
    Chip::ALL.iter().any(|chip| usize::from(chip.eeprom_size()) == size)
}

/// Whether `bytes` have a serial number with a good CRC where a module's EEPROM has it.
pub(crate) fn has_serial_number(bytes: &[u8]) -> bool {
    matches!(bytes.get(SERIAL_BLOCK), Some([block @ .., b'V']) if crc16(block) == 0)
}

fn may_be_code(bytes: &[u8]) -> bool {
    flow::jumps_inward(bytes) || is_program(bytes)
}

/// Our own HEX backups are marked. Another tool's is known by the blank cells that an EEPROM has.
fn has_eeprom_shape(bytes: &[u8], format: Format) -> bool {
    let has_blanks = bytes.iter().filter(|&&byte| byte == ERASED).count() * 4 >= bytes.len();
    is_eeprom_size(bytes.len()) && (format == Format::Binary || has_blanks)
}

fn has_many_invalid(bytes: &[u8]) -> bool {
    let (invalid, used) = flow::count_invalid(bytes);
    invalid >= FEWEST_INVALID && invalid * INVALID_ONE_IN >= used
}

/// Neither byte-order mark is an instruction.
fn is_wide_text(bytes: &[u8]) -> bool {
    let units = bytes.len() / 2;
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let (fewer, more) = (zeros(0).min(zeros(1)), zeros(0).max(zeros(1)));
    let is_half_zeros = bytes.len() >= SHORTEST_TEXT && more * 10 >= units * 9 && fewer * 2 < units;
    matches!(bytes, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]) || (is_half_zeros && !may_be_code(bytes))
}

/// Code is never valid UTF-8 for long. A conversion to ASCII leaves `?` for half of its bytes.
fn is_narrow_text(bytes: &[u8]) -> bool {
    let replaced = bytes.iter().filter(|&&byte| byte == b'?' || !byte.is_ascii()).count();
    bytes.len() >= SHORTEST_TEXT && replaced * 8 >= bytes.len() && str::from_utf8(bytes).is_ok()
}
