//! Undoes what JSON, YAML, shells, URLs and web forms do to a key's text.

/// What stands for a character that a key's text can have.
const SPELLINGS: [(&str, &str); 11] = [
    ("\\n", "\n"),
    ("\\r", "\r"),
    ("\\t", " "),
    // PowerShell.
    ("`n", "\n"),
    ("`r", "\r"),
    ("<br />", "\n"),
    ("<br/>", "\n"),
    ("<br>", "\n"),
    ("&nbsp;", " "),
    ("&quot;", "\""),
    ("\u{A0}", " "),
];

/// Escapes by number: how they start and end, their radix, and how many digits they may have.
const NUMBERED: [(&str, &str, u32, usize); 5] = [
    ("\\u", "", 16, 4),
    ("\\x", "", 16, 2),
    ("%", "", 16, 2),
    ("&#x", ";", 16, 4),
    ("&#", ";", 10, 4),
];

/// Base64 has none of the characters that start an escape, so this cannot harm a key. Backslashes
/// that are left over, from escaping twice or from `\/`, are dropped.
pub(super) fn unescape(mut text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    while let Some(first) = text.chars().next() {
        let spelled = SPELLINGS.iter().find_map(|(from, to)| Some((*to, text.strip_prefix(from)?)));
        if let Some((meaning, rest)) = spelled {
            plain += meaning;
            text = rest;
        } else if let Some((character, rest)) = numbered(text) {
            plain.push(character);
            text = rest;
        } else {
            plain.extend(Some(first).filter(|&first| first != '\\'));
            text = &text[first.len_utf8()..];
        }
    }
    plain
}

fn numbered(text: &str) -> Option<(char, &str)> {
    NUMBERED.iter().find_map(|&(start, end, radix, most)| {
        let rest = text.strip_prefix(start)?;
        let count = rest.chars().take(most).take_while(|digit| digit.is_digit(radix)).count();
        let (digits, rest) = rest.split_at(count);
        Some((char::from_u32(u32::from_str_radix(digits, radix).ok()?)?, rest.strip_prefix(end)?))
    })
}
