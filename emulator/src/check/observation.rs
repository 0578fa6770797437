//! What an application was seen to do. Nothing here says whether that is good.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{EepromChanges, Faults};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, NodeId};

use super::Occasion;
use super::frames::Stray;
use crate::{Outside, RestartCause, Rule};

/// One application's whole run.
#[derive(Clone, Debug, Default)]
pub(super) struct Observation {
    /// The flasher's error, if the image never reached the flash.
    pub not_installed: Option<String>,
    pub starts: Vec<Start>,
    /// `None` if the application never answered.
    pub identity: Option<Identity>,
    /// `None` if the application was not running when it was to be asked.
    pub hand_back: Option<HandBack>,
    pub eeprom: Eeprom,
    /// The first frame of each kind that is not the node's own.
    pub strays: Vec<(Frame, Stray, Moment)>,
    pub deepest_stack: u16,
    pub broken_rules: Vec<(Rule, Moment)>,
}

/// When something happened, and where the program was.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Moment {
    pub occasion: Occasion,
    /// The time since the bootloader started the application on that occasion.
    pub after: Duration,
    /// The instruction, and then the calls that led to it.
    pub addresses: Vec<ByteAddress>,
}

/// What followed one start of the application.
#[derive(Clone, Debug)]
pub(super) struct Start {
    pub occasion: Occasion,
    /// The node-ID that the EEPROM held.
    pub stored_node: NodeId,
    /// The boot-up message, or else the first answer.
    pub arrival: Option<Arrival>,
    /// The first thing that went wrong.
    pub mishap: Option<Mishap>,
    /// Each fault, when it was first reported.
    pub faults: Vec<(Faults, Moment)>,
    /// The longest time that a request waited for an answer that came.
    pub longest_pause: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Arrival {
    pub node: NodeId,
    pub is_boot_up: bool,
    pub moment: Moment,
}

#[derive(Clone, Debug)]
pub(super) struct Mishap {
    pub kind: MishapKind,
    /// For a silence, the time is that of the last sign of life.
    pub moment: Moment,
    pub is_before_arrival: bool,
    /// What the program was waiting for outside the chip.
    pub waits: Vec<Outside>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MishapKind {
    Restart(RestartCause),
    /// It sent its boot-up message again, without a reset or a jump.
    SecondBootUp,
    /// It said nothing. The bit rate is that of its CAN controller, if that was on.
    Silence {
        bitrate: Option<u32>,
    },
}

#[derive(Clone, Debug, Default)]
pub(super) struct Identity {
    pub name: Option<String>,
    pub version: Option<String>,
    /// 3000h:3.
    pub stored_crc: Answer,
    /// 3000h:1, which is asked only if 3000h:3 got a reply.
    pub flash_check: Answer,
}

/// The reply to a request for a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Answer {
    Value(u32),
    Abort(AbortCode),
    #[default]
    Silence,
}

/// What came of the second update.
#[derive(Clone, Debug, Default)]
pub(super) struct HandBack {
    /// The flasher's error, if it failed.
    pub error: Option<String>,
    /// The last abort of a write to 5E00h.
    pub refusal: Option<(AbortCode, Moment)>,
    /// The first restart after that write, and how long after it.
    pub restart: Option<(RestartCause, Duration, Moment)>,
    /// What the application read outside the chip while it refused, or waited for while it was silent.
    pub waits: Vec<Outside>,
    /// The bit rate of the CAN controller at the end, if that was on.
    pub bitrate: Option<u32>,
    /// Where the program was at the end.
    pub end: Option<Moment>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Eeprom {
    pub before: Vec<u8>,
    pub after: Vec<u8>,
    /// The first write that changed each byte.
    pub changed: BTreeMap<u16, Moment>,
    /// Every address that was written, even with the value that it had.
    pub written: BTreeSet<u16>,
}

impl Observation {
    /// Whether it was heard after any of its starts.
    pub fn has_arrived(&self) -> bool {
        self.starts.iter().any(|start| start.arrival.is_some())
    }

    pub fn name(&self) -> Option<&str> {
        self.identity.as_ref()?.name.as_deref()
    }

    pub fn version(&self) -> Option<&str> {
        self.identity.as_ref()?.version.as_deref()
    }

    pub fn faults(&self) -> Faults {
        let mut all = Faults::default();
        self.starts.iter().flat_map(|start| &start.faults).for_each(|(one, _)| all.merge(one));
        all
    }
}

impl Start {
    pub fn new(occasion: Occasion, stored_node: NodeId) -> Self {
        let (faults, longest_pause) = (Vec::new(), Duration::ZERO);
        Self { occasion, stored_node, arrival: None, mishap: None, faults, longest_pause }
    }

    /// The node-ID at which the application speaks.
    pub fn node(&self) -> NodeId {
        self.arrival.as_ref().map_or(self.stored_node, |arrival| arrival.node)
    }
}

impl Eeprom {
    /// The bytes that differ at the end.
    pub fn changes(&self) -> EepromChanges {
        EepromChanges::between(&self.before, &self.after)
    }

    /// The bytes that differ at the end, among the addresses that `keeps` selects.
    pub fn changes_at(&self, keeps: impl Fn(u16) -> bool) -> EepromChanges {
        let bytes = (0..).zip(self.before.iter().zip(&self.after));
        let after: Vec<u8> =
            bytes.map(|(at, (&was, &is))| if keeps(at) { is } else { was }).collect();
        EepromChanges::between(&self.before, &after)
    }
}
