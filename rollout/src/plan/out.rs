//! The plan of a rollout: who gets which image.

mod images;
mod missing;

use std::collections::{BTreeMap, HashSet};

use elmbflash_flasher::Cause;

use super::{Facts, Kind, Plan, Step, Task};
use crate::identity::{self, Matches, Place, Rule};
use crate::record::{Entry, Holds, Release, Status};
use crate::scan::{Program, Seen};
use crate::sites::SiteModule;
use crate::{Fate, Firmware, Note, Reason};
use images::{counter_warnings, refuse_failed_images};

#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub target: Target<'a>,
    /// A module that gives the image's CRC is updated all the same.
    pub reflash: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// This image of the journal, for every module of its device's name.
    Device(usize),
    Site(&'a Listing),
}

/// The modules of a site file.
#[derive(Default)]
pub(crate) struct Listing {
    pub modules: BTreeMap<Place, Listed>,
    pub serials: HashSet<String>,
}

pub(crate) struct Listed {
    pub module: SiteModule,
    /// Its image, among the journal's.
    pub release: Option<usize>,
}

pub(crate) fn roll_out(facts: Facts, wanted: Wanted) -> Plan {
    let matches = Matches::find(facts.journal, facts.buses, facts.scans, Rule::Wary);
    let mut planner = Planner { facts, wanted, matches, steps: BTreeMap::new() };
    for (bus, scan) in facts.scans.iter().enumerate() {
        scan.modules.values().for_each(|seen| planner.add_seen(bus, seen));
    }
    (0..facts.journal.modules().len()).for_each(|entry| planner.add_if_missing(entry));
    planner.add_missing_listed();
    let unplaced = planner.missing_nodes();
    let mut steps: Vec<_> = planner.steps.into_values().chain(unplaced).collect();
    let failed_images = refuse_failed_images(facts, &mut steps);
    let warnings = counter_warnings(facts, &steps);
    Plan { failed_images, warnings, ..Plan::new(facts, &planner.matches, steps) }
}

struct Planner<'a> {
    facts: Facts<'a>,
    wanted: Wanted<'a>,
    matches: Matches,
    steps: BTreeMap<Place, Step>,
}

impl<'a> Planner<'a> {
    /// What is wanted at `place`. An old bootloader of NIKHEF's waits at another place than its own.
    fn target(
        &self,
        place: Place,
        entry: Option<&Entry>,
    ) -> (Option<&'a Listed>, Result<usize, Reason>) {
        match self.wanted.target {
            Target::Device(release) => (None, Ok(release)),
            Target::Site(listing) => {
                let own = entry.filter(|entry| entry.is_unfinished()).map(|it| (place.0, it.node));
                let listed = own.into_iter().chain([place]).find_map(|it| listing.modules.get(&it));
                (
                    listed,
                    listed.ok_or(Reason::Unlisted).and_then(|it| it.release.ok_or(Reason::NoImage)),
                )
            }
        }
    }

    fn add_seen(&mut self, bus: usize, seen: &Seen) {
        let Facts { journal, options, .. } = self.facts;
        let index = self.matches.entry_at((bus, seen.node));
        let entry = index.map(|index| &journal.modules()[index]);
        let (listed, release) = self.target((bus, seen.node), entry);
        let mut step = Step::of_seen(self.facts, bus, seen, entry);
        describe(&mut step, listed);
        match options.reason_against(seen.node).map_or(release, Err) {
            Err(reason) => step.row.fate = Fate::LeftOut(reason),
            Ok(release) => {
                let decided = self.decide(&mut step, seen, entry, listed, release);
                let is_ours = decided.is_ok() && !matches!(step.row.fate, Fate::LeftOut(_));
                if entry.is_some() || is_ours {
                    let unproven = listed.filter(|_| !seen.runs()).map(|it| it.module.clone());
                    self.give_task(&mut step, index, release, unproven);
                }
                decided.unwrap_or_else(|cause| step.refuse(cause, entry));
            }
        }
        self.steps.insert((bus, seen.node), step);
    }

    /// Sets the step's fate, or gives the cause of its failure.
    fn decide(
        &self,
        step: &mut Step,
        seen: &Seen,
        entry: Option<&Entry>,
        listed: Option<&Listed>,
        index: usize,
    ) -> Result<(), Cause> {
        let release = &self.facts.journal.releases()[index];
        let held = entry.map(|entry| entry.holds);
        let is_device = seen.is_named(&release.device);
        if self.holds(seen, entry, index, &mut step.row.notes) && (entry.is_some() || is_device) {
            step.keep_or_repair(&seen.flash)?;
            if !step.is_planned() {
                return Ok(());
            }
        } else if !is_device && held != Some(Holds::Unknown) {
            let device = release.device.clone();
            let is_known = entry.is_some_and(|entry| identity::is_proven(entry, seen));
            let (reason, cause) = match seen.program {
                Program::Bootloader if listed.is_some() || is_known && held == Some(Holds::Old) => {
                    step.row.notes.push(Note::Waiting);
                    return self.check_listed(listed, seen);
                }
                Program::Bootloader => (Reason::InBootloader, Cause::NoApplicationName(device)),
                Program::Mute => (Reason::Nameless, Cause::NoAnswer),
                Program::NmtStopped => (Reason::NmtStopped, Cause::NmtStopped),
                // The record has seen its image give this name.
                Program::Application if entry.is_some() => return self.check_listed(listed, seen),
                Program::Application => (
                    if seen.name.is_none() { Reason::Nameless } else { Reason::OtherDevice },
                    Cause::WrongDevice { wanted: device, found: seen.name.clone() },
                ),
            };
            let is_expected =
                self.facts.options.nodes.contains(&seen.node) || held == Some(Holds::Old);
            step.row.fate = Fate::LeftOut(reason);
            let fails = listed.is_some() || is_expected && reason != Reason::OtherDevice;
            return if fails { Err(cause) } else { Ok(()) };
        }
        self.check_listed(listed, seen)
    }

    /// A module that gives no serial number now is checked once its bootloader is held.
    fn check_listed(&self, listed: Option<&Listed>, seen: &Seen) -> Result<(), Cause> {
        match (self.wanted.target, listed) {
            (Target::Site(listing), Some(listed)) if seen.serial.is_some() => {
                let may_be_any = seen.runs() && listed.module.serial.is_none();
                let verdict = identity::check_listed(&listed.module, seen.serial, &listing.serials);
                if may_be_any { Ok(()) } else { verdict }
            }
            _ => Ok(()),
        }
    }

    /// Whether the module runs the image, and has nothing more to go through.
    fn holds(
        &self,
        seen: &Seen,
        entry: Option<&Entry>,
        index: usize,
        notes: &mut Vec<Note>,
    ) -> bool {
        let release: &Release = &self.facts.journal.releases()[index];
        if !seen.runs() || seen.shares_node_id {
            return false;
        }
        let recorded = entry.filter(|entry| entry.holds == Holds::New && entry.release == index);
        if release.is_in(seen.crc) != Some(true) {
            return release.is_in(seen.crc).is_none() && recorded.is_some();
        }
        if recorded.is_some_and(Entry::may_be_erased) {
            return true;
        }
        if release.content.has_data {
            notes.push(Note::DataBeyondCrc);
            return false;
        }
        let old_has_same_crc = entry
            .is_some_and(|entry| entry.may_be_erased() && entry.before.crc == seen.crc_value());
        // A killed run may have started it without a trial, which matters until one module has passed.
        let owes_trial = entry.is_some_and(|entry| {
            let was_killed = entry.result == Status::Begun && entry.failed_trial.is_none();
            entry.is_unfinished()
                && !(was_killed && release.proven && seen.is_named(&release.device))
        });
        !(self.wanted.reflash || old_has_same_crc || owes_trial)
    }

    fn give_task(
        &self,
        step: &mut Step,
        index: Option<usize>,
        release: usize,
        unproven: Option<SiteModule>,
    ) {
        let journal = self.facts.journal;
        let (entry, image) = (index.map(|it| &journal.modules()[it]), &journal.releases()[release]);
        let backup = entry.map_or(Ok(()), |entry| self.facts.check_backup(entry));
        let is_whole = entry.and_then(|it| it.flash.first()).is_some_and(|copy| copy.whole);
        let seen = step.seen.as_ref();
        let task = Task::of_update(entry, (release, image), seen, is_whole && backup.is_ok());
        if let (Kind::Resumed, Some(entry), true) = (task.kind, entry, step.is_planned()) {
            step.row.before = entry.last_before().clone();
        }
        // A module that still runs its old application gives a new copy.
        let backup = backup.err().filter(|_| step.is_planned() && !task.needs.flash_copy);
        let crc = Some(&image.content.crcs).filter(|crcs| crcs.windows(2).all(|it| it[0] == it[1]));
        step.row.target =
            Some(Firmware { crc: crc.and_then(|it| it.first().copied()), ..Firmware::default() });
        step.task = Some(Task { entry: index, unproven, ..task });
        backup.into_iter().for_each(|cause| step.refuse(cause, entry));
    }
}

/// Fills in what the site file says, where the module itself does not.
fn describe(step: &mut Step, listed: Option<&Listed>) {
    let Some(Listed { module, .. }) = listed else { return };
    step.row.label = module.label.clone();
    if !step.seen.as_ref().is_some_and(Seen::runs) {
        step.row.name.get_or_insert_with(|| module.device.clone());
    }
    if step.seen.is_none() {
        step.row.serial = step.row.serial.take().or(module.serial.clone());
    }
}
