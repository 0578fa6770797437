//! What a job is to do with each module: a pure function of the journal, the scans and what is
//! wanted. It touches neither a bus nor a file.

mod back;
mod out;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use elmbflash_flasher::{Cause, Error, ModuleState, serial_text};
use elmbflash_protocol::NodeId;

use crate::identity::{Matches, Place};
use crate::record::{Bus, Entry, Holds, Journal, Release, Status};
use crate::scan::{Flash, Program, Scan, Seen};
use crate::sites::SiteModule;
use crate::{FailedImage, Fate, JobOptions, Note, Row};
pub(crate) use back::roll_back;
pub(crate) use out::{Listed, Listing, Target, Wanted, roll_out};

/// All that is known when a plan is made.
#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub journal: &'a Journal,
    pub buses: &'a [Bus],
    /// One for each bus.
    pub scans: &'a [Scan],
    /// Why each flash backup that cannot be used cannot, by its SHA-256.
    pub damage: &'a HashMap<String, crate::Error>,
    pub options: &'a JobOptions,
}

pub(crate) struct Plan {
    /// By bus and node-ID.
    pub steps: Vec<Step>,
    pub dead_buses: Vec<(String, Error)>,
    /// The entries that are at another place now.
    pub moves: Vec<(usize, Place)>,
    pub failed_images: Vec<FailedImage>,
    pub warnings: Vec<String>,
}

/// A row of the plan, with what it takes to carry it out.
pub(crate) struct Step {
    pub row: Row,
    /// `None` for a bus that is not this job's.
    pub bus: Option<usize>,
    /// `None` if it did not answer.
    pub seen: Option<Seen>,
    /// `None` for a module that the record is not to keep.
    pub task: Option<Task>,
}

/// What the record is to do for one module.
#[derive(Clone, Debug)]
pub(crate) struct Task {
    /// A new module gets its entry once the plan is approved.
    pub entry: Option<usize>,
    pub release: usize,
    /// What the journal said before this job.
    pub held: Holds,
    pub needs: Needs,
    pub kind: Kind,
    /// It is taken for the entry's only because the user says so.
    pub is_forced: bool,
    /// What the site file lists here, if no application has shown that this is that module.
    pub unproven: Option<SiteModule>,
}

/// What an update must save first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Needs {
    /// It runs an application that the record may have no copy of.
    pub flash_copy: bool,
    /// It has been in service, so its EEPROM may have changed.
    pub eeprom_copy: bool,
}

/// In the order in which modules are chosen to go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// An earlier run may have erased it. Its trial compares with what that run saw.
    Resumed,
    /// An earlier run has begun it, and erased nothing.
    Stopped,
    /// It has failed before. If the image is at fault, no second module has to show that.
    Retry,
    Update,
    /// It gives the image's CRC, and may turn out to hold the image.
    SameCrc,
    /// No sound application runs on it, so its trial has nothing to compare with.
    Repair,
}

impl Step {
    fn of_seen(facts: Facts, bus: usize, seen: &Seen, entry: Option<&Entry>) -> Self {
        let mut step = Self::of_place(&facts.buses[bus].name, Some(bus), seen.node);
        step.row.before = seen.firmware();
        step.row.name = step.row.before.name.clone();
        if let Some(entry) = entry {
            step.row.serial = entry.any_serial().cloned();
            if !seen.runs() {
                step.recall(facts, entry);
            }
        }
        step.row.serial = seen.serial.map(serial_text).or(step.row.serial);
        Self { seen: Some(seen.clone()), ..step }
    }

    fn of_missing(facts: Facts, bus: Option<usize>, entry: &Entry) -> Self {
        let name = bus.map_or(&entry.bus, |bus| &facts.buses[bus].name);
        let mut step = Self::of_place(name, bus, entry.node);
        step.row.serial = entry.any_serial().cloned();
        step.recall(facts, entry);
        step
    }

    fn of_place(name: &str, bus: Option<usize>, node: NodeId) -> Self {
        Self { row: Row::new(name, node), bus, seen: None, task: None }
    }

    /// Fills in what the module's application would say, if it ran.
    fn recall(&mut self, facts: Facts, entry: &Entry) {
        let last = entry.after.as_ref().filter(|_| !entry.is_unfinished());
        self.row.before = last.unwrap_or(entry.last_before()).clone();
        let device = || facts.journal.release_of(entry).device.clone();
        self.row.name = Some(self.row.before.name.clone().unwrap_or_else(device));
    }

    /// Fails the module, and leaves it as it is.
    pub fn refuse(&mut self, error: impl Into<Error>, entry: Option<&Entry>) {
        let mut error = error.into();
        error.node = Some(self.row.node);
        error.state = error.state.or(Some(ModuleState::Untouched));
        if let (Some(entry), Some(task)) = (entry, &self.task) {
            error = entry.with_true_state(task.held, error);
        }
        self.row.fate = Fate::Failed(error);
    }

    pub fn is_planned(&self) -> bool {
        self.row.fate == Fate::Planned
    }

    pub fn is_silent(&self) -> bool {
        self.seen.as_ref().is_none_or(|seen| seen.program == Program::Mute)
    }

    pub fn failure(&self) -> Option<&Error> {
        if let Fate::Failed(error) = &self.row.fate { Some(error) } else { None }
    }

    /// The module runs the wanted application. It is repaired if that fails its own check.
    fn keep_or_repair(&mut self, flash: &Flash) -> Result<(), Cause> {
        self.row.fate = if *flash == Flash::Corrupt { Fate::Planned } else { Fate::Holds };
        self.row.notes.extend(match flash {
            Flash::Corrupt => Some(Note::Corrupt),
            Flash::Live => Some(Note::FlashNotChecked),
            Flash::NoFaultKnown => None,
            Flash::Unanswered(Error {
                cause: cause @ (Cause::Cancelled | Cause::Bus(_)), ..
            }) => return Err(cause.clone()),
            Flash::Unanswered(_) => Some(Note::FlashCheckUnanswered),
        });
        Ok(())
    }
}

impl Task {
    /// For giving `release` to a module that has this `entry`, and answers so.
    pub fn of_update(
        entry: Option<&Entry>,
        (index, release): (usize, &Release),
        seen: Option<&Seen>,
        has_good_copy: bool,
    ) -> Self {
        let held = entry.map_or(Holds::Old, |entry| entry.holds);
        let running = seen.filter(|seen| seen.runs());
        let has_image_crc = running.and_then(|seen| release.is_in(seen.crc));
        let runs_other = running.is_some() && (has_image_crc == Some(false) || held == Holds::Old);
        let crc = running.and_then(Seen::crc_value);
        let is_copied =
            has_good_copy && crc.is_some() && entry.is_some_and(|it| it.before.crc == crc);
        // A kill may have come after the old application was put back, and before the EEPROM was.
        let is_resumed = entry.is_some_and(|entry| {
            let was_killed = entry.result == Status::Begun && entry.baseline.is_some();
            entry.is_unfinished() && entry.may_be_erased() && (!runs_other || was_killed)
        });
        let kind = match held {
            _ if is_resumed => Kind::Resumed,
            Holds::Unknown => Kind::Stopped,
            _ if running.is_none_or(|seen| seen.flash == Flash::Corrupt) => Kind::Repair,
            _ if has_image_crc == Some(true) => Kind::SameCrc,
            _ if entry.is_some_and(|entry| entry.result == Status::Failed) => Kind::Retry,
            _ => Kind::Update,
        };
        let needs = Needs {
            flash_copy: runs_other && !is_copied,
            eeprom_copy: !is_resumed && (runs_other || held != Holds::Unknown),
        };
        Self { entry: None, release: index, held, needs, kind, is_forced: false, unproven: None }
    }
}

impl Plan {
    fn new(facts: Facts, matches: &Matches, mut steps: Vec<Step>) -> Self {
        steps.sort_by_key(|step| (step.bus.unwrap_or(usize::MAX), step.row.node));
        // A bootloader of NIKHEF's may answer nothing but its instructions.
        let busy: HashSet<_> = steps.iter().filter(|it| it.is_planned()).map(|it| it.bus).collect();
        let idle = (0..facts.buses.len()).filter(|&bus| !busy.contains(&Some(bus)));
        let dead = |bus: usize| Some((facts.buses[bus].name.clone(), facts.scans[bus].why_dead()?));
        let moved = |(index, entry): (usize, &Entry)| {
            let home = || Some((matches.certain_home(index)?, entry.node));
            let (bus, node) = matches.place_of(index).or_else(home)?;
            ((&facts.buses[bus].name, node) != (&entry.bus, entry.node))
                .then_some((index, (bus, node)))
        };
        Self {
            steps,
            dead_buses: idle.filter_map(dead).collect(),
            moves: facts.journal.modules().iter().enumerate().filter_map(moved).collect(),
            failed_images: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

impl Facts<'_> {
    /// Fails if the backup to which `entry`'s module would go back is damaged.
    fn check_backup(&self, entry: &Entry) -> Result<(), Cause> {
        let first = entry.flash.first().and_then(|copy| self.damage.get(&copy.stored.sha256));
        first.map_or(Ok(()), |error| Err(unusable_backup(error)))
    }
}

pub(crate) fn unusable_backup(error: &crate::Error) -> Cause {
    Cause::UnfitImage { reason: error.to_string(), help: error.help().into() }
}
