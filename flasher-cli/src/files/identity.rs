//! Which file a name stands for. Links and redirections give one file many names.

use std::fs;
use std::path::{Path, PathBuf};

use same_file::Handle;

use super::is_dash;
use crate::failure::{Failure, Kind};

pub const STDOUT: u32 = 1;
pub const STDERR: u32 = 2;
/// As many as Linux follows.
const MOST_LINKS: usize = 40;

/// Refuses to write to `path` if it is one of `others`, among which `-` is stdin.
pub fn keep_apart(path: &Path, others: &[&Path]) -> Result<(), Failure> {
    let written = if is_dash(path) { regular(Handle::stdout().ok()) } else { file_at(path) };
    let is_same = |other: &&Path| {
        let used = if is_dash(other) { regular(Handle::stdin().ok()) } else { file_at(other) };
        match (&written, used) {
            (Some(written), Some(used)) => *written == used,
            _ => is_storage(path) && is_storage(other) && resolve(other) == resolve(path),
        }
    };
    if others.iter().any(is_same) {
        return Err(Failure::new(
            Kind::Usage,
            format!("{} would be overwritten, and this command also uses it", path.display()),
            "write to another file",
        ));
    }
    Ok(())
}

/// Whether writing to `path` is writing to stdout.
pub fn is_stdout(path: &Path) -> bool {
    let is_redirected_there =
        || file_at(path).is_some_and(|file| Handle::stdout().is_ok_and(|stdout| stdout == file));
    is_dash(path) || descriptor(path) == Some(STDOUT) || is_redirected_there()
}

/// The number of the open file that a name such as /dev/stdout or /dev/fd/3 stands for.
pub fn descriptor(path: &Path) -> Option<u32> {
    let own = Path::new("/dev/fd").canonicalize().ok()?;
    links(path).find(|step| step.parent() == Some(&own))?.file_name()?.to_str()?.parse().ok()
}

/// One spelling for each file, whether it exists yet or not.
pub fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().ok().or_else(|| links(path).last()).unwrap_or_else(|| path.into())
}

/// Whether `path` is or will be a regular file, whose content a write could destroy.
pub fn is_storage(path: &Path) -> bool {
    !is_dash(path) && path.metadata().ok().is_none_or(|existing| existing.is_file())
}

/// `path`, and each name that it leads to as a symbolic link.
fn links(path: &Path) -> impl Iterator<Item = PathBuf> {
    let follow = |link: &PathBuf| in_real_folder(&link.parent()?.join(fs::read_link(link).ok()?));
    std::iter::successors(in_real_folder(path), follow).take(MOST_LINKS)
}

fn in_real_folder(path: &Path) -> Option<PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?))
}

/// Opening a pipe would wait for its other end, so only regular files are opened.
fn file_at(path: &Path) -> Option<Handle> {
    path.is_file().then(|| Handle::from_path(path).ok())?
}

fn regular(handle: Option<Handle>) -> Option<Handle> {
    handle.filter(|handle| handle.as_file().metadata().is_ok_and(|file| file.is_file()))
}
