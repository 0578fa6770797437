//! Reads text in whatever encoding an editor or a shell saved it.

use std::borrow::Cow;

const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";
const CTRL_Z: u8 = 0x1A;
/// Stands for every character beyond ASCII in wide text.
const NOT_ASCII: u8 = b'?';

/// Decodes a text file that was saved as UTF-8, UTF-16 or UTF-32, in either byte order, with or
/// without a byte-order mark. The result has no such mark. Returns `None` for any other content,
/// such as a legacy code page beyond ASCII.
///
/// ```
/// use elmbflash_images::decode_text;
///
/// for saved in [&b"5 \xC2\xB5A"[..], b"\xEF\xBB\xBF5 \xC2\xB5A", b"\xFF\xFE5\0 \0\xB5\0A\0", b"\05\0 \0\xB5\0A"] {
///     assert_eq!(decode_text(saved).as_deref(), Some("5 µA"));
/// }
/// assert_eq!(decode_text(b"5 \xB5A"), None);
/// assert_eq!(decode_text(b"\xFF\xFE5\0A"), None);
/// ```
pub fn decode_text(content: &[u8]) -> Option<String> {
    let text = match wide_encoding(content) {
        None => str::from_utf8(content).ok()?.to_owned(),
        Some((width, _)) if !content.len().is_multiple_of(width) => return None,
        Some((2, big_endian)) => {
            let units = code_units(content, 2, big_endian).map(|unit| unit as u16);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()?
        }
        Some((width, big_endian)) => {
            code_units(content, width, big_endian).map(char::from_u32).collect::<Option<_>>()?
        }
    };
    Some(text.trim_start_matches('\u{FEFF}').to_owned())
}

fn code_units(content: &[u8], width: usize, big_endian: bool) -> impl Iterator<Item = u32> {
    let push = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
    content.chunks_exact(width).map(move |unit| {
        if big_endian { unit.iter().fold(0, push) } else { unit.iter().rfold(0, push) }
    })
}

/// `content` with one byte for each ASCII character, and without a byte-order mark or the NULs and
/// Ctrl-Z that old tools leave at the end.
pub(crate) fn narrow(content: &[u8]) -> Cow<'_, [u8]> {
    let Some((width, big_endian)) = wide_encoding(content) else {
        return Cow::Borrowed(trim_padding(content.strip_prefix(UTF8_BOM).unwrap_or(content)));
    };
    let mut text: Vec<u8> = code_units(content, width, big_endian)
        .filter_map(|unit| match unit {
            0xFEFF => None,
            0xA0 => Some(b' '),
            ascii @ 0..0x80 => Some(ascii as u8),
            _ => Some(NOT_ASCII),
        })
        .collect();
    text.truncate(trim_padding(&text).len());
    Cow::Owned(text)
}

/// The bytes in a code unit and whether the high one comes first, for UTF-16 and UTF-32.
fn wide_encoding(content: &[u8]) -> Option<(usize, bool)> {
    match content {
        [0xFF, 0xFE, 0, 0, ..] => Some((4, false)),
        [0, 0, 0xFE, 0xFF, ..] => Some((4, true)),
        [0xFF, 0xFE, ..] => Some((2, false)),
        [0xFE, 0xFF, ..] => Some((2, true)),
        _ => {
            [false, true].into_iter().map(|big_endian| (2, big_endian)).find(|&(_, big_endian)| {
                let units = trim_padding(content).chunks_exact(2);
                let total = units.len();
                let is_ascii = |unit: &&[u8]| {
                    let (high, low) =
                        (unit[usize::from(!big_endian)], unit[usize::from(big_endian)]);
                    high == 0 && (low.is_ascii_graphic() || low.is_ascii_whitespace())
                };
                units.filter(is_ascii).count() * 2 > total
            })
        }
    }
}

pub(crate) fn trim_padding(text: &[u8]) -> &[u8] {
    let end = text.iter().rposition(|&byte| !is_padding(byte));
    &text[..end.map_or(0, |last| last + 1)]
}

/// The lines, numbered from 1 as an editor would, whether they end with LF, CRLF or CR.
pub(crate) fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let lines = text
        .split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'));
    (1..).zip(lines.map(trim))
}

/// Takes off the invisible: white space, no-break and zero-width spaces, and the byte-order marks
/// that joining files leaves.
pub(crate) fn trim(mut line: &[u8]) -> &[u8] {
    const INVISIBLE: [&[u8]; 4] = [UTF8_BOM, b"\xE2\x80\x8B", b"\xC2\xA0", b"\xA0"];
    loop {
        let length = line.len();
        line = line.trim_ascii();
        for mark in INVISIBLE {
            line = line.strip_prefix(mark).unwrap_or(line);
            line = line.strip_suffix(mark).unwrap_or(line);
        }
        if line.len() == length {
            return line;
        }
    }
}

/// Whether `text` is lines of UTF-8 and nothing else.
pub(crate) fn is_prose(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok() && text.contains(&b'\n') && !text.iter().copied().any(is_control)
}

/// Whether `byte` has no place in text. Escape has one, in ISO 2022 encodings.
pub(crate) fn is_control(byte: u8) -> bool {
    byte.is_ascii_control() && !byte.is_ascii_whitespace() && byte != 0x1B
}

/// Whether `byte` is what old tools pad a file's end with.
pub(crate) fn is_padding(byte: u8) -> bool {
    matches!(byte, 0 | CTRL_Z)
}
