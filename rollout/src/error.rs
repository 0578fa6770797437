//! Why a job could not begin, or its record not be kept.

use std::io;
use std::path::{Path, PathBuf};

/// A failure of the job as a whole. A module's or a bus's is in the [`Summary`](crate::Summary).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No module would take the image.
    #[error("{0}")]
    Image(elmbflash_flasher::Error),
    /// Another process works in this folder.
    #[error("{} is in use by another elmbflash", .0.display())]
    InUse(PathBuf),
    /// This folder is the record of another job, which is so described.
    #[error("{} is the record of {}", .0.display(), .1)]
    OtherJob(PathBuf, String),
    /// This folder has no journal.
    #[error("{} holds no rollout's journal", .0.display())]
    NoRecord(PathBuf),
    /// This folder has no journal, and a file that a record would replace.
    #[error("{} exists, and would be replaced", .0.display())]
    Occupied(PathBuf),
    /// This file of the record cannot be used, for this reason.
    #[error("cannot use {}: {}", .0.display(), .1)]
    Damaged(PathBuf, String),
    /// This journal has this version, which a later release has made.
    #[error("{} has version {}, which this elmbflash predates", .0.display(), .1)]
    Newer(PathBuf, u64),
    /// This file cannot be written, for this reason.
    #[error("cannot write {}: {}", .0.display(), .1)]
    Unwritable(PathBuf, String),
    /// There is nothing to roll out.
    #[error("the site file names no image for any of its modules")]
    NoImage,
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
            Self::NoImage => "name each device's image under [images], as in MiHV = \"minihv.hex\"",
            Self::Newer(..) => "use the elmbflash that made it, or a later one",
            Self::Unwritable(..) => "make room, or name a folder that you may write to",
        }
    }
}
