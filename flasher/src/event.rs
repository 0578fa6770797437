//! What a command reports while it runs.

use std::fmt;
use std::time::Duration;

use elmbflash_protocol::NodeId;

use crate::{Error, Warning};

/// News from a running command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Nothing is sent yet: the flasher is hearing who else is on the bus.
    Listening,
    /// [`recover`](crate::Flasher::recover) or [`catch`](crate::Flasher::catch) is ready: ask
    /// the user to cycle the module's power.
    AwaitingPowerCycle,
    /// A module has reached a stage, or has advanced in it.
    Progress {
        /// The module.
        node: NodeId,
        /// What is being done.
        stage: Stage,
        /// How much of `total` is done.
        done: u32,
        /// Bytes, but steps in [`Stage::CheckingSignature`] and seconds in [`Stage::Soaking`]; 0 if
        /// the stage has no measure.
        total: u32,
    },
    /// Something that the user should know. Updates also list it in their
    /// [`Outcome`](crate::Outcome).
    Warning {
        /// The module.
        node: NodeId,
        /// What is amiss.
        warning: Warning,
    },
    /// An attempt at an update failed with this error, and another begins.
    Retrying(Error),
    /// [`scan`](crate::Flasher::scan) has begun, or is done with one more node.
    Scanning {
        /// The nodes that have answered, or have been given up.
        done: u32,
        /// The nodes to ask.
        total: u32,
    },
    /// One module's update or backup is over.
    Finished {
        /// The module.
        node: NodeId,
        /// Whether it succeeded.
        success: bool,
    },
    /// [`recover`](crate::Flasher::recover) has found this module, and waits whether another appears.
    Appeared(NodeId),
    /// About so long is left: of a wait, or of the updates through foreign bootloaders. It is 0
    /// when a wait has ended.
    TimeLeft(Duration),
}

/// A step of the work on one module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Finding out what answers at the node-ID.
    Identifying,
    /// Handing control to the bootloader.
    Entering,
    /// A secure bootloader checks the image's signature.
    CheckingSignature,
    /// Finding out what the flash holds already.
    Comparing,
    /// Erasing the application.
    Erasing,
    /// Sending the image.
    Writing,
    /// Checking the flash.
    Verifying,
    /// Reading flash or EEPROM for a backup.
    Reading,
    /// Starting the application.
    Starting,
    /// Asking the application about its flash.
    Confirming,
    /// Waiting until other modules are done.
    Waiting,
    /// Testing that a foreign bootloader can write, before anything is erased.
    Proving,
    /// The new application is on trial.
    Trying,
    /// Putting the old application back.
    GoingBack,
    /// The old application runs once more, as a control for the trial.
    WatchingOld,
    /// The new application runs for [`Options::soak`](crate::Options::soak).
    Soaking,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Identifying => "identifying",
            Self::Entering => "entering the bootloader",
            Self::CheckingSignature => "checking the signature",
            Self::Comparing => "comparing",
            Self::Erasing => "erasing",
            Self::Writing => "writing",
            Self::Verifying => "verifying",
            Self::Reading => "reading",
            Self::Starting => "starting",
            Self::Confirming => "confirming",
            Self::Waiting => "waiting for its turn",
            Self::Proving => "testing a write",
            Self::Trying => "on trial",
            Self::GoingBack => "going back",
            Self::WatchingOld => "watching the old application",
            Self::Soaking => "watching the new application",
        })
    }
}
