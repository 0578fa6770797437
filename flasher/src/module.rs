//! What is known about the devices on a bus.

use std::fmt;

use elmbflash_images::{Image, SealedImage, same_device};
use elmbflash_protocol::object::BOOTLOADER_NAME;
use elmbflash_protocol::status::{Capabilities, Features, Status};
use elmbflash_protocol::{Chip, NodeId};

use crate::{Cause, Emergency, Neighbour};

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

impl StoredCrc {
    /// What a module that holds `image` says.
    pub(crate) fn of(image: &SealedImage) -> Self {
        if image.has_crc() { Self::Value(image.crc()) } else { Self::Absent }
    }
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
    /// What that bootloader offers beyond EO10 and ES10.
    pub features: Features,
    /// Its application is in NMT Stopped, and answers no request.
    pub nmt_stopped: bool,
    /// The emergencies heard from it, oldest first.
    pub emergencies: Vec<Emergency>,
    /// More than one module answers to this node-ID, so the other fields may be a mixture.
    pub shared_node_id: bool,
    /// Its application says that the bootloader is secure.
    pub(crate) tells_secure: bool,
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
            features: Features::default(),
            nmt_stopped: false,
            emergencies: Vec::new(),
            shared_node_id: false,
            tells_secure: false,
        }
    }

    /// Whether an application of this name runs on it.
    pub fn is_device(&self, name: &str) -> bool {
        self.device_name().is_some_and(|own| same_device(own, name))
    }

    /// The application's name. A bootloader's name says nothing about the device, and is not given.
    pub fn device_name(&self) -> Option<&str> {
        self.name.as_deref().filter(|_| self.shows_application())
    }

    /// The application's version. A bootloader's version is not given.
    pub fn application_version(&self) -> Option<&str> {
        self.version.as_deref().filter(|_| self.shows_application())
    }

    /// A module that keeps resetting may give its bootloader's name and its application's objects.
    fn shows_application(&self) -> bool {
        self.control == Control::Application
            && self.name.as_ref().is_none_or(|name| name.as_bytes() != BOOTLOADER_NAME)
    }

    /// Whether its stored CRC is `image`'s. `None` if it gives none to compare.
    pub fn holds(&self, image: &Image) -> Option<bool> {
        match self.stored_crc {
            StoredCrc::Value(stored) => {
                Some(self.likeliest_seal(image).is_ok_and(|it| it.crc() == stored))
            }
            StoredCrc::HalfWritten => Some(false),
            StoredCrc::Absent | StoredCrc::Unknown => None,
        }
    }

    /// `image` as this module would hold it. A padded file has a CRC for each chip, and another if
    /// an older elmbflash sealed it, so one that matches the stored CRC is preferred.
    pub(crate) fn likeliest_seal(&self, image: &Image) -> Result<SealedImage, Cause> {
        let chips = Chip::ALL.into_iter().filter(|&chip| self.chip.is_none_or(|own| own == chip));
        let seals =
            chips.flat_map(|chip| image.earlier_seals(chip).into_iter().chain(image.seal(chip)));
        match seals.max_by_key(|sealed| StoredCrc::of(sealed) == self.stored_crc) {
            Some(sealed) => Ok(sealed),
            None => Ok(image.seal(self.chip.unwrap_or(Chip::At90can128))?),
        }
    }

    pub(crate) fn is_known_secure(&self) -> bool {
        self.capabilities.map_or(self.tells_secure, |capabilities| capabilities.secure)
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

impl Info {
    pub(crate) fn of_silent(module: Module) -> Self {
        Self {
            module,
            device_type: None,
            error_register: None,
            hardware_version: None,
            vendor_id: None,
            status: None,
        }
    }
}
