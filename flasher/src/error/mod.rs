//! Why a command failed.

mod detail;
mod wording;

use std::fmt;

use elmbflash_images::ImageError;
use elmbflash_protocol::object::Object;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, Chip, NodeId};

use crate::bus::BusError;
use crate::{Control, EepromChanges, ModuleState, Neighbour, Protocol};
pub use detail::{Doubt, Flaw, Voltages, serial_text};

/// A failure, with the module that it concerns and where that module was left.
#[derive(Clone, Debug, PartialEq, Eq)]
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

/// What went wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's sentence explains its fields")]
pub enum Cause {
    /// The cancel flag was set.
    Cancelled,
    /// The adapter or the wire failed.
    Bus(BusError),
    /// A frame on `id` is needed, and `neighbour` would take it as a command.
    IdentifierInUse { id: u16, neighbour: Neighbour },
    /// CANopen uses this identifier, so the stream may not.
    ReservedStreamId(u16),
    /// Something else sends on the stream's identifier.
    StreamIdBusy(u16),
    /// The image cannot go into this chip, for `reason`.
    UnfitImage { reason: String, help: String },
    /// The image is `signed` for a device other than the one `found`.
    SignedForOtherDevice { signed: String, found: Option<String> },
    /// A secure bootloader takes no unsigned image.
    UnsignedImage,
    /// A secure bootloader refused the image's signature or manifest.
    SignatureRefused,
    /// Nothing answers at the node-ID.
    NoAnswer,
    /// The module stopped answering while it was asked about this object.
    FellSilent(Object),
    /// The module answers, but an update does not advance.
    Stalled,
    /// The module refused a request to `object` with `code`.
    Refused { object: Object, code: AbortCode },
    /// The reply about this object is not what CANopen prescribes.
    BadReply(Object),
    /// More than one module answers to the node-ID.
    SharedNodeId,
    /// The application's name, `found`, is not the one `wanted`.
    WrongDevice { wanted: String, found: Option<String> },
    /// A device of this name is wanted, but no application runs to tell the module's.
    NoApplicationName(String),
    /// The application says that there is no bootloader.
    NoBootloader,
    /// The application does not hand control to a bootloader.
    CannotEnter,
    /// A bootloader that is not ours failed this test of the inferred instructions.
    ProbeFailed(&'static str),
    /// The chip has these signature bytes, which no supported chip has.
    UnknownChip([u8; 3]),
    /// The bootloader does not offer the protocol asked for.
    LacksProtocol(Protocol),
    /// The module was reset in the middle of the work.
    Reset,
    /// The flash cell at this address does not take its value.
    FlashCell(ByteAddress),
    /// The flash does not hold the image; the address is the first known difference.
    Mismatch(Option<ByteAddress>),
    /// The module's `stored` CRC is not the `image`'s.
    OtherImage { stored: u16, image: u16 },
    /// The module has no CRC to compare.
    NoCrc,
    /// The bootloader has no application that it may start.
    CannotStart,
    /// No module announced its bootloader in time.
    NoneAppeared,
    /// All these modules announced their bootloaders.
    SeveralAppeared(Vec<NodeId>),
    /// Another module has this node-ID.
    NodeIdInUse(NodeId),
    /// The image is `signed` for a chip other than the one `found`.
    SignedForOtherChip { signed: Chip, found: Chip },
    /// The bootloader that is in control lacks the objects for this.
    NotOffered(&'static str),
    /// The application starts and falls over, again and again: by this cause of a reset, or by
    /// starting itself anew.
    KeepsResetting(Option<String>),
    /// The application is in NMT Stopped, where it answers no request.
    NmtStopped,
    /// The module does not take its node-ID from the EEPROM, or has no objects to store one there.
    NodeIdBySwitches,
    /// This node-ID is stored, but the module has not taken it.
    NodeIdPending(NodeId),
    /// The module fell silent and a bootloader appeared `at` another node-ID, but there is `doubt`.
    Displaced { at: NodeId, doubt: Doubt },
    /// The module is a supply that has a voltage on, or does not tell.
    Live(Voltages),
    /// This module went first, and its update failed after its erase.
    FirstFailed(NodeId),
    /// The `image`'s security counter is below the `least` that the bootloader accepts.
    Downgrade { image: u8, least: u8 },
    /// The new application has this `flaw`. The old one runs again, unless there was an `obstacle`.
    TrialFailed { flaw: Flaw, obstacle: Option<Box<Cause>> },
    /// An application keeps the bootloader from getting control.
    OutOfReach,
    /// There is no old application that the bootloader would take.
    NoWayBack,
    /// A secure bootloader does not write the EEPROM.
    SecureEeprom,
    /// The serial number in the `backup` is not the `module`'s.
    BackupOfOther { backup: u32, module: u32 },
    /// The EEPROM's cell at this address does not take its value.
    EepromCell(u16),
    /// A [`Keeper`](crate::Keeper) found another serial number than the one `expected`.
    OtherModule { expected: String, found: Option<u32> },
    /// A backup could not be stored, for this reason.
    NotSaved(String),
    /// The image failed its test on an emulated copy of the module, for this reason.
    FailedTest(String),
    /// The bootloader cannot undo these `changes` to the EEPROM. The file `backup` can.
    EepromNotRestored { changes: EepromChanges, backup: Option<String> },
    /// The application refused, with this abort, to hand control to the bootloader.
    StopRefused(AbortCode),
    /// The running application fails its own flash check, so it might not start again.
    Corrupt,
    /// The work is done, but the application that was stopped for it does not run again.
    LeftStopped,
    /// The application has no object 3301h. Its bootloader may still be able to store a node-ID.
    NoNodeIdObject,
    /// The application changes its node-ID only once the module has a serial number.
    NoSerial,
    /// The module has this valid serial number already.
    HasSerial(u32),
    /// A secure bootloader does not store a serial number.
    SecureSerial,
    /// It is not known where the device of this name keeps its settings.
    UnknownEepromMap(Option<String>),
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
    /// Puts it plainly if the cause is that a bootloader has no object for `task`.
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

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.node {
            Some(node) => write!(f, "node {node}: {}", self.cause),
            None => self.cause.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
