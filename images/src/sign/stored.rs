//! Finds the keys in a file or a CI secret, however they were saved, pasted or wrapped.

use base64ct::{Base64Unpadded, Encoding};

use super::unescape::unescape;
use crate::read::text;

/// A Kubernetes secret is base64, and what went into it may have been so already.
const MOST_WRAPPINGS: usize = 3;
/// Far more than any key with its certificates. It bounds the work that another file can cause.
const LARGEST: usize = 1 << 18;
const LONGEST_LABEL: usize = 32;
const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";

/// A `-----BEGIN label-----` block, or bare DER.
pub(super) struct Block {
    /// Capitals only, so it can be shown. Empty for bare DER.
    pub(super) label: String,
    /// Empty if the block's text is damaged.
    pub(super) der: Vec<u8>,
    pub(super) is_encrypted: bool,
}

/// In the order that `content` has them.
pub(super) fn blocks(content: &[u8]) -> Vec<Block> {
    let mut content = content[..content.len().min(LARGEST)].to_vec();
    for _ in 0..=MOST_WRAPPINGS {
        let bare: Vec<Block> = der_sequences(&content)
            .map(|der| Block { label: String::new(), der: der.into(), is_encrypted: false })
            .collect();
        if !bare.is_empty() {
            return bare;
        }
        let text = without_comments(&unescape(&String::from_utf8_lossy(&text::narrow(&content))));
        if text.contains(BEGIN) {
            return text.split(BEGIN).skip(1).filter_map(block).collect();
        }
        match from_hex(&text).or_else(|| from_base64(without_name(&text))) {
            Some(inner) => content = inner,
            None => break,
        }
    }
    Vec::new()
}

/// The sequences at the start of `content`, without the line ends that `echo` or an editor adds.
fn der_sequences(mut content: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let &[0x30, 0x82, high, low, ..] = content else { return None };
        let (der, rest) =
            content.split_at_checked(4 + usize::from(u16::from_be_bytes([high, low])))?;
        content = rest.trim_ascii_start();
        Some(der)
    })
}

/// A key that is commented out is not the one to sign with. In a secret that has lost its line
/// ends, nothing says where a comment stops.
fn without_comments(text: &str) -> String {
    let lines = || text.trim().split(['\n', '\r']).map(str::trim);
    // A line of base64 may start with two slashes too.
    let is_comment =
        |line: &&str| ["#", ";", "// ", "//-"].iter().any(|mark| line.starts_with(mark));
    if lines().count() == 1 {
        return text.into();
    }
    lines().filter(|line| !is_comment(line)).collect::<Vec<_>>().join("\n")
}

fn block(text: &str) -> Option<Block> {
    let (label, rest) = text.split_once("-----")?;
    let (body, _) = rest.split_once(END)?;
    // A web form turns its spaces into `+`, and people who must avoid spaces into `_`.
    let label = label.replace(['+', '_'], " ").split_whitespace().collect::<Vec<_>>().join(" ");
    let is_label = label.len() <= LONGEST_LABEL
        && label.bytes().all(|byte| byte.is_ascii_uppercase() || b" 0123456789#".contains(&byte));
    is_label.then(|| Block {
        is_encrypted: label.contains("ENCRYPTED") || body.contains("ENCRYPTED"),
        der: from_base64(body).unwrap_or_default(),
        label,
    })
}

/// Without what stands before the value in `NAME=value`, `name: value` or `base64:value`.
fn without_name(text: &str) -> &str {
    let body = text.trim_end_matches(|last: char| last == '=' || is_filler(last));
    body.rfind(['=', ':']).map_or(text, |at| &text[at + 1..])
}

/// White space, and the marks of quoted strings, lists and mail.
fn is_filler(character: char) -> bool {
    character.is_whitespace() || "\"'`,>|\u{FEFF}\u{200B}".contains(character)
}

/// Either alphabet, padded or not.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    let text = text.replace(is_filler, "").replace('-', "+").replace('_', "/");
    Base64Unpadded::decode_vec(text.trim_end_matches('=')).ok().filter(|bytes| !bytes.is_empty())
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let text = text.replace(|character| character == ':' || is_filler(character), "");
    let digits = text.trim_start_matches("0x").chars().map(|digit| digit.to_digit(16));
    let digits: Vec<u32> = digits.collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks() else { return None };
    Some(pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect())
}
