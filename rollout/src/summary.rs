//! What a job is to do with each module, and what came of it.

use std::fmt;

use elmbflash_flasher::{Error, Estimate, Module, StoredCrc};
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
}

/// How far a job got. Only after `Done` is no row left [`Fate::Planned`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It is only a plan: of a dry run, or not yet approved, or declined.
    Planned,
    /// A chosen supply is live, so nothing was touched.
    Live,
    /// The first module failed, so no other was touched.
    FirstFailed,
    /// A flasher's cancel flag was set.
    Cancelled,
    /// Each module has had its turn, though some may have failed.
    Done,
}

/// One module.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// Its bus's name.
    pub bus: String,
    /// The node-ID at which it was found.
    pub node: NodeId,
    /// The name of the program that answered.
    pub name: Option<String>,
    /// Its serial number.
    pub serial: Option<String>,
    /// What it said before this job.
    pub before: Firmware,
    /// What it said afterwards, if it was stopped.
    pub after: Option<Firmware>,
    /// What became of it.
    pub fate: Fate,
}

/// What an application says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Firmware {
    /// 100Ah.
    pub version: Option<String>,
    /// 3000h:3.
    pub crc: Option<u16>,
}

impl Firmware {
    pub(crate) fn of(module: &Module) -> Self {
        let runs = module.control == elmbflash_flasher::Control::Application;
        Self {
            version: module.version.clone().filter(|_| runs),
            crc: if let StoredCrc::Value(crc) = module.stored_crc { Some(crc) } else { None },
        }
    }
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
    /// By [`Care::exclude`](crate::Care::exclude).
    Excluded,
    /// By [`Care::nodes`](crate::Care::nodes).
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
        })
    }
}
