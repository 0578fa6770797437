//! What a command reports while it runs.

use std::fmt;

use elmbflash_protocol::NodeId;

use crate::Error;

/// News from a running command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Nothing is sent yet: the flasher is hearing who else is on the bus.
    Listening,
    /// [`recover`](crate::Flasher::recover) is ready: ask the user to cycle the module's power.
    AwaitingPowerCycle,
    /// A module has reached a stage, or has advanced in it.
    Progress {
        /// The module.
        node: NodeId,
        /// What is being done.
        stage: Stage,
        /// How much of `total` is done.
        done: u32,
        /// Bytes, but steps in [`Stage::CheckingSignature`]; 0 if the stage has no measure.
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
    /// One module's update is over.
    Finished {
        /// The module.
        node: NodeId,
        /// Whether it succeeded.
        success: bool,
    },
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
        })
    }
}

/// Something amiss that does not fail a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The bootloader verified the flash, but the application does not answer.
    SilentApplication,
    /// The bootloader verified the flash, but the application has no working object 3000h.
    Unconfirmed,
    /// No application runs, so nothing shows that the module is the device that the image is
    /// signed for.
    DeviceUnchecked(String),
    /// The module does not hold the image that a delta update was to start from.
    NotTheOldImage,
    /// The bootloader speaks a stream protocol of this version, so a slower one is used.
    UnknownStreamVersion(u8),
    /// Something else sends on the stream's identifier, so a slower protocol is used.
    StreamIdBusy(u16),
    /// The flash that was read does not match its own CRC.
    CorruptApplication,
    /// The application was stopped for a backup, and was not heard to start again.
    NotRestarted,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SilentApplication => f.write_str(
                "the bootloader verified the flash, but the application does not answer",
            ),
            Self::Unconfirmed => f.write_str(
                "the bootloader verified the flash, but the application does not confirm it \
                 through object 3000h",
            ),
            Self::DeviceUnchecked(name) => write!(
                f,
                "the image is signed for \"{name}\", but no application runs to tell what this \
                 module is"
            ),
            Self::NotTheOldImage => {
                f.write_str("the module does not hold the old image, so more is sent")
            }
            Self::UnknownStreamVersion(version) => write!(
                f,
                "the bootloader speaks stream version {version}, which this elmbflash does not, \
                 so a slower protocol is used"
            ),
            Self::StreamIdBusy(id) => write!(
                f,
                "something else sends on {id:03X}h, so a slower protocol is used; --stream-id \
                 moves the stream"
            ),
            Self::NotRestarted => f.write_str(
                "the application was not heard to start again: check it with `elmbflash start`",
            ),
            Self::CorruptApplication => f.write_str(
                "the application in flash is corrupt or half-written: this copy will not run",
            ),
        }
    }
}
