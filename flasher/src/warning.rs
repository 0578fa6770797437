//! What is amiss without failing a command.

use std::fmt;
use std::ops::Range;

use elmbflash_protocol::{ByteAddress, Chip, NodeId};

use crate::{EepromChanges, Faults, Voltages};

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
    /// The application was stopped, and was not heard to start again.
    NotRestarted,
    /// The flash that was read is erased.
    Blank,
    /// The module held the image's code, and this data beyond its CRC, which the update erases.
    ErasedBeyondCrc(Range<ByteAddress>),
    /// The image has data beyond its CRC, and an application cannot tell whether it holds that.
    BeyondCrcNotCompared,
    /// Its bootloader appeared at this node-ID, and was followed there.
    Moved(NodeId),
    /// This node-ID is stored, and another module may have it stored too.
    PendingNodeId(NodeId),
    /// The application was in NMT Stopped, and was sent to Pre-operational.
    Woken,
    /// The application is in NMT Stopped, and is left so.
    NmtStopped,
    /// Another master was heard guarding or commanding the module.
    OtherMaster,
    /// The module is a supply with a voltage on.
    Live(Voltages),
    /// The module is a supply, and lacks some of the objects that give its voltages.
    VoltageUnread,
    /// No page is blank, so a foreign bootloader's write cannot be proved before the erase.
    NoBlankPage,
    /// The bytes of a test write stay in the flash, from this address.
    ProofLeft(ByteAddress),
    /// The image is as large as makes NIKHEF's ELMB applications hang.
    MayHangElmb,
    /// The image is built for another chip than the module's.
    BuiltForOther {
        /// The chip that the file names.
        built_for: Chip,
        /// The module's.
        chip: Chip,
    },
    /// The bootloader cannot leave the watchdog running, so a trial catches crashes only.
    TrialWithoutWatchdog,
    /// The module holds no whole application, so a failed trial has none to go back to.
    NoWayBack,
    /// The image raises the security counter, so a failed trial cannot go back.
    CounterRises {
        /// The old application's counter.
        from: u8,
        /// The image's.
        to: u8,
    },
    /// The new application's code differs, but it gives this version as the old one did.
    SameVersion(String),
    /// The new application changed these bytes of the EEPROM, which does not fail its trial.
    EepromChanged(EepromChanges),
    /// The application that failed its trial had changed these bytes, and they were put back.
    EepromRestored(EepromChanges),
    /// The new application reports these faults, which do not fail its trial.
    Faults(Faults),
    /// The module lost its power during a trial, which is made again.
    PowerLost,
    /// The module is a live supply, and its flash check pauses its control loop.
    Paused(Voltages),
    /// The application's NMT state could not be learnt, so it is not put back.
    NmtStateUnknown,
    /// The module was in NMT Operational, and its application does not return to that.
    NotOperational,
    /// The new application could not be stopped again, so it runs with its trial unfinished.
    TrialUnfinished,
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
            Self::Blank => f.write_str("the flash is blank: this copy holds no application"),
            Self::ErasedBeyondCrc(Range { start, end }) => write!(
                f,
                "the module holds this code already, and data beyond its CRC that is now erased: \
                 between {start} and {end}"
            ),
            Self::BeyondCrcNotCompared => f.write_str(
                "the image has data beyond its CRC, which was not compared: an application checks \
                 only what its CRC covers; `elmbflash read` copies it all",
            ),
            Self::Moved(node) => {
                write!(f, "its bootloader answers as node {node}, and was followed there")
            }
            Self::PendingNodeId(node) => write!(
                f,
                "a pending node-ID cannot be seen on the bus, so another module may be about to \
                 become node {node} too; --restart makes the new one count now"
            ),
            Self::Woken => f.write_str("it was in NMT Stopped, and was sent to Pre-operational"),
            Self::NmtStopped => f.write_str("the application is in NMT Stopped, and is left so"),
            Self::OtherMaster => f.write_str(
                "another master was heard guarding or commanding it, and may reset it in the \
                 middle of the work: take the module out of the control system first",
            ),
            Self::Live(voltages) => {
                write!(f, "{}, and stopping it switches that off", voltages.describe())
            }
            Self::VoltageUnread => {
                f.write_str("its voltage could not be read, so the supply may be live")
            }
            Self::NoBlankPage => f.write_str(
                "no page is blank, so nothing can prove that this bootloader writes before the \
                 application is erased; going on in 3 s, unless Ctrl-C comes first",
            ),
            Self::ProofLeft(at) => write!(
                f,
                "the bytes of the test write may stay at {at}, beyond the application, until its \
                 next update"
            ),
            Self::MayHangElmb => f.write_str(
                "NIKHEF's ELMBio and ELMBfw never start if they have a CRC and 64 KiB or more, as \
                 this image does; if it is built on them, use --no-crc",
            ),
            Self::BuiltForOther { built_for, chip } => {
                write!(f, "the image is built for the {built_for}, and the module has an {chip}")
            }
            Self::TrialWithoutWatchdog => f.write_str(
                "this bootloader cannot leave the watchdog running, so the trial catches a crash, \
                 but a hang needs a power cycle",
            ),
            Self::SameVersion(version) => {
                write!(f, "its code has changed, but its version is still {version:?}")
            }
            Self::EepromChanged(changes) => {
                write!(f, "the new application changed the EEPROM: {changes}")
            }
            Self::EepromRestored(changes) => {
                write!(f, "what the new application changed in the EEPROM was put back: {changes}")
            }
            Self::Faults(faults) => write!(f, "the new application reports {faults}"),
            Self::PowerLost => {
                f.write_str("it lost its power during the trial, which begins again")
            }
            Self::NoWayBack => {
                f.write_str("it holds no whole application for a failed trial to go back to")
            }
            Self::CounterRises { from, to } => write!(
                f,
                "the image raises the security counter from {from} to {to}, so a failed trial \
                 cannot go back"
            ),
            Self::Paused(voltages) => write!(
                f,
                "{}, and checking its flash pauses its control loop for some seconds",
                voltages.describe()
            ),
            Self::NmtStateUnknown => f.write_str(
                "its NMT state was not heard and cannot be asked for: if it is Operational, have \
                 its control system start it again afterwards, or it may send no PDOs",
            ),
            Self::TrialUnfinished => {
                f.write_str("the new application is left running, and its trial is unfinished")
            }
            Self::NotOperational => f.write_str(
                "it was in NMT Operational, and does not return to that, so it sends no PDOs",
            ),
        }
    }
}
