//! A file that a command writes, or stdout.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use elmbflash_rollout::store::Draft;

use super::identity::{self, STDERR};
use super::keep::Existing;
use super::{cannot_write, is_stdout, keep_apart};
use crate::console;
use crate::failure::{Failure, Kind};

/// An [`Output`] to stdout exists now.
static STDOUT_IS_HELD: AtomicBool = AtomicBool::new(false);
/// One has existed.
static STDOUT_IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// Whether stdout carries a file, so that the report has to go elsewhere.
pub fn stdout_is_taken() -> bool {
    STDOUT_IS_TAKEN.load(Ordering::Relaxed)
}

/// A place that a result can be written to, checked before the work begins.
pub struct Output {
    /// As the user wrote it.
    name: PathBuf,
    place: Place,
}

enum Place {
    /// A regular file, or none yet, with links resolved. It is replaced as a whole.
    File(PathBuf),
    Stdout,
    Stderr,
    /// A device, a pipe, or a file that the shell has opened. It is written into.
    Stream,
}

impl Output {
    /// Refuses a `path` that cannot be written, or that is one of the command's `other` files.
    /// `-` is stdout.
    pub fn new(path: &Path, others: &[&Path]) -> Result<Self, Failure> {
        let place = match identity::descriptor(path) {
            _ if is_stdout(path) => take_stdout()?,
            Some(STDERR) => Place::Stderr,
            None if identity::is_storage(path) => Place::File(identity::resolve(path)),
            _ => Place::Stream,
        };
        let output = Self { name: path.into(), place };
        keep_apart(path, others)?;
        output.probe().map_err(|error| cannot_write(path, &error))?;
        Ok(output)
    }

    /// Whether its name asks for raw bytes instead of Intel HEX.
    pub fn is_binary(&self) -> bool {
        self.name.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("bin"))
    }

    /// Afterwards the file is either whole or as it was. Other content that may be a backup is kept
    /// under a numbered name.
    pub fn write(&self, content: &[u8]) -> Result<(), Failure> {
        self.write_keeping(content, |old| !old.equals(content) && !old.is_build_product())
    }

    /// As [`write`](Self::write), but any file with other content is kept.
    pub fn write_backup(&self, content: &[u8]) -> Result<(), Failure> {
        self.write_keeping(content, |old| !old.equals(content))
    }

    /// Starts a trace, which is to be read while it grows. Any file but a trace is kept.
    pub fn open(&self) -> Result<File, Failure> {
        let open = || match &self.place {
            Place::File(target) if Existing::at(target).is_some_and(|old| !old.is_trace()) => {
                // Emptying it in place would empty its other names too.
                self.replace(target, b"", |_| true)?;
                File::create(target)
            }
            Place::File(target) => File::create(target),
            _ => self.stream(),
        };
        open().map_err(|error| cannot_write(&self.name, &error))
    }

    fn write_keeping(
        &self,
        content: &[u8],
        keeps: impl Fn(&Existing) -> bool,
    ) -> Result<(), Failure> {
        let written = match &self.place {
            Place::File(target) => self.replace(target, content, keeps),
            _ => self.stream().and_then(|mut stream| stream.write_all(content)),
        };
        written.map_err(|error| cannot_write(&self.name, &error))
    }

    fn probe(&self) -> io::Result<()> {
        let target = match &self.place {
            Place::Stdout | Place::Stderr => return Ok(()),
            Place::Stream if self.name.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Place::Stream => return self.name.metadata().map(drop),
            Place::File(target) => target,
        };
        if self.name.to_string_lossy().ends_with(std::path::is_separator) {
            return Err(ErrorKind::IsADirectory.into());
        }
        match target.metadata() {
            Ok(existing) if existing.permissions().readonly() => {
                return Err(io::Error::other("it is read-only"));
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        if Existing::at(target).is_some_and(|old| old.is_private_key()) {
            return Err(io::Error::other("it holds a private key"));
        }
        Draft::new(target, b"").map(drop)
    }

    fn replace(
        &self,
        target: &Path,
        content: &[u8],
        keeps: impl Fn(&Existing) -> bool,
    ) -> io::Result<()> {
        let draft = Draft::new(target, content)?;
        let kept = Existing::at(target).filter(keeps).map(|old| old.keep()).transpose()?;
        draft.commit()?;
        if let Some(kept) = kept {
            let (name, kept) = (self.name.display(), kept.display());
            console::warn(format_args!("{name} held something else, which is kept as {kept}"));
        }
        Ok(())
    }

    /// Opening /dev/stdout anew would lose the shell's place in a file, and fails for a socket.
    fn stream(&self) -> io::Result<File> {
        match self.place {
            Place::Stdout => duplicate(&io::stdout()),
            Place::Stderr => duplicate(&io::stderr()),
            _ => OpenOptions::new().append(true).open(&self.name),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if matches!(self.place, Place::Stdout) {
            STDOUT_IS_HELD.store(false, Ordering::Relaxed);
        }
    }
}

fn take_stdout() -> Result<Place, Failure> {
    STDOUT_IS_TAKEN.store(true, Ordering::Relaxed);
    if STDOUT_IS_HELD.swap(true, Ordering::Relaxed) {
        let message = "two files would be written to stdout, and mixed up there";
        return Err(Failure::new(Kind::Usage, message, "name a file in place of one"));
    }
    Ok(Place::Stdout)
}

#[cfg(unix)]
fn duplicate(stream: &impl std::os::fd::AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

#[cfg(windows)]
fn duplicate(stream: &impl std::os::windows::io::AsHandle) -> io::Result<File> {
    Ok(stream.as_handle().try_clone_to_owned()?.into())
}
