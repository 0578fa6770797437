//! The only code that writes a file durably.
//!
//! When a function here returns `Ok`, the file's content and its name are on the disk. After a kill
//! or a power cut, a file that was being replaced is either whole or as it was: its content is synced
//! under a draft's name, the draft is renamed, and then the folder is synced.

mod folder;

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

pub(crate) use folder::{Folder, Stored, sha256};

/// On Windows, a virus scanner or an indexer holds each new file for a moment.
const RENAME_ATTEMPTS: u32 = if cfg!(windows) { 20 } else { 1 };
const RENAME_PAUSE: Duration = Duration::from_millis(50);

/// Who may read a new file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Only its owner, on Unix. Elsewhere the folder's permissions apply.
    Owner,
    /// Whoever the user's defaults allow.
    Everyone,
}

/// Writes a new file. It fails if anything is at `path`, and leaves nothing behind if it fails.
pub fn create_new(path: &Path, content: &[u8], access: Access) -> io::Result<()> {
    write_new(path, content, access)?;
    sync_parent(path).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Writes or replaces the file at `path` in one step.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    Draft::new(path, content)?.commit()
}

/// Gives the file `original` the new name `copy` as well. It fails if anything is at `copy`.
pub fn duplicate(original: &Path, copy: &Path) -> io::Result<()> {
    // A hard link keeps the file's dates, but not every file system has them.
    match fs::hard_link(original, copy) {
        Ok(()) => sync_parent(copy),
        Err(_) => create_new(copy, &fs::read(original)?, Access::Everyone),
    }
}

/// Makes a folder and its missing parents.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    fs::create_dir_all(path)?;
    missing.into_iter().try_for_each(sync_parent)
}

/// A file's next content, which is on the disk but has not replaced it yet. Dropping it removes it.
#[derive(Debug)]
pub struct Draft {
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    /// Writes `content` beside `target`, with the permissions that `target` has.
    pub fn new(target: &Path, content: &[u8]) -> io::Result<Self> {
        let name = format!(".elmbflash-{}.part", std::process::id());
        Self::at(target.with_file_name(name), target, content)
    }

    fn at(path: PathBuf, target: &Path, content: &[u8]) -> io::Result<Self> {
        // A kill may have left a draft, and that may be a link.
        let _ = fs::remove_file(&path);
        write_new(&path, content, Access::Everyone)?;
        if let Ok(existing) = target.metadata() {
            // Some file systems have no permissions, which is no reason to lose the content.
            let _ = fs::set_permissions(&path, existing.permissions());
        }
        Ok(Self { path, target: target.into() })
    }

    /// Replaces the target.
    pub fn commit(self) -> io::Result<()> {
        retry(RENAME_ATTEMPTS, || fs::rename(&self.path, &self.target))?;
        sync_parent(&self.target)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn write_new(path: &Path, content: &[u8], access: Access) -> io::Result<()> {
    let mut options = OpenOptions::new();
    if access == Access::Owner {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    let mut file = options.write(true).create_new(true).open(path)?;
    let written = file.write_all(content).and_then(|()| file.sync_all());
    drop(file);
    written.inspect_err(|_| drop(fs::remove_file(path)))
}

/// Makes the name `path` last. Windows, some network file systems and a folder that we may not list
/// offer no way to do that. Any other failure is the disk's, and is reported.
fn sync_parent(path: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    if cfg!(windows) {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        result => result,
    }
}

fn retry(attempts: u32, mut action: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for _ in 1..attempts {
        match action() {
            Err(error) if error.kind() != ErrorKind::NotFound => thread::sleep(RENAME_PAUSE),
            result => return result,
        }
    }
    action()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rename_is_tried_again_while_the_file_is_held() {
        for (attempts, succeeds) in [(2, false), (3, true)] {
            let mut refusals = [ErrorKind::PermissionDenied; 2].into_iter();
            let rename = || refusals.next().map_or(Ok(()), |kind| Err(kind.into()));
            assert_eq!(retry(attempts, rename).is_ok(), succeeds);
        }
    }

    #[test]
    fn a_draft_that_is_dropped_leaves_the_file_as_it_was() {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("a");
        replace(&path, b"old").unwrap();
        drop(Draft::new(&path, b"new").unwrap());
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(home.path()).unwrap().count(), 1);
    }
}
