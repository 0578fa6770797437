//! The record's folder: its lock, and files that are whole and on the disk, or not there at all.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::journal::Stored;
use crate::Error;

const LOCK: &str = ".lock";
const DRAFT: &str = ".draft";

pub(super) struct Folder {
    path: PathBuf,
    /// The system lets go of it however the process ends.
    _lock: Option<File>,
}

impl Folder {
    /// Makes the folder if need be, and keeps other processes out.
    pub fn for_writing(path: &Path) -> Result<Self, Error> {
        let open = || {
            fs::create_dir_all(path)?;
            sync_folder(&path.join(".."));
            OpenOptions::new().create(true).append(true).read(true).open(path.join(LOCK))
        };
        Self::locked(path, Some(open().map_err(Error::writing(path))?))
    }

    /// Makes nothing. The folder need not exist.
    pub fn for_reading(path: &Path) -> Result<Self, Error> {
        if path.exists() && !path.is_dir() {
            return Err(Error::writing(path)(ErrorKind::NotADirectory.into()));
        }
        Self::locked(path, File::open(path.join(LOCK)).ok())
    }

    fn locked(path: &Path, lock: Option<File>) -> Result<Self, Error> {
        match lock.as_ref().map_or(Ok(()), File::try_lock) {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(Error::writing(&path.join(LOCK))(error)),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Replaces the file `name` in one step.
    pub fn replace(&self, name: &str, content: &[u8]) -> Result<(), Error> {
        let (draft, target) = (self.path(DRAFT), self.path(name));
        let write = || -> io::Result<()> {
            // It may be left from a kill, and may be a link.
            let _ = fs::remove_file(&draft);
            let mut file = File::create_new(&draft)?;
            file.write_all(content)?;
            file.sync_all()?;
            drop(file);
            fs::rename(&draft, &target)
        };
        write().map(|()| sync_folder(&self.path)).map_err(Error::writing(&target))
    }

    /// Stores `content` as `stem.hex`, or `stem-2.hex` and so on. No file is replaced, and one that
    /// has this content already is shared.
    pub fn add(&self, stem: &str, content: &[u8]) -> Result<Stored, Error> {
        let mut file = format!("{stem}.hex");
        for number in 2.. {
            if self.path(&file).symlink_metadata().is_err() {
                self.replace(&file, content)?;
                break;
            }
            if fs::read(self.path(&file)).is_ok_and(|held| held == content) {
                break;
            }
            file = format!("{stem}-{number}.hex");
        }
        Ok(Stored { file, sha256: sha256(content) })
    }

    /// The content, if it is what was stored.
    pub fn fetch(&self, stored: &Stored) -> Result<Vec<u8>, Error> {
        let path = self.path(&stored.file);
        let damaged = |reason: &str| Error::Damaged(path.clone(), reason.into());
        if Path::new(&stored.file).file_name().is_none_or(|name| name != stored.file.as_str()) {
            return Err(damaged("the journal names a file outside its folder"));
        }
        let content = fs::read(&path).map_err(|error| damaged(&error.to_string()))?;
        if sha256(&content) == stored.sha256 {
            Ok(content)
        } else {
            Err(damaged("it has changed since it was saved"))
        }
    }
}

/// Without carriage returns: version control may add them, and they mean nothing in a HEX file.
pub(super) fn sha256(content: &[u8]) -> String {
    let mut hash = Sha256::new();
    content.split(|&byte| byte == b'\r').for_each(|part| hash.update(part));
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Makes a new name last. Windows and some network file systems cannot, and need not.
fn sync_folder(path: &Path) {
    let _ = File::open(path).and_then(|folder| folder.sync_all());
}
