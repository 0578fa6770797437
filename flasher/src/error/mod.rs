//! Why a command failed.

mod cause;
mod detail;
mod help;
mod wording;

use elmbflash_images::ImageError;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, NodeId};

use crate::{Control, ModuleState};
pub use cause::Cause;
pub use detail::{Doubt, Flaw, Voltages, serial_text};

/// A failure, with the module that it concerns and where that module was left.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", .node.map(|node| format!("node {node}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct Error {
    /// What went wrong.
    pub cause: Cause,
    /// The module, unless the failure concerns the whole command.
    pub node: Option<NodeId>,
    /// Where the module was left, after a command that may stop one.
    pub state: Option<ModuleState>,
}

/// Whose failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The request makes no sense.
    Usage,
    /// The image does not suit the module.
    Image,
    /// The adapter, the wire, or another device on it.
    Bus,
    /// The module.
    Module,
    /// Nobody's: the command was cancelled.
    Cancelled,
}

impl Error {
    /// Whose failure it is.
    pub fn blame(&self) -> Blame {
        use Cause::*;
        match self.cause {
            Cancelled => Blame::Cancelled,
            Bus(_) | IdentifierInUse { .. } | StreamIdBusy(_) => Blame::Bus,
            ReservedStreamId(_) => Blame::Usage,
            UnfitImage { .. }
            | SignedForOtherChip { .. }
            | SignedForOtherDevice { .. }
            | UnsignedImage
            | Downgrade { .. }
            | FailedTest(_)
            | BackupOfOther { .. }
            | SignatureRefused => Blame::Image,
            _ => Blame::Module,
        }
    }

    /// The place in flash that failed, if it is known.
    pub fn address(&self) -> Option<ByteAddress> {
        match self.cause {
            Cause::FlashCell(address) | Cause::Mismatch(Some(address)) => Some(address),
            _ => None,
        }
    }

    /// What to do next. See also [`state`](Self::state).
    pub fn help(&self) -> &str {
        self.cause.help()
    }
}

impl Cause {
    /// Turns a bootloader's "no such object" into [`Cause::NotOffered`], which names the `task`.
    pub(crate) fn unless_lacking(self, control: Control, task: &'static str) -> Self {
        match self {
            Self::Refused { code: AbortCode::NO_OBJECT, .. } if control == Control::Bootloader => {
                Self::NotOffered(task)
            }
            other => other,
        }
    }

    pub(crate) fn leaving(self, node: NodeId, state: ModuleState) -> Error {
        Error { cause: self, node: Some(node), state: Some(state) }
    }
}

impl From<ImageError> for Cause {
    fn from(error: ImageError) -> Self {
        Self::UnfitImage { reason: error.to_string(), help: error.help().into() }
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self { cause, node: None, state: None }
    }
}
