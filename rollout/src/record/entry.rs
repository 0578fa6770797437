//! What the journal says of one module, and each way in which that can change.

use elmbflash_flasher::{Cause, Error, ModuleState};
use elmbflash_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::baseline::StoredBaseline;
use super::store::Stored;
use crate::Firmware;

/// The journal lends entries only for reading: see [`Journal::apply`](super::Journal::apply).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub bus: String,
    #[serde(with = "crate::node_number")]
    pub node: NodeId,
    /// As its application gave it.
    pub serial: Option<String>,
    /// As its bootloader gave it. NIKHEF's applications give the same.
    pub eeprom_serial: Option<String>,
    /// The application in its first flash backup.
    pub before: Firmware,
    pub after: Option<Firmware>,
    /// The first backups are from before the first erase. Later ones are added if they differ.
    pub eeprom: Vec<Stored>,
    pub flash: Vec<StoredImage>,
    pub holds: Holds,
    pub result: Status,
    pub error: Option<String>,
    /// Which of the journal's images is meant for it.
    #[serde(default, rename = "image")]
    pub release: usize,
    /// What it ran when it was last stopped, if that was not `before`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced: Option<Firmware>,
    /// How it answered with the image. A release may have another name, or lack 3100h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answers_as: Option<Answers>,
    /// The serial number that a forced rollback found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub later_serial: Option<String>,
    /// Why it failed its last trial. A later error does not replace this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_trial: Option<String>,
    /// What the trial that is under way compares with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baseline: Option<StoredBaseline>,
    /// How its EEPROM differed from the first backup when it was rolled back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eeprom_changes: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredImage {
    #[serde(flatten)]
    pub stored: Stored,
    /// It has, or gets, a CRC.
    pub sealed: bool,
    /// It is an application that can be flashed.
    pub whole: bool,
    /// It is another module's copy, with which only samples were compared.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Answers {
    pub name: Option<String>,
    pub gives_serial: bool,
}

/// What a module runs, as far as we have seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Holds {
    Old,
    /// We may have left it stopped or half-written. This is on the disk before it is stopped.
    Unknown,
    New,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    Planned,
    Begun,
    Updated,
    Unchanged,
    Failed,
    RolledBack,
}

/// What has happened to a module. [`Journal::apply`](super::Journal::apply) has the state table.
pub(crate) enum Change {
    /// It is at this bus and node-ID now.
    Located(String, NodeId),
    /// The user says that the module with this serial number is the recorded one.
    Forced(String),
    /// A plan has found it running this image of the journal.
    FoundNew(usize),
    /// A plan has found it running its old application.
    FoundOld,
    /// It is about to be stopped, for this image, while it runs this application.
    Begun {
        release: usize,
        running: Option<Firmware>,
    },
    /// Its bootloader is in control, and gave this serial number.
    Held(Option<String>),
    EepromKept(Stored),
    FlashKept(StoredImage),
    BaselineKept(StoredBaseline),
    /// Its EEPROM differs so from the first backup.
    EepromCompared(Option<String>),
    /// It has been started with the image, which has this CRC.
    Updated(Option<u16>),
    /// It has been started with its old application, which has this CRC.
    RolledBack(Option<u16>),
    /// It failed. It `held` this when the job began.
    Failed {
        held: Holds,
        error: Error,
    },
    /// Its application says this of itself.
    Answered {
        firmware: Firmware,
        gives_serial: bool,
    },
}

impl Entry {
    pub fn new(bus: &str, node: NodeId, serial: Option<String>, before: Firmware) -> Self {
        Self {
            bus: bus.into(),
            node,
            serial,
            eeprom_serial: None,
            before,
            after: None,
            eeprom: Vec::new(),
            flash: Vec::new(),
            holds: Holds::Old,
            result: Status::Planned,
            error: None,
            release: 0,
            replaced: None,
            answers_as: None,
            later_serial: None,
            failed_trial: None,
            baseline: None,
            eeprom_changes: None,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        self.holds == Holds::Unknown
    }

    /// Nothing is erased before the journal names a copy of the flash.
    pub fn may_be_erased(&self) -> bool {
        !self.flash.is_empty()
    }

    /// Whether a rollback has anything to do with it.
    pub fn was_touched(&self) -> bool {
        self.is_unfinished() || self.may_be_erased()
    }

    pub fn any_serial(&self) -> Option<&String> {
        self.serial.as_ref().or(self.eeprom_serial.as_ref())
    }

    /// What it ran when it was last stopped.
    pub fn last_before(&self) -> &Firmware {
        self.replaced.as_ref().unwrap_or(&self.before)
    }

    /// Gives `error` the state in which an earlier run left the module, if this run did not reach it.
    /// The module `held` this when the run began.
    pub fn with_true_state(&self, held: Holds, mut error: Error) -> Error {
        if is_untouched(error.state) {
            error.state = Some(match held {
                Holds::Unknown if self.failed_trial.is_some() => ModuleState::Written,
                Holds::Unknown if self.may_be_erased() => ModuleState::HalfWritten,
                Holds::Unknown => ModuleState::PerhapsStopped,
                _ => ModuleState::Untouched,
            });
        }
        error
    }

    pub(super) fn change(&mut self, change: Change) {
        match change {
            Change::Located(bus, node) => (self.bus, self.node) = (bus, node),
            Change::Forced(serial) => self.later_serial = Some(serial),
            Change::FoundNew(release) => {
                let result = if self.may_be_erased() { Status::Updated } else { Status::Unchanged };
                self.settle(Holds::New, result);
                (self.release, self.failed_trial) = (release, None);
            }
            Change::FoundOld if self.holds == Holds::Old => {}
            Change::FoundOld if self.may_be_erased() => self.settle(Holds::Old, Status::RolledBack),
            Change::FoundOld => self.settle(Holds::Old, Status::Planned),
            Change::Begun { release, running } => {
                match running {
                    Some(firmware) if !self.may_be_erased() => self.before = firmware,
                    Some(firmware) => {
                        self.replaced = Some(firmware).filter(|it| *it != self.before)
                    }
                    None => {}
                }
                if !self.is_unfinished() {
                    self.baseline = None;
                }
                (self.holds, self.result, self.release) = (Holds::Unknown, Status::Begun, release);
                (self.after, self.error) = (None, None);
            }
            Change::Held(serial) => self.eeprom_serial = self.eeprom_serial.take().or(serial),
            // A copy with the same content takes the place of a file that was damaged.
            Change::EepromKept(copy) => {
                match self.eeprom.iter_mut().find(|it| it.sha256 == copy.sha256) {
                    Some(same) => *same = copy,
                    None => self.eeprom.push(copy),
                }
            }
            Change::FlashKept(copy) => {
                match self.flash.iter_mut().find(|it| it.stored.sha256 == copy.stored.sha256) {
                    Some(same) => *same = copy,
                    None => self.flash.push(copy),
                }
            }
            Change::BaselineKept(baseline) => self.baseline = Some(baseline),
            Change::EepromCompared(changes) => self.eeprom_changes = changes,
            Change::Updated(crc) => {
                self.settle(Holds::New, Status::Updated);
                self.after = Some(Firmware { crc, ..Firmware::default() });
                (self.failed_trial, self.eeprom_changes) = (None, None);
            }
            Change::RolledBack(crc) => {
                self.settle(Holds::Old, Status::RolledBack);
                self.after = Some(Firmware { crc, ..Firmware::default() });
            }
            Change::Failed { held, error } => self.fail(held, error),
            Change::Answered { firmware, gives_serial } => {
                if self.holds == Holds::New {
                    self.answers_as = Some(Answers { name: firmware.name.clone(), gives_serial });
                }
                self.after = Some(firmware);
            }
        }
    }

    fn settle(&mut self, holds: Holds, result: Status) {
        (self.holds, self.result, self.error, self.baseline) = (holds, result, None, None);
    }

    fn fail(&mut self, held: Holds, error: Error) {
        let holds = match error.state {
            state if is_untouched(state) => held,
            Some(ModuleState::Restarted) => held,
            Some(ModuleState::RolledBack) => Holds::Old,
            _ => Holds::Unknown,
        };
        if holds != self.holds {
            self.after = None;
        }
        if matches!(error.cause, Cause::TrialFailed { .. }) {
            self.failed_trial = Some(error.cause.to_string());
        }
        let Error { cause, state, .. } = self.with_true_state(held, error);
        (self.holds, self.result) = (holds, Status::Failed);
        self.error = state.map(|state| format!("{cause}; {state}"));
    }
}

fn is_untouched(state: Option<ModuleState>) -> bool {
    matches!(state, None | Some(ModuleState::Untouched))
}
