//! A file that a command reads, or stdin.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::is_dash;
use crate::failure::{Failure, Kind};

/// One byte more than any reader takes, so that a device or an endless pipe is refused as too large.
const LIMIT: u64 = (16 << 20) + 1;

static STDIN_IS_READ: AtomicBool = AtomicBool::new(false);

pub struct Input {
    /// For messages.
    pub name: String,
    pub content: Vec<u8>,
}

impl Input {
    /// `-` is stdin.
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let mut content = Vec::new();
        let (name, outcome) = if is_dash(path) {
            if STDIN_IS_READ.swap(true, Ordering::Relaxed) {
                let message = "`-` is given twice, and stdin holds only one file";
                return Err(Failure::new(Kind::Usage, message, "name a file in place of one"));
            }
            ("stdin".into(), io::stdin().take(LIMIT).read_to_end(&mut content))
        } else {
            let read = |file: File| file.take(LIMIT).read_to_end(&mut content);
            (path.display().to_string(), File::open(path).and_then(read))
        };
        match outcome {
            Ok(_) => Ok(Self { name, content }),
            Err(error) => Err(cannot_read(name, &error)),
        }
    }
}

fn cannot_read(name: String, error: &io::Error) -> Failure {
    let help = match error.kind() {
        ErrorKind::PermissionDenied => "check the file's permissions",
        ErrorKind::IsADirectory => "name a file in that directory",
        _ => "check the file's name and the current directory",
    };
    Failure::new(Kind::Image, format!("{name}: cannot read it: {error}"), help).in_file(name)
}
