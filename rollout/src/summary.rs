//! What a job is to do with each module, and what came of it.

use std::fmt;

use elmbflash_flasher::{Cause, Error, Estimate, ModuleState};
use elmbflash_protocol::NodeId;
use serde::{Deserialize, Serialize};

/// A job's plan, or its result.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// Every module that was found or missed, by bus and node-ID.
    pub rows: Vec<Row>,
    /// The buses that could not be surveyed, by name.
    pub dead_buses: Vec<(String, Error)>,
    /// How long the plan takes, unless it stops no module.
    pub estimate: Option<Estimate>,
    /// How far the job got.
    pub ending: Ending,
    /// Why the record lacks the last results, if it does.
    pub unrecorded: Option<crate::Error>,
    /// The images that were refused, since they have failed a trial before.
    pub failed_images: Vec<FailedImage>,
    /// Why the site's hooks before or after a batch failed.
    pub hook_errors: Vec<String>,
    /// What is amiss without failing the job. Those of the plan come first.
    pub warnings: Vec<String>,
}

/// An image that the record remembers as failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedImage {
    /// The device that it is for.
    pub device: String,
    /// Where and how it failed.
    pub reason: String,
}

/// How far a job got. Only after `Done` is no row left [`Fate::Planned`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It is only a plan: of a dry run, or not yet approved, or declined.
    Planned,
    /// A chosen supply is live, so nothing was touched.
    Live,
    /// An image's first module failed, so no other got that image.
    FirstFailed,
    /// A flasher's cancel flag was set.
    Cancelled,
    /// Each module has had its turn, though some may have failed.
    Done,
    /// A supply was found live after the job had begun, so no further batch was.
    FoundLive,
    /// A module failed its trial, so no further batch was begun.
    TrialFailed,
    /// A hook before or after a batch failed, so no further batch was begun.
    HookFailed,
}

/// One module.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// Its bus's name.
    pub bus: String,
    /// The node-ID at which it was found.
    pub node: NodeId,
    /// Its application's name, as it gave it now or to the record. It is never a bootloader's.
    pub name: Option<String>,
    /// Its serial number.
    pub serial: Option<String>,
    /// What it said before this job.
    pub before: Firmware,
    /// What it said afterwards, if it was stopped.
    pub after: Option<Firmware>,
    /// What became of it.
    pub fate: Fate,
    /// What the site file calls it.
    pub label: Option<String>,
    /// What it is to get, as far as that is known.
    pub target: Option<Firmware>,
    /// What else the user should know of it.
    pub notes: Vec<Note>,
}

impl Row {
    pub(crate) fn new(bus: &str, node: NodeId) -> Self {
        let (name, serial, before, after, label, target, notes) = Default::default();
        let (bus, fate) = (bus.into(), Fate::Planned);
        Self { bus, node, name, serial, before, after, fate, label, target, notes }
    }

    /// What the module runs now. `None` if it was left without a known application, or is missing.
    pub fn now(&self) -> Option<&Firmware> {
        use ModuleState::{Restarted, Untouched};
        let is_as_before = match &self.fate {
            Fate::Failed(error) if error.cause == Cause::NoAnswer => false,
            Fate::Failed(error) => matches!(error.state, None | Some(Untouched | Restarted)),
            fate => *fate != Fate::Done && !self.notes.contains(&Note::Unfinished),
        };
        self.after.as_ref().or(is_as_before.then_some(&self.before))
    }
}

/// A remark on one module.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Note {
    /// It gives the right CRC and fails its flash check, so it is repaired.
    Corrupt,
    /// It waits in its bootloader, so it is repaired.
    Waiting,
    /// It gives the image's CRC, which does not cover all of the image.
    DataBeyondCrc,
    /// It is a live supply, so it was not asked to check its flash.
    FlashNotChecked,
    /// It was asked to check its flash, and gave no result.
    FlashCheckUnanswered,
    /// It is a live supply, and is checked again after the site has prepared its batch.
    LiveForNow,
    /// An earlier run has left it with the image, or with a part of that.
    Unfinished,
    /// It runs a later application than the record's image, so a rollback undoes that too.
    Superseded,
    /// Only `force` takes it for the recorded module.
    Forced,
    /// Its EEPROM differed so from its backup when it was rolled back.
    EepromChanged(String),
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Corrupt => "its flash is corrupt",
            Self::Waiting => "it waits in its bootloader",
            Self::DataBeyondCrc => "the image has data beyond its CRC",
            Self::FlashNotChecked => "its flash is not checked, since the supply is live",
            Self::FlashCheckUnanswered => "it did not answer the check of its flash",
            Self::LiveForNow => "it is live now, and is checked again before its batch",
            Self::Unfinished => "it is not finished, and may hold that image",
            Self::Superseded => "it runs a later application than this record's image",
            Self::Forced => "its serial number is not the recorded one",
            Self::EepromChanged(changes) => {
                return write!(f, "its EEPROM differed from its backup: {changes}");
            }
        })
    }
}

/// What an application says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Firmware {
    /// 100Ah.
    pub version: Option<String>,
    /// 3000h:3.
    pub crc: Option<u16>,
    /// 1008h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

/// What a job does with a module.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It is to get its image, and has not been touched.
    Planned,
    /// It holds its image already, and is never stopped.
    Holds,
    /// It is never stopped.
    LeftOut(Reason),
    /// It has got its image, and has been started.
    Done,
    /// It should have got its image.
    Failed(Error),
}

/// Why a module is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// By [`JobOptions::exclude`](crate::JobOptions::exclude).
    Excluded,
    /// By [`JobOptions::nodes`](crate::JobOptions::nodes).
    NotChosen,
    /// Its name is not the device's.
    OtherDevice,
    /// It waits in its bootloader, and not because of this record's job.
    InBootloader,
    /// It is in NMT Stopped.
    NmtStopped,
    /// It gives no name.
    Nameless,
    /// Its bus is not among those named.
    OtherBus,
    /// The site file does not list it.
    Unlisted,
    /// The site file names no image for it.
    NoImage,
    /// Its image is among [`Summary::failed_images`].
    FailedImage,
    /// By [`JobOptions::limit`](crate::JobOptions::limit). A later run takes it.
    Limit,
    /// The rollout repaired it, so it has no old application to go back to.
    Repaired,
}

impl Reason {
    /// Whether the module may well be one that the user wants updated.
    pub fn leaves_doubt(self) -> bool {
        matches!(self, Self::InBootloader | Self::NmtStopped | Self::Nameless)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Excluded => "it is excluded",
            Self::NotChosen => "it is not among the chosen nodes",
            Self::OtherDevice => "it is another device",
            Self::InBootloader => "it waits in its bootloader, so its name is unknown",
            Self::NmtStopped => "it is in NMT Stopped, so its name is unknown",
            Self::Nameless => "it gives no name",
            Self::OtherBus => "its bus is not named",
            Self::Unlisted => "the site file does not list it",
            Self::NoImage => "the site file names no image for it",
            Self::FailedImage => "its image has failed a trial",
            Self::Limit => "the limit leaves it for a later run",
            Self::Repaired => "it was repaired, and has no old application",
        })
    }
}
