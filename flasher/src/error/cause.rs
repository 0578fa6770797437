//! The causes of failure, each with its message.

use elmbflash_protocol::object::Object;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, Chip, NodeId};

use super::wording::{self, abort_reason, named};
use super::{Doubt, Flaw, Voltages, serial_text};
use crate::bus::BusError;
use crate::{EepromChanges, Neighbour, Protocol};

/// What went wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's sentence explains its fields")]
pub enum Cause {
    /// The cancel flag was set.
    #[error("cancelled")]
    Cancelled,
    /// The adapter or the wire failed.
    #[error("{0}")]
    Bus(BusError),
    /// A frame on `id` is needed, and `neighbour` would take it as a command.
    #[error("this needs a frame on {id:03X}h, which the {neighbour} would take as a command")]
    IdentifierInUse { id: u16, neighbour: Neighbour },
    /// CANopen uses this identifier, so the stream may not.
    #[error("the stream cannot use {0:03X}h, which CANopen assigns or reserves")]
    ReservedStreamId(u16),
    /// Something else sends on the stream's identifier.
    #[error("something else sends on {0:03X}h, the stream's identifier")]
    StreamIdBusy(u16),
    /// The image cannot go into this chip, for `reason`.
    #[error("{reason}")]
    UnfitImage { reason: String, help: String },
    /// The image is `signed` for a device other than the one `found`.
    #[error("the image is signed for \"{signed}\", but the module {}", named(.found))]
    SignedForOtherDevice { signed: String, found: Option<String> },
    /// A secure bootloader takes no unsigned image.
    #[error("the bootloader is secure, and the image is not signed")]
    UnsignedImage,
    /// A secure bootloader refused the image's signature or manifest.
    #[error("the secure bootloader refused the image's signature")]
    SignatureRefused,
    /// Nothing answers at the node-ID.
    #[error("no answer")]
    NoAnswer,
    /// The module stopped answering while it was asked about this object.
    #[error("the module stopped answering (object {0})")]
    FellSilent(Object),
    /// The module answers, but an update does not advance.
    #[error("the update does not advance")]
    Stalled,
    /// The module refused a request to `object` with `code`.
    #[error("object {object} was refused: {} ({:08X}h)", abort_reason(*.code), .code.0)]
    Refused { object: Object, code: AbortCode },
    /// The reply about this object is not what CANopen prescribes.
    #[error("the reply from object {0} makes no sense")]
    BadReply(Object),
    /// More than one module answers to the node-ID.
    #[error("more than one module answers to this node-ID")]
    SharedNodeId,
    /// The application's name, `found`, is not the one `wanted`.
    #[error("the module {}, not \"{wanted}\"", named(.found))]
    WrongDevice { wanted: String, found: Option<String> },
    /// A device of this name is wanted, but no application runs to tell the module's.
    #[error("the bootloader is in control, so nothing shows that the module is a \"{0}\"")]
    NoApplicationName(String),
    /// The application says that there is no bootloader.
    #[error("the application reports that there is no bootloader")]
    NoBootloader,
    /// The application does not hand control to a bootloader.
    #[error("the application does not hand control to a bootloader")]
    CannotEnter,
    /// A bootloader that is not ours failed this test of the inferred instructions.
    #[error("the bootloader is of an unknown kind: {0}")]
    ProbeFailed(&'static str),
    /// The chip has these signature bytes, which no supported chip has.
    #[error(
        "the chip's signature, {:02X} {:02X} {:02X}, is not a supported one",
        .0[0], .0[1], .0[2]
    )]
    UnknownChip([u8; 3]),
    /// The bootloader does not offer the protocol asked for.
    #[error("the bootloader does not offer the {0} protocol")]
    LacksProtocol(Protocol),
    /// The module was reset in the middle of the work.
    #[error("the module was reset in the middle of the work")]
    Reset,
    /// The flash cell at this address does not take its value.
    #[error("the flash cell at {0} does not program")]
    FlashCell(ByteAddress),
    /// The flash does not hold the image; the address is the first known difference.
    #[error(fmt = wording::mismatch)]
    Mismatch(Option<ByteAddress>),
    /// The module's `stored` CRC is not the `image`'s.
    #[error("the module holds another image: its CRC is {stored:04X}h, not {image:04X}h")]
    OtherImage { stored: u16, image: u16 },
    /// The module has no CRC to compare.
    #[error("the module gives no CRC to compare the image with")]
    NoCrc,
    /// The bootloader has no application that it may start.
    #[error("the bootloader has no application that it can start")]
    CannotStart,
    /// No module announced its bootloader in time.
    #[error("no bootloader announced itself")]
    NoneAppeared,
    /// All these modules announced their bootloaders.
    #[error(fmt = wording::several_appeared)]
    SeveralAppeared(Vec<NodeId>),
    /// Another module has this node-ID.
    #[error("node-ID {0} is in use")]
    NodeIdInUse(NodeId),
    /// The image is `signed` for a chip other than the one `found`.
    #[error("the image is signed for the {signed}, but the module has an {found}")]
    SignedForOtherChip { signed: Chip, found: Chip },
    /// The bootloader that is in control lacks the objects for this.
    #[error("this bootloader does not offer {0}")]
    NotOffered(&'static str),
    /// The application restarts again and again, by a reset with this cause or by itself.
    #[error(fmt = wording::keeps_resetting)]
    KeepsResetting(Option<String>),
    /// The application is in NMT Stopped, where it answers no request.
    #[error("the application is in NMT Stopped, and answers no request")]
    NmtStopped,
    /// The module does not take its node-ID from the EEPROM, or has no objects to store one there.
    #[error("the module has no object 3301h: its node-ID is set by switches")]
    NodeIdBySwitches,
    /// This node-ID is stored, but the module has not taken it.
    #[error("node-ID {0} is stored, but the module has not taken it")]
    NodeIdPending(NodeId),
    /// The module fell silent and a bootloader appeared `at` another node-ID, but there is `doubt`.
    #[error("a bootloader appeared as node {at}, {}", .doubt.clause())]
    Displaced { at: NodeId, doubt: Doubt },
    /// The module is a supply that has a voltage on, or does not tell.
    #[error("{}", .0.describe())]
    Live(Voltages),
    /// This module went first, and its update failed after its erase.
    #[error("not begun, since node {0} went first, and its update failed")]
    FirstFailed(NodeId),
    /// The `image`'s security counter is below the `least` that the bootloader accepts.
    #[error(
        "the image's security counter is {image}, and the bootloader accepts none below {least}"
    )]
    Downgrade { image: u8, least: u8 },
    /// The new application has this `flaw`. The old one runs again, unless there was an `obstacle`.
    #[error(fmt = wording::trial_failed)]
    TrialFailed { flaw: Flaw, obstacle: Option<Box<Cause>> },
    /// An application keeps the bootloader from getting control.
    #[error("the bootloader does not get control")]
    OutOfReach,
    /// There is no old application that the bootloader would take.
    #[error("there is no old application that the bootloader would take")]
    NoWayBack,
    /// A secure bootloader does not write the EEPROM.
    #[error("the bootloader is secure, and does not write the EEPROM")]
    SecureEeprom,
    /// The serial number in the `backup` is not the `module`'s.
    #[error(
        "the backup has serial number {}, and the module {}",
        serial_text(*.backup), serial_text(*.module)
    )]
    BackupOfOther { backup: u32, module: u32 },
    /// The EEPROM's cell at this address does not take its value.
    #[error("the EEPROM's cell at {0:04X}h does not take its value")]
    EepromCell(u16),
    /// A [`Keeper`](crate::Keeper) found another serial number than the one `expected`.
    #[error(
        "this is another module: its serial number is {}, not {expected}",
        .found.map_or("missing".into(), serial_text)
    )]
    OtherModule { expected: String, found: Option<u32> },
    /// A backup could not be stored, for this reason.
    #[error("the backup could not be saved: {0}")]
    NotSaved(String),
    /// The image failed its test on an emulated copy of the module, for this reason.
    #[error("the image failed its test on an emulated copy of the module: {0}")]
    FailedTest(String),
    /// The bootloader cannot undo these `changes` to the EEPROM. The file `backup` can.
    #[error(fmt = wording::eeprom_not_restored)]
    EepromNotRestored { changes: EepromChanges, backup: Option<String> },
    /// The application refused, with this abort, to hand control to the bootloader.
    #[error("the application refuses to stop in its present state (SDO abort {:08X}h)", (.0).0)]
    StopRefused(AbortCode),
    /// The running application fails its own flash check, so it might not start again.
    #[error(
        "the flash is corrupt (object 3000h:1), so the application would not start again after a \
         stop"
    )]
    Corrupt,
    /// The work is done, but the application that was stopped for it does not run again.
    #[error("the work is done, but the application did not start again")]
    LeftStopped,
    /// The application has no object 3301h. Its bootloader may still be able to store a node-ID.
    #[error("the application has no object 3301h to change its node-ID")]
    NoNodeIdObject,
    /// The application changes its node-ID only once the module has a serial number.
    #[error("the module has no serial number, which unlocks its node-ID")]
    NoSerial,
    /// The module has this valid serial number already.
    #[error("the module has serial number {} already", serial_text(*.0))]
    HasSerial(u32),
    /// A secure bootloader does not store a serial number.
    #[error("the bootloader is secure, and cannot write a serial number into the EEPROM")]
    SecureSerial,
    /// It is not known where the device of this name keeps its settings.
    #[error(
        "the module {}, and only a miniHV's settings have a known place in the EEPROM",
        named(.0)
    )]
    UnknownEepromMap(Option<String>),
}
