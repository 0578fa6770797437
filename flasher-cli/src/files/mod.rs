//! Reading files, and writing them without losing any.

mod identity;
mod input;
mod keep;
mod output;

use std::io;
use std::path::{Path, PathBuf};

pub use elmbflash_rollout::store::{Access, create_new};
pub use identity::{is_stdout, keep_apart};
pub use input::Input;
pub use output::{Output, stdout_is_taken};

use crate::failure::{Failure, Kind};

/// The first of `stem.ext`, `stem-2.ext` and so on that `folder` does not have.
pub fn free_name(folder: &Path, stem: &str, extension: &str) -> PathBuf {
    let numbered = (2..).map(|number| format!("{stem}-{number}.{extension}"));
    let mut paths =
        [format!("{stem}.{extension}")].into_iter().chain(numbered).map(|name| folder.join(name));
    paths.find(|path| path.symlink_metadata().is_err()).expect("the numbers never end")
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(
        Kind::Output,
        format!("cannot write {}: {error}", path.display()),
        "name another file, in a folder that exists, that you may write to, and that has room",
    )
}

/// `-` is stdin for an input, and stdout for an output.
fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}
