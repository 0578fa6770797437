//! Why a command failed, and the exit code that says so.

use std::process::ExitCode;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Blame, Cause, Flasher, ModuleState};
use elmbflash_images::{ErrorKind, ImageError};
use elmbflash_protocol::{ByteAddress, NodeId};
use serde_json::{Value, json};

/// The classes of failure. Each number is an exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Output = 1,
    Usage = 2,
    Image = 3,
    Bus = 4,
    Module = 5,
    Mismatch = 6,
    Undecided = 7,
    Interrupted = 130,
}

impl Kind {
    pub fn exit_code(self) -> ExitCode {
        ExitCode::from(self as u8)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Output => "output",
            Self::Usage => "usage",
            Self::Image => "image",
            Self::Bus => "bus",
            Self::Module => "module",
            Self::Mismatch => "mismatch",
            Self::Undecided => "undecided",
            Self::Interrupted => "interrupted",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
    pub help: String,
    pub state: Option<ModuleState>,
    is_live: bool,
    place: Box<Place>,
}

#[derive(Clone, Debug, Default)]
struct Place {
    node: Option<NodeId>,
    address: Option<ByteAddress>,
    file: Option<String>,
    line: Option<usize>,
}

impl Failure {
    pub fn new(kind: Kind, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            help: help.into(),
            state: None,
            is_live: false,
            place: Box::default(),
        }
    }

    #[must_use]
    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    #[must_use]
    pub fn in_file(mut self, name: String) -> Self {
        self.place.file = Some(name);
        self
    }

    /// Names the option that lifts the refusal of a live supply, for the commands that have it.
    #[must_use]
    pub fn allowing_live(mut self) -> Self {
        if self.is_live {
            self.help += "; --allow-live goes on, and switches it off";
        }
        self
    }

    /// The failure of a command that did its work, but left the module's application stopped.
    pub fn left_stopped(flasher: &Flasher) -> Option<Self> {
        flasher.left_stopped().map(Self::from)
    }

    /// For a failure that came before any module was stopped, unless it says otherwise.
    pub fn untouched(error: impl Into<Self>) -> Self {
        let failure = error.into();
        Self { state: failure.state.or(Some(ModuleState::Untouched)), ..failure }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "kind": self.kind.name(),
            "exit_code": self.kind as u8,
            "message": self.message,
            "help": self.help,
            "state": self.state.map(state_name),
            "node": self.place.node.map(NodeId::get),
            "address": self.place.address.map(|address| address.0),
            "file": self.place.file,
            "line": self.place.line,
        })
    }
}

pub fn state_name(state: ModuleState) -> &'static str {
    match state {
        ModuleState::Untouched => "untouched",
        ModuleState::Restarted => "restarted",
        ModuleState::Stopped => "stopped",
        ModuleState::HalfWritten => "half-written",
        ModuleState::Written => "written",
        ModuleState::PerhapsStopped => "perhaps-stopped",
        ModuleState::NoApplication => "no-application",
        ModuleState::RolledBack => "rolled-back",
        ModuleState::EepromChanged => "eeprom-changed",
        _ => "unknown",
    }
}

impl From<BusError> for Failure {
    fn from(error: BusError) -> Self {
        Self::new(Kind::Bus, error.to_string(), error.help())
    }
}

impl From<ImageError> for Failure {
    fn from(error: ImageError) -> Self {
        let kind = if error.kind() == ErrorKind::Setting { Kind::Usage } else { Kind::Image };
        let mut failure = Self::new(kind, error.to_string(), error.help());
        failure.place.file = error.file().map(Into::into);
        failure.place.line = error.line();
        failure
    }
}

impl From<elmbflash_rollout::sites::SiteFileError> for Failure {
    fn from(error: elmbflash_rollout::sites::SiteFileError) -> Self {
        let mut failure = Self::new(Kind::Image, error.to_string(), error.help());
        failure.place.file = Some(error.file.display().to_string());
        failure.place.line = error.line;
        failure
    }
}

impl From<elmbflash_rollout::Error> for Failure {
    fn from(error: elmbflash_rollout::Error) -> Self {
        use elmbflash_rollout::Error::*;
        let kind = match error {
            Image(error) => return error.into(),
            Unwritable(..) => Kind::Output,
            Damaged(..) | Newer(..) => Kind::Image,
            _ => Kind::Usage,
        };
        Self::new(kind, error.to_string(), error.help())
    }
}

impl From<elmbflash_flasher::Error> for Failure {
    fn from(error: elmbflash_flasher::Error) -> Self {
        let kind = match error.blame() {
            _ if matches!(error.cause, Cause::NotSaved(_)) => Kind::Output,
            Blame::Usage => Kind::Usage,
            Blame::Image => Kind::Image,
            Blame::Bus => Kind::Bus,
            Blame::Module => Kind::Module,
            Blame::Cancelled => Kind::Interrupted,
        };
        let mut failure = Self::new(kind, error.to_string(), error.help());
        failure.state = error.state;
        failure.is_live = matches!(error.cause, Cause::Live(_));
        failure.place.node = error.node;
        failure.place.address = error.address();
        failure
    }
}
