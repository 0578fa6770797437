//! What a job needs from its caller: the buses, and a person's decisions.

use std::fmt;
use std::path::PathBuf;

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::BusError;
use elmbflash_protocol::NodeId;
use serde::{Deserialize, Serialize};

use crate::{Batch, Summary};

/// How to reach a bus. The record keeps it, and only the [`Site`] makes sense of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BusAddress {
    /// Such as `can0`.
    pub name: String,
    /// In bit/s, if the user gave one.
    pub bitrate: Option<u32>,
}

/// Where a job is done.
pub trait Site: Sync {
    /// Opens `bus`, and runs `work` once with a flasher on it. Each bus has a thread of its own, on
    /// which this is called once for the whole job.
    fn connect(&self, bus: &BusAddress, work: &mut dyn FnMut(&mut Flasher))
    -> Result<(), BusError>;

    /// Asked once, before the first module is stopped.
    fn approve(&self, _plan: &Summary) -> bool {
        true
    }

    /// No bus is at work when a phase begins.
    fn begin(&self, _phase: Phase<'_>) {}

    /// Tells of the module at `node` on the bus of this name. It is called on that bus's thread.
    fn notify(&self, _bus: &str, _node: NodeId, _notice: &Notice) {}

    /// Asked between batches, and during a test on an emulated copy. A flasher has a flag of its own.
    fn is_cancelled(&self) -> bool {
        false
    }

    /// Whether [`before_batch`](Self::before_batch) may ramp supplies down. If so, a live supply does
    /// not refuse the plan, and the voltages are checked after each call.
    fn prepares_batches(&self) -> bool {
        false
    }

    /// Called before any module of `batch` is stopped. After an error, which is a reason in words,
    /// none is stopped and the job ends.
    fn before_batch(&self, _batch: &Batch) -> Result<(), String> {
        Ok(())
    }

    /// Called once for each call of [`before_batch`](Self::before_batch), whatever happened in it or
    /// since. After an error, no further batch begins.
    fn after_batch(&self, _batch: &Batch) -> Result<(), String> {
        Ok(())
    }
}

/// A part of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase<'a> {
    /// Finding the modules, and checking all that can be checked while they run.
    Survey,
    /// The module at this bus and node is the first to get its image.
    First(&'a str, NodeId),
    /// So many modules go, on all buses at once.
    Rest(usize),
}

/// What a job tells of one module while it works.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Its old application is saved in this file. Only a [`Trial`](crate::Trial) says so.
    Saved(PathBuf),
    /// The image is being tested on an emulated copy of it.
    Testing,
    /// The image has passed that test.
    TestPassed,
    /// That test cannot tell, for this reason, so the trial follows without it.
    TestUndecided(String),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Saved(path) => write!(f, "the old application is saved in {}", path.display()),
            Self::Testing => f.write_str("testing the image on an emulated copy of the module"),
            Self::TestPassed => f.write_str("the image has passed its test on the emulated copy"),
            Self::TestUndecided(reason) => write!(
                f,
                "the test on an emulated copy is undecided, so only the trial judges the image: \
                 {reason}"
            ),
        }
    }
}
