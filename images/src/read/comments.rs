//! Comments in Intel HEX. The format has none, but people and tools add them.

use std::borrow::Cow;

use super::text;

const LINE_MARKS: [&[u8]; 3] = [b";", b"#", b"//"];
const BLOCK_MARKS: [(&[u8], &[u8]); 2] = [(b"/*", b"*/"), (b"<!--", b"-->")];

pub(super) fn is_comment(line: &[u8]) -> bool {
    LINE_MARKS.iter().any(|mark| line.starts_with(mark))
}

/// `text` with spaces in place of its block comments, so that lines keep their numbers. `Err` has the
/// line on which one opens and never ends.
///
/// A block opens only where a line or a remark starts: in other text, `/*` may be part of a path.
pub(super) fn without_blocks(text: &[u8]) -> Result<Cow<'_, [u8]>, usize> {
    let mut cleared = Cow::Borrowed(text);
    let (mut at, mut may_open) = (0, true);
    while let Some(&byte) = text.get(at) {
        let marks = BLOCK_MARKS.iter().find(|(open, _)| may_open && text[at..].starts_with(open));
        let Some((open, close)) = marks else {
            may_open = is_line_end(byte) || (may_open && may_precede_remark(byte));
            at += 1;
            continue;
        };
        let inside = text[at + open.len()..].windows(close.len()).position(|it| it == *close);
        let inside = inside.ok_or_else(|| text::lines(&text[..=at]).count())?;
        let end = at + open.len() + inside + close.len();
        for byte in cleared.to_mut()[at..end].iter_mut().filter(|byte| !is_line_end(**byte)) {
            *byte = b' ';
        }
        at = end;
    }
    Ok(cleared)
}

fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// A record's own characters, and the invisible.
fn may_precede_remark(byte: u8) -> bool {
    byte == b':' || byte.is_ascii_hexdigit() || byte.is_ascii_whitespace() || !byte.is_ascii()
}
