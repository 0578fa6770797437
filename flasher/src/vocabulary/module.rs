//! What is known about the devices on a bus.

use std::fmt;
use std::time::Duration;

use elmbflash_protocol::status::{Capabilities, Status};
use elmbflash_protocol::{Chip, NodeId};

use crate::link::Heard;
use crate::{Emergency, Neighbour};

/// What a scan or a spell of listening found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survey {
    /// The CANopen nodes, by node-ID.
    pub modules: Vec<Module>,
    /// The devices that announced themselves in another protocol.
    pub neighbours: Vec<Neighbour>,
}

/// Which program answers at a node-ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Control {
    /// An application.
    Application,
    /// A bootloader: ours if it has [`Module::capabilities`].
    Bootloader,
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Application => "application",
            Self::Bootloader => "bootloader",
        })
    }
}

/// What object 3000h says about the CRC in flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoredCrc {
    /// The CRC that seals the application.
    Value(u16),
    /// The application is not sealed.
    Absent,
    /// An update was interrupted.
    HalfWritten,
    /// The module does not say.
    Unknown,
}

/// One CANopen node. `None` stands for what it did not tell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Module {
    /// Its node-ID.
    pub node: NodeId,
    /// Which program is in control.
    pub control: Control,
    /// 1008h of that program.
    pub name: Option<String>,
    /// 100Ah of that program.
    pub version: Option<String>,
    /// 3100h, whose bytes may be text, low byte first.
    pub serial: Option<u32>,
    /// 3000h:3.
    pub stored_crc: StoredCrc,
    /// Its microcontroller.
    pub chip: Option<Chip>,
    /// What our bootloader offers, if it is in control.
    pub capabilities: Option<Capabilities>,
    /// The emergencies heard from it, oldest first.
    pub emergencies: Vec<Emergency>,
    /// More than one module answers to this node-ID, so the other fields may be a mixture.
    pub shared_node_id: bool,
}

impl Module {
    pub(crate) fn new(node: NodeId, control: Control) -> Self {
        Self {
            node,
            control,
            name: None,
            version: None,
            serial: None,
            stored_crc: StoredCrc::Unknown,
            chip: None,
            capabilities: None,
            emergencies: Vec::new(),
            shared_node_id: false,
        }
    }

    /// What a node has shown of itself unasked, if anything.
    pub(crate) fn from_hearing(node: NodeId, heard: &Heard, now: Duration) -> Option<Self> {
        heard.bootloader().max(heard.application())?;
        let control = if heard.bootloader_in_control(now) {
            Control::Bootloader
        } else {
            Control::Application
        };
        let emergencies = heard.emergencies.clone();
        Some(Self { chip: heard.chip(), emergencies, ..Self::new(node, control) })
    }

    /// Whether an application of this name runs on it.
    pub fn is_device(&self, name: &str) -> bool {
        self.control == Control::Application && self.name.as_deref() == Some(name)
    }
}

/// One node in full.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// What a scan shows too.
    pub module: Module,
    /// 1000h.
    pub device_type: Option<u32>,
    /// 1001h.
    pub error_register: Option<u8>,
    /// 1009h.
    pub hardware_version: Option<String>,
    /// 1018h:1.
    pub vendor_id: Option<u32>,
    /// The state of our bootloader, if it is in control.
    pub status: Option<Status>,
}

/// Where a failed or cancelled command left a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ModuleState {
    /// Nothing on it was changed or stopped.
    Untouched,
    /// It was stopped, and now runs its old application again.
    Restarted,
    /// Its bootloader was given control. The flash is unchanged.
    Stopped,
    /// Its flash may be half-written.
    HalfWritten,
    /// Its flash holds the new image, which is not known to run.
    Written,
}

impl fmt::Display for ModuleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Untouched => "the module is untouched",
            Self::Restarted => "the flash is unchanged, and the application runs again",
            Self::Stopped => {
                "the flash is unchanged, but the application is stopped: `elmbflash start` or a \
                 power cycle starts it"
            }
            Self::HalfWritten => {
                "the flash may be half-written, and the module waits in its bootloader: flash it \
                 again to finish"
            }
            Self::Written => {
                "the new image is written, but not known to run: `elmbflash start` starts it, and \
                 `elmbflash verify` checks it"
            }
        })
    }
}
