//! The commands, the states that a module starts from, the bootloaders and the disturbances.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

use elmbflash_flasher::Protocol;
use elmbflash_protocol::Chip;
use elmbflash_simulator::Quirk;

use super::trial::Trial;
use crate::case::{Case, Plan, Route};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    Flash(Option<Protocol>),
    /// Of an image with this flaw, or none.
    FlashOnTrial(Option<Flaw>),
    DryRun,
    Recover,
    ReadFlash,
    ReadEeprom,
    Restore,
    Start,
    Verify,
    Scan,
    SetNodeId {
        restart: bool,
    },
    Probe {
        writes: bool,
    },
    CheckFlash,
    BackUp,
    /// `recover`, by the way that it takes for several nodes.
    RecoverAll,
    SetSerial,
    MoveByBootloader,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flaw {
    Hangs,
    Resets,
    /// It has a voltage on as soon as it starts, and another name.
    GoesLive,
}

impl Command {
    pub const ALL: [Self; 24] = [
        Self::Flash(None),
        Self::Flash(Some(Protocol::Elmb)),
        Self::Flash(Some(Protocol::Block)),
        Self::FlashOnTrial(None),
        Self::FlashOnTrial(Some(Flaw::Hangs)),
        Self::FlashOnTrial(Some(Flaw::Resets)),
        Self::DryRun,
        Self::Recover,
        Self::ReadFlash,
        Self::ReadEeprom,
        Self::Restore,
        Self::Start,
        Self::Verify,
        Self::Scan,
        Self::SetNodeId { restart: false },
        Self::SetNodeId { restart: true },
        Self::Probe { writes: false },
        Self::Probe { writes: true },
        Self::FlashOnTrial(Some(Flaw::GoesLive)),
        Self::CheckFlash,
        Self::BackUp,
        Self::RecoverAll,
        Self::SetSerial,
        Self::MoveByBootloader,
    ];

    pub fn updates(self) -> bool {
        matches!(self, Self::Flash(_) | Self::FlashOnTrial(_) | Self::Recover | Self::RecoverAll)
    }

    pub fn writes_eeprom(self) -> bool {
        matches!(
            self,
            Self::Restore | Self::SetNodeId { .. } | Self::SetSerial | Self::MoveByBootloader
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outset {
    Running,
    /// So many milliseconds after power-up.
    InWindow(u64),
    Waiting,
    Blank,
    HalfWritten,
    NmtStopped,
    Operational,
    /// It runs, and a bit of its flash has flipped since it started.
    Corrupt,
    Live,
    /// It answers no request for its voltage.
    VoltageUnknown,
    RefusesToStop,
}

impl Outset {
    pub const ALL: [Self; 12] = [
        Self::Running,
        Self::InWindow(500),
        Self::InWindow(2750),
        Self::Waiting,
        Self::Blank,
        Self::HalfWritten,
        Self::NmtStopped,
        Self::Operational,
        Self::Corrupt,
        Self::Live,
        Self::VoltageUnknown,
        Self::RefusesToStop,
    ];

    /// Left alone, its application runs.
    pub fn is_in_service(self) -> bool {
        !matches!(self, Self::Waiting | Self::Blank | Self::HalfWritten)
    }

    pub fn must_keep_running(self) -> bool {
        matches!(self, Self::Live | Self::VoltageUnknown | Self::RefusesToStop)
    }

    pub fn has_application(self) -> bool {
        !matches!(self, Self::Blank | Self::HalfWritten | Self::Corrupt)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Boot {
    Open,
    Secure,
    Foreign(Dialect),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dialect {
    AsInferred,
    At1F50,
    Bytewise,
    NoWrite,
    Taciturn,
    AtNode31,
}

impl Boot {
    pub const ALL: [Self; 8] = [
        Self::Open,
        Self::Secure,
        Self::Foreign(Dialect::AsInferred),
        Self::Foreign(Dialect::At1F50),
        Self::Foreign(Dialect::Bytewise),
        Self::Foreign(Dialect::NoWrite),
        Self::Foreign(Dialect::Taciturn),
        Self::Foreign(Dialect::AtNode31),
    ];

    pub const USUAL: [Self; 3] = [Self::Open, Self::Secure, Self::Foreign(Dialect::AsInferred)];

    pub fn case(self) -> &'static Case {
        static CASES: LazyLock<[Case; 3]> = LazyLock::new(|| {
            [Route::Stream, Route::Secure, Route::Nikhef]
                .map(|route| Plan::small(Chip::At90can64, route).case())
        });
        &CASES[[Self::Open, Self::Secure].iter().position(|&it| it == self).unwrap_or(2)]
    }

    pub fn quirk(self) -> Option<Quirk> {
        let Self::Foreign(dialect) = self else { return None };
        match dialect {
            Dialect::AsInferred => None,
            Dialect::At1F50 => Some(Quirk::InstructionsAt1F50),
            Dialect::Bytewise => Some(Quirk::WritesBytewise),
            Dialect::NoWrite => Some(Quirk::NoWrite),
            Dialect::Taciturn => Some(Quirk::IgnoresUnknownObjects),
            Dialect::AtNode31 => Some(Quirk::IgnoresStoredNodeId),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disturbance {
    CtrlC,
    /// The adapter still sends.
    Deaf,
    Unplugged,
}

impl Disturbance {
    pub const ALL: [Self; 3] = [Self::CtrlC, Self::Deaf, Self::Unplugged];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Setting {
    pub command: Command,
    pub outset: Outset,
    pub boot: Boot,
}

impl Setting {
    pub fn is_about_the_application(self) -> bool {
        self.outset.must_keep_running()
            || matches!(self.outset, Outset::Operational | Outset::Corrupt)
            || self.command == Command::FlashOnTrial(Some(Flaw::GoesLive))
    }

    /// What the host sends when nothing disturbs it.
    pub fn frames(self) -> u64 {
        static KNOWN: LazyLock<Mutex<HashMap<Setting, u64>>> = LazyLock::new(Mutex::default);
        let known = KNOWN.lock().unwrap().get(&self).copied();
        let frames = known.unwrap_or_else(|| Trial::new(self).run(None).1);
        KNOWN.lock().unwrap().insert(self, frames);
        frames
    }
}
