//! What a backup or a restore is to do with each module, and what came of it.

use std::path::PathBuf;

use elmbflash_flasher::{Cause, Control, Error, Module, ModuleState, Voltages};
use elmbflash_protocol::NodeId;

use crate::{Ending, Fate};

/// The plan or the result of a [`SiteBackup`](super::SiteBackup) or a
/// [`SiteRestore`](super::SiteRestore).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EepromSummary {
    /// Every module that was found or missed, by bus and node-ID.
    pub rows: Vec<EepromRow>,
    /// The buses that could not be used, by name.
    pub dead_buses: Vec<(String, Error)>,
    /// How far the job got.
    pub ending: Ending,
    /// Why [`Site::before_batch`](crate::Site::before_batch) or `after_batch` failed.
    pub hook_failures: Vec<String>,
    /// Why the index lacks the last results, if it does.
    pub unrecorded: Option<crate::Error>,
}

/// One module of an [`EepromSummary`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EepromRow {
    /// Its bus's name.
    pub bus: String,
    /// Its node-ID.
    pub node: NodeId,
    /// Its application's name.
    pub device: Option<String>,
    /// Its serial number.
    pub serial: Option<String>,
    /// What the site file calls it.
    pub label: Option<String>,
    /// What became of it. [`Fate::Holds`] means that its EEPROM is as its backup.
    pub fate: Fate,
    /// What else there is to know, such as which bytes differ.
    pub note: Option<String>,
    /// Where its EEPROM was saved. For a restore, that is the EEPROM that was replaced.
    pub eeprom: Option<PathBuf>,
    /// Where its flash was saved.
    pub flash: Option<PathBuf>,
    /// Its bus's index in the job.
    pub(super) bus_index: usize,
    /// What answered in the survey.
    pub(super) found: Option<Module>,
    pub(super) check: Check,
}

/// How far a module's flash check has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    Due,
    /// It was not asked, since that would pause a live supply.
    Live(Voltages),
    Done,
}

impl EepromRow {
    pub(super) fn new(bus_index: usize, bus: &str, node: NodeId) -> Self {
        let (device, serial, label, note, eeprom, flash, found) = Default::default();
        let (bus, fate, check) = (bus.into(), Fate::Planned, Check::Due);
        Self {
            bus,
            node,
            device,
            serial,
            label,
            fate,
            note,
            eeprom,
            flash,
            bus_index,
            found,
            check,
        }
    }

    pub(super) fn is_planned(&self) -> bool {
        self.fate == Fate::Planned
    }

    pub(super) fn waits_in_bootloader(&self) -> bool {
        self.found.as_ref().is_some_and(|module| module.control == Control::Bootloader)
    }

    /// Marks it as failed before it was stopped.
    pub(super) fn refuse(&mut self, cause: Cause) {
        self.fail(cause, ModuleState::Untouched);
    }

    /// Marks it as failed after it was read, and left as it was found.
    pub(super) fn refuse_after_restart(&mut self, cause: Cause) {
        let waits = self.waits_in_bootloader();
        self.fail(cause, if waits { ModuleState::Stopped } else { ModuleState::Restarted });
    }

    fn fail(&mut self, cause: Cause, state: ModuleState) {
        let mut error = Error::from(cause);
        (error.node, error.state) = (Some(self.node), Some(state));
        self.fate = Fate::Failed(error);
    }

    /// Why it failed, if it did.
    pub fn error(&self) -> Option<&Error> {
        if let Fate::Failed(error) = &self.fate { Some(error) } else { None }
    }
}

impl EepromSummary {
    pub(super) fn new() -> Self {
        let (rows, dead_buses, hook_failures, unrecorded) = Default::default();
        Self { rows, dead_buses, ending: Ending::Planned, hook_failures, unrecorded }
    }

    /// The modules that the job has yet to do.
    pub fn planned(&self) -> impl Iterator<Item = &EepromRow> {
        self.rows.iter().filter(|row| row.is_planned())
    }

    pub(super) fn is_cancelled(&self) -> bool {
        let of_buses = self.dead_buses.iter().map(|(_, error)| error);
        let mut errors = self.rows.iter().filter_map(EepromRow::error).chain(of_buses);
        errors.any(|error| error.cause == Cause::Cancelled)
    }

    /// Ends the job as `ending`, unless it was cancelled.
    pub(super) fn ended(mut self, ending: Ending) -> Self {
        self.ending = if self.is_cancelled() { Ending::Cancelled } else { ending };
        self
    }
}
