//! Finding out what is on each bus. Nothing here stops a module.

use std::collections::BTreeMap;
use std::time::Duration;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Blame, Cause, Control, Error, Flasher, Module, StoredCrc};
use elmbflash_images::same_device;
use elmbflash_protocol::NodeId;

use crate::record::Change;
use crate::{Firmware, JobOptions};

/// A bootloader's window, and an application's start.
pub(crate) const POWER_UP_TIME: Duration = Duration::from_secs(6);

/// What answers at a node-ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Seen {
    pub node: NodeId,
    pub program: Program,
    pub name: Option<String>,
    pub version: Option<String>,
    pub serial: Option<u32>,
    pub crc: StoredCrc,
    pub shares_node_id: bool,
    pub flash: Flash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Application,
    /// An application in NMT Stopped, which tells nothing of itself.
    NmtStopped,
    Bootloader,
    /// An application that has been heard, and answers no request.
    Mute,
}

/// What came of asking 3000h:1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Flash {
    /// It passed, or was not asked, or cannot tell.
    NoFaultKnown,
    Corrupt,
    /// It was not asked, since that pauses a live supply's control loop.
    Live,
    /// The check failed for another reason than the flash.
    Unanswered(Error),
}

impl Seen {
    pub fn of(module: &Module) -> Self {
        let program = match module.control {
            Control::Application if module.nmt_stopped => Program::NmtStopped,
            // A module that keeps resetting may give its bootloader's name and its application's objects.
            Control::Application if module.device_name() == module.name.as_deref() => {
                Program::Application
            }
            _ => Program::Bootloader,
        };
        Self {
            node: module.node,
            program,
            name: module.name.clone(),
            version: module.version.clone(),
            serial: module.serial,
            crc: module.stored_crc,
            shares_node_id: module.shared_node_id,
            flash: Flash::NoFaultKnown,
        }
    }

    pub fn runs(&self) -> bool {
        self.program == Program::Application
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.runs() && self.name.as_deref().is_some_and(|own| same_device(own, name))
    }

    pub fn crc_value(&self) -> Option<u16> {
        if let StoredCrc::Value(crc) = self.crc { Some(crc) } else { None }
    }

    /// What the journal keeps of it, once an update or a plan has found it running.
    pub fn answer(&self) -> Change {
        Change::Answered { firmware: self.firmware(), gives_serial: self.serial.is_some() }
    }

    /// A bootloader's own name and version are not the module's.
    pub fn firmware(&self) -> Firmware {
        let of_application = |text: &Option<String>| text.clone().filter(|_| self.runs());
        Firmware {
            name: of_application(&self.name),
            version: of_application(&self.version),
            crc: self.crc_value(),
        }
    }
}

/// What one bus holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scan {
    pub modules: BTreeMap<NodeId, Seen>,
    /// Why the bus could not be scanned.
    pub failure: Option<Error>,
}

impl Scan {
    /// With `may_wait`, bootloaders that may be about to start their applications get the time.
    pub fn take(
        flasher: &mut Flasher,
        options: &JobOptions,
        may_wait: bool,
    ) -> Result<Self, Error> {
        let mut nodes: Vec<_> = NodeId::all().collect();
        let mut scan = match Self::of_nodes(flasher, &nodes) {
            // A neighbour would misread a request to some node-ID, which need not be a chosen one.
            Err(Error { cause: Cause::IdentifierInUse { .. }, .. }) => {
                nodes.retain(|&node| options.chooses(node));
                Self::of_nodes(flasher, &nodes)?
            }
            scan => scan?,
        };
        let may_be_starting = |seen: &Seen| {
            seen.program == Program::Bootloader
                && seen.crc != StoredCrc::HalfWritten
                && options.chooses(seen.node)
        };
        if may_wait && scan.modules.values().any(may_be_starting) {
            flasher.listen(POWER_UP_TIME)?;
            scan = Self::of_nodes(flasher, &nodes)?;
        }
        Ok(scan)
    }

    /// A flasher's scan also lists what it has only heard. Such a node tells nothing, so it is asked
    /// for 1000h, which every node has.
    pub fn of_nodes(flasher: &mut Flasher, nodes: &[NodeId]) -> Result<Self, Error> {
        let mut scan: Self = flasher.scan(nodes)?.modules.iter().map(Seen::of).collect();
        for seen in scan.modules.values_mut().filter(|seen| seen.runs()) {
            if seen.name.is_some() || seen.serial.is_some() || seen.crc != StoredCrc::Unknown {
                continue;
            }
            match flasher.info(seen.node) {
                Err(error) if error.blame() != Blame::Module => return Err(error),
                Ok(info) if info.device_type.is_some() => {}
                _ => seen.program = Program::Mute,
            }
        }
        Ok(scan)
    }

    pub fn failed(error: Error) -> Self {
        Self { failure: Some(error), ..Self::default() }
    }

    /// Why the bus counts as dead, if it does.
    pub fn why_dead(&self) -> Option<Error> {
        let help = "check the modules' power, the bit rate, the cable and its terminators";
        let silence = || Cause::Bus(BusError::new("no module answers", help)).into();
        self.failure.clone().or_else(|| self.modules.is_empty().then(silence))
    }
}

impl FromIterator<Seen> for Scan {
    fn from_iter<I: IntoIterator<Item = Seen>>(modules: I) -> Self {
        Self { modules: modules.into_iter().map(|seen| (seen.node, seen)).collect(), failure: None }
    }
}
