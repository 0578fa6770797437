//! A folder of backups: its lock, and files that are checked when they are read.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Access, Draft, create_folder, create_new, sync_parent};
use crate::Error;

const LOCK: &str = ".lock";
const DRAFT: &str = ".draft";

/// A file in a [`Folder`], as a journal or an index names it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub file: String,
    pub sha256: String,
}

/// A folder of backups. One process may write to it, or many may read it. All writes share one
/// draft, so threads must take turns.
pub(crate) struct Folder {
    path: PathBuf,
    /// The system releases the lock however the process ends.
    _lock: Option<File>,
}

impl Folder {
    /// Makes the folder if need be, and keeps other processes out.
    pub fn for_writing(path: &Path) -> Result<Self, Error> {
        let open = || {
            create_folder(path)?;
            OpenOptions::new().create(true).append(true).read(true).open(path.join(LOCK))
        };
        Self::locked(path, Some(open().map_err(Error::writing(path))?), File::try_lock)
    }

    /// Keeps writers out, and makes nothing. The folder need not exist. The lock is a shared one,
    /// since NFS gives no other through a read-only handle.
    pub fn for_reading(path: &Path) -> Result<Self, Error> {
        if path.exists() && !path.is_dir() {
            return Err(Error::writing(path)(ErrorKind::NotADirectory.into()));
        }
        Self::locked(path, File::open(path.join(LOCK)).ok(), File::try_lock_shared)
    }

    /// Takes no lock, for a folder that is not ours alone, such as the current directory.
    pub fn unlocked(path: &Path) -> Self {
        Self { path: path.into(), _lock: None }
    }

    fn locked(
        path: &Path,
        file: Option<File>,
        lock: impl FnOnce(&File) -> Result<(), TryLockError>,
    ) -> Result<Self, Error> {
        match file.as_ref().map_or(Ok(()), lock) {
            Ok(()) => Ok(Self { path: path.into(), _lock: file }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(Error::writing(&path.join(LOCK))(error)),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Writes or replaces the file `name` in one step.
    pub fn replace(&self, name: &str, content: &[u8]) -> Result<(), Error> {
        let target = self.path(name);
        let draft = match self._lock {
            Some(_) => Draft::at(self.path(DRAFT), &target, content),
            None => Draft::new(&target, content),
        };
        draft.and_then(Draft::commit).map_err(Error::writing(&target))
    }

    /// Adds `content` to the end of the file `name`. A kill may leave only a part of it there.
    pub fn append(&self, name: &str, content: &[u8]) -> Result<(), Error> {
        let path = self.path(name);
        let append = || {
            if path.symlink_metadata().is_err() {
                return create_new(&path, content, Access::Everyone);
            }
            let mut file = OpenOptions::new().append(true).open(&path)?;
            file.write_all(content).and_then(|()| file.sync_data())
        };
        append().map_err(Error::writing(&path))
    }

    /// Removes the file `name`, if there is one.
    pub fn remove(&self, name: &str) -> Result<(), Error> {
        let path = self.path(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| sync_parent(&path)).map_err(Error::writing(&path)),
        }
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

/// Leaves carriage returns out: version control may add them, and they mean nothing in a HEX file.
pub(crate) fn sha256(content: &[u8]) -> String {
    let mut hash = Sha256::new();
    content.split(|&byte| byte == b'\r').for_each(|part| hash.update(part));
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_share_a_folder_and_a_writer_has_it_alone() {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("a/b");
        let writer = Folder::for_writing(&path).unwrap();
        assert!(matches!(Folder::for_reading(&path), Err(Error::InUse(_))));
        drop(writer);
        let _readers = [(); 2].map(|()| Folder::for_reading(&path).unwrap());
        assert!(matches!(Folder::for_writing(&path), Err(Error::InUse(_))));
    }
}
