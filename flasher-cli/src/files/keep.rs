//! What is worth keeping of a file that is about to be replaced, and keeping it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use elmbflash_images::{Image, PrivateKey};
use elmbflash_protocol::Chip;
use elmbflash_rollout::store;

/// More than any key, and than any backup as Intel HEX in UTF-16.
const HEAD_SIZE: u64 = 1 << 20;

/// The start of a regular file that is not empty.
pub struct Existing<'a> {
    path: &'a Path,
    /// Empty if the file cannot be read.
    head: Vec<u8>,
    size: u64,
}

impl<'a> Existing<'a> {
    pub fn at(path: &'a Path) -> Option<Self> {
        let size = path.metadata().ok().filter(|file| file.is_file() && file.len() > 0)?.len();
        let mut head = Vec::new();
        let _ = File::open(path).and_then(|file| file.take(HEAD_SIZE).read_to_end(&mut head));
        Some(Self { path, head, size })
    }

    pub fn equals(&self, content: &[u8]) -> bool {
        self.size == content.len() as u64 && self.head == content
    }

    pub fn is_private_key(&self) -> bool {
        String::from_utf8_lossy(&self.head).contains("PRIVATE KEY-----")
            || PrivateKey::from_pem("", &self.head).is_ok()
    }

    /// Whether its lines are those of `candump -l`. The last may be cut short.
    pub fn is_trace(&self) -> bool {
        let is_frame = |line: &str| {
            matches!(line.split_whitespace().collect::<Vec<_>>()[..], [time, _, frame, ..]
                if time.starts_with('(') && time.ends_with(')') && frame.contains('#'))
        };
        let text = String::from_utf8_lossy(&self.head);
        text.rsplit_once('\n').is_some_and(|(whole, _)| whole.split('\n').all(is_frame))
    }

    /// Whether it is a file of ours that cannot be a module's backup: the bytes for a detached
    /// signature, a bootloader, or a JUnit report. A sealed application may be one, since `read` writes the very
    /// file that `seal` does.
    pub fn is_build_product(&self) -> bool {
        let is_bootloader = |image: Image| {
            let start = image.ranges().first().map(|range| range.start);
            Chip::ALL.iter().any(|chip| Some(chip.boot_start()) == start)
        };
        let is_report =
            self.head.starts_with(b"<?xml") && self.head.windows(10).any(|it| it == b"<testsuite");
        self.head.starts_with(b"ELMF")
            || is_report
            || Image::parse("", &self.head).is_ok_and(is_bootloader)
    }

    /// Gives it the first free name of `cal.1.hex`, `cal.2.hex` and so on as well, unless one of
    /// them has the same content already.
    pub fn keep(&self) -> io::Result<PathBuf> {
        let mut number = 0_u32;
        loop {
            number += 1;
            let name = numbered(self.path, number);
            match store::duplicate(self.path, &name) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                Err(_) if !self.has_copy_at(&name) => {}
                _ => return Ok(name),
            }
        }
    }

    /// A symbolic link is no copy: it may lead to this very file.
    fn has_copy_at(&self, path: &Path) -> bool {
        !path.is_symlink()
            && self.size == self.head.len() as u64
            && Existing::at(path).is_some_and(|other| other.equals(&self.head))
    }
}

fn numbered(path: &Path, number: u32) -> PathBuf {
    let mut name = OsString::from(path.file_stem().unwrap_or_default());
    name.push(format!(".{number}"));
    if let Some(extension) = path.extension() {
        name.push(".");
        name.push(extension);
    }
    path.with_file_name(name)
}
