//! The text of a file that a person edits.

use elmbflash_images::decode_text;

/// What Windows-1252 has at 80h to 9Fh, where it differs from Latin-1.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";

/// Decodes `content`, with LF at the end of each line. Returns `None` if it is not text.
///
/// What is not Unicode is read as Windows-1252, the "ANSI" of Windows editors. A wrong guess can
/// only garble a label, a comment or a path, since all else is ASCII.
pub(super) fn decode(content: &[u8]) -> Option<String> {
    let ansi = |&byte: &u8| match byte {
        0x80..0xA0 => WINDOWS_1252.chars().nth(usize::from(byte - 0x80)),
        0 => None,
        _ => Some(char::from(byte)),
    };
    let text = decode_text(content).or_else(|| content.iter().map(ansi).collect())?;
    // Old tools pad a file's end with NULs or Ctrl-Z.
    Some(text.trim_end_matches(['\0', '\x1A']).replace("\r\n", "\n").replace('\r', "\n"))
}

/// Finds the line of a byte offset without counting from the start each time.
pub(super) struct Lines(Vec<usize>);

impl Lines {
    pub fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(offset, _)| offset).collect())
    }

    /// Lines are numbered from 1.
    pub fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}
