//! What a test tells its observer.

use std::fmt;

/// How far a test has come.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub stage: Stage,
    /// The part of the whole test that is done, from 0 to 1. It is an estimate.
    pub fraction: f32,
}

/// A step of a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// The old application runs.
    Control,
    /// The flasher writes the image.
    Installing,
    /// The image runs.
    Running,
    /// The flasher updates the module again.
    UpdatingAgain,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Control => "running the old application",
            Self::Installing => "installing the image",
            Self::Running => "running the image",
            Self::UpdatingAgain => "updating again",
        })
    }
}
