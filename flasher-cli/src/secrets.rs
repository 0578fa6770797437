//! Keeps keys out of messages. `--key "$KEY"` is an easy slip, and CI logs are often public.
//!
//! A whole key is refused before the arguments are parsed, so no message can quote it. A word that
//! may be a piece of one is let through, since it may as well be a name, and is withheld from failures.

use std::ffi::OsStr;
use std::path::Path;

use crate::failure::{Failure, Kind};

/// No form of a private key is shorter, and nothing else but a path or a list of nodes is so long.
const SHORTEST_WHOLE_KEY: usize = 512;
/// Less than a line of PEM.
const SHORTEST_PIECE: usize = 32;
/// A line of base64 or `xxd -p`.
const SHORTEST_LINE: usize = 60;
const LONGEST_FILE_NAME: usize = 255;
/// How DER, PEM and an OpenSSH key start in base64.
const BASE64_STARTS: [&str; 3] = ["MII", "LS0tLS1CRUdJTi", "b3BlbnNzaC1rZXk"];
const DER_START: &[u8] = b"\x30\x82";
const WITHHELD: &str = "[withheld: it may be part of a key]";

/// Refuses a command line that has a key in it.
pub fn check_arguments(words: &[impl AsRef<OsStr>]) -> Result<(), Failure> {
    let Some(position) = (1..words.len()).find(|&at| is_key(words[at].as_ref())) else {
        return Ok(());
    };
    let is_for_key = words[position].as_ref().as_encoded_bytes().starts_with(b"--key=")
        || words[position - 1].as_ref() == "--key";
    Err(Failure::new(
        if is_for_key { Kind::Image } else { Kind::Usage },
        format!("argument {position} looks like a key itself, so it is neither used nor shown"),
        "give --key a file's name, or - with the key on stdin; `sign` also reads \
         ELMBFLASH_SIGNING_KEY, or the variable that --key-env names (without a dollar sign)",
    ))
}

/// Refuses a key in a `variable` that stands for an option.
pub fn check_variable(variable: &OsStr) -> Result<(), Failure> {
    if std::env::var_os(variable).is_some_and(|value| is_key(&value)) {
        return Err(Failure::new(
            Kind::Usage,
            format!("{} looks like a key, so it is neither used nor shown", variable.display()),
            "a signing key goes in ELMBFLASH_SIGNING_KEY",
        ));
    }
    Ok(())
}

/// `text` without the parts of the arguments that may be pieces of a key.
pub fn withhold(text: &str) -> String {
    let mut text = text.to_owned();
    for word in std::env::args_os().skip(1) {
        let word = word.to_string_lossy();
        let value = value_of(&word);
        if !is_path(value) {
            for piece in runs(value).filter(|run| is_scrambled(run)) {
                text = text.replace(piece, WITHHELD);
            }
        }
    }
    text
}

fn is_key(word: &OsStr) -> bool {
    let bytes = word.as_encoded_bytes();
    let text = word.to_string_lossy();
    let value = value_of(&text);
    if Path::new(word).exists() || is_path(value) {
        return false;
    }
    let is_list = value.bytes().all(|byte| byte.is_ascii_digit() || b",- ".contains(&byte));
    // The shell splits a key that has no quotes around it, so its first word must be enough.
    text.contains("-----BEGIN")
        || text.contains("KEY-----")
        || (word.to_str().is_none() && bytes.windows(2).take(16).any(|pair| pair == DER_START))
        || is_first_line(value.trim_start_matches(['"', '\'', ' ']))
        || (bytes.len() >= SHORTEST_WHOLE_KEY && !is_list)
}

/// Whether a key in base64 or hexadecimal starts so.
fn is_first_line(text: &str) -> bool {
    // A sequence, its length, and a private key's version.
    let is_hex = text.starts_with("3082") && text.get(8..14) == Some("020100");
    runs(text).next().is_some_and(|run| run.len() >= SHORTEST_LINE)
        && (is_hex || BASE64_STARTS.iter().any(|start| text.starts_with(start)))
}

/// `word` without the `--option=` or `-o` at its start.
fn value_of(word: &str) -> &str {
    match word.split_once('=') {
        Some((option, value)) if option.starts_with("--") && option.len() < SHORTEST_PIECE => value,
        _ if word.starts_with('-') && !word.starts_with("--") => word.get(2..).unwrap_or(word),
        _ => word,
    }
}

/// Whether `value` names a file, or a place for one in a folder other than the current one or the root.
fn is_path(value: &str) -> bool {
    let path = Path::new(value);
    let is_folder = |folder: &Path| folder.file_name().is_some() && folder.is_dir();
    let fits = path.file_name().is_some_and(|name| name.len() <= LONGEST_FILE_NAME);
    path.exists() || (fits && path.parent().is_some_and(is_folder))
}

fn runs(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_ascii_alphanumeric() && !"+/".contains(character))
}

/// Unlike a hexadecimal hash, base64 has both cases. Unlike a name, it has hardly any words.
fn is_scrambled(run: &str) -> bool {
    let words = run.split(|letter: char| !letter.is_ascii_lowercase());
    let in_words: usize = words.map(str::len).filter(|&length| length >= 4).sum();
    let has_many = |of_kind: fn(&u8) -> bool| run.bytes().filter(of_kind).count() * 8 >= run.len();
    run.len() >= SHORTEST_PIECE
        && in_words * 5 < run.len() * 2
        && has_many(u8::is_ascii_uppercase)
        && has_many(u8::is_ascii_lowercase)
}
