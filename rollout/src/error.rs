//! Why a job could not begin, or its record not be kept.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// A failure of the job as a whole. A module's or a bus's is in the [`Summary`](crate::Summary).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No module would take the image.
    Image(elmbflash_flasher::Error),
    /// Another process works in this folder.
    InUse(PathBuf),
    /// This folder is the record of another job, which is so described.
    OtherJob(PathBuf, String),
    /// This folder has no journal.
    NoRecord(PathBuf),
    /// This folder has no journal, and a file that a record would replace.
    Occupied(PathBuf),
    /// This file of the record cannot be used, for this reason.
    Damaged(PathBuf, String),
    /// This journal has this version, which a later release has made.
    Newer(PathBuf, u64),
    /// This file cannot be written, for this reason.
    Unwritable(PathBuf, String),
}

impl Error {
    pub(crate) fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Unwritable(path.into(), error.to_string())
    }

    /// What to do next.
    pub fn help(&self) -> &str {
        match self {
            Self::Image(error) => error.help(),
            Self::InUse(_) => "wait until that one has ended, or end it",
            Self::OtherJob(..) | Self::Occupied(_) => "name a new folder for this rollout",
            Self::NoRecord(_) => "name the folder that was given to `rollout --record`",
            Self::Damaged(..) => {
                "put back a good copy of the file; `elmbflash flash` takes each backup by itself"
            }
            Self::Newer(..) => "use the elmbflash that made it, or a later one",
            Self::Unwritable(..) => "make room, or name a folder that you may write to",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Image(error) => error.fmt(f),
            Self::InUse(folder) => write!(f, "{} is in use by another elmbflash", folder.display()),
            Self::OtherJob(folder, job) => write!(f, "{} is the record of {job}", folder.display()),
            Self::NoRecord(folder) => write!(f, "{} holds no rollout's journal", folder.display()),
            Self::Occupied(file) => write!(f, "{} exists, and would be replaced", file.display()),
            Self::Damaged(file, reason) => write!(f, "cannot use {}: {reason}", file.display()),
            Self::Newer(file, version) => {
                write!(f, "{} has version {version}, which this elmbflash predates", file.display())
            }
            Self::Unwritable(file, reason) => {
                write!(f, "cannot write {}: {reason}", file.display())
            }
        }
    }
}

impl std::error::Error for Error {}
