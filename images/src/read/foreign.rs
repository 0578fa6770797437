//! Names the formats that we do not read, and says how to convert them.

use super::text;
use crate::{ErrorKind, ImageError};

const UNPACK: Option<&str> = Some("unpack it, and give the file inside");

/// How each kind of file starts, what it is, and how to get at its content.
const CONTAINERS: [(&[u8], &str, Option<&str>); 11] = [
    (b"PK\x03\x04", "a ZIP archive", UNPACK),
    (b"\x1F\x8B\x08", "a gzip archive", UNPACK),
    (b"\xFD7zXZ", "an xz archive", UNPACK),
    (b"\x28\xB5\x2F\xFD", "a Zstandard archive", UNPACK),
    (b"7z\xBC\xAF", "a 7-Zip archive", UNPACK),
    (b"BZh", "a bzip2 archive", UNPACK),
    (b"!<arch>", "a library", Some("link it into a program")),
    (b"%PDF", "a PDF document", None),
    (b"\x89PNG", "a picture", None),
    (b"\xFF\xD8\xFF", "a picture", None),
    (b"MZ\x90\x00", "a Windows program", None),
];

/// Refuses an archive or a document as not being what is `wanted`. The `help` is for a file with
/// nothing useful inside.
pub(super) fn check_container(content: &[u8], wanted: &str, help: &str) -> Result<(), ImageError> {
    let is_tar = content.get(257..262) == Some(b"ustar") && content[..257].contains(&0);
    let (what, remedy) = match CONTAINERS.iter().find(|(magic, ..)| content.starts_with(magic)) {
        Some(&(_, what, remedy)) => (what, remedy),
        None if is_tar => ("a tar archive", UNPACK),
        None => return Ok(()),
    };
    let cause = format!("this is {what}, not {wanted}");
    Err(ImageError::new(ErrorKind::Malformed, cause, remedy.unwrap_or(help)))
}

/// Refuses `text` whose first line is a record of another format than Intel HEX.
pub(super) fn check_records(text: &[u8]) -> Result<(), ImageError> {
    let first = text::lines(text).map(|(_, line)| line).find(|line| line.len() >= 2);
    let first = first.unwrap_or_default();
    let digits = |field: &[u8]| field.iter().all(u8::is_ascii_hexdigit).then_some(field.len());
    let fields: Vec<_> = first.split(|&byte| byte == b':').take(3).map(digits).collect();
    let (what, command) = match (first, &fields[..]) {
        ([b'S', b'0'..=b'3', ..], _) => {
            ("a Motorola S-record file", "avr-objcopy -I srec -O ihex IN OUT.hex")
        }
        (_, [Some(6), Some(4)]) => {
            ("in Atmel's generic format", "srec_cat IN -Atmel_Generic_BigEndian -o OUT.hex -intel")
        }
        // `srec_cat` reads only the form with 16-bit words.
        (_, [Some(4 | 6), Some(2)]) => {
            ("EEPROM data in Atmel's generic format", "cut -d: -f2 IN | xxd -r -p > OUT.bin")
        }
        _ => return Ok(()),
    };
    let help = format!("convert it: `{command}`");
    Err(ImageError::new(ErrorKind::Malformed, format!("this is {what}"), help))
}
