//! After a batch, and again at the job's end: what does each module say of itself now? One that got
//! the image and no longer answers is taken back.

use std::collections::BTreeMap;

use elmbflash_flasher::{Cause, Error, Flasher, Flaw, ModuleState};
use elmbflash_protocol::NodeId;

use super::recorder::bar_image;
use super::{Direction, Job};
use crate::plan::Needs;
use crate::record::{Change, Holds};
use crate::scan::{POWER_UP_TIME, Program, Scan, Seen};
use crate::{Fate, Note, identity};

impl Job<'_> {
    pub(super) fn check_batch(&mut self, steps: &[usize], are_first: bool) {
        let fallen = self.ask_again(steps);
        self.take_back(&fallen, are_first);
        let is_done = |step: &usize| self.plan.steps[*step].row.fate == Fate::Done;
        let last =
            std::mem::replace(&mut self.done.1, steps.iter().copied().filter(is_done).collect());
        self.done.0.extend(last);
    }

    /// The site has put these modules back in service, so those that fail make a batch of their own.
    pub(super) fn check_earlier_batches(&mut self) {
        if self.setup.direction == Direction::Back {
            return;
        }
        let mut earlier = std::mem::take(&mut self.done.0);
        earlier.sort_unstable();
        let fallen = self.ask_again(&earlier);
        if fallen.is_empty() {
            return;
        }
        let steps: Vec<_> = fallen.iter().map(|&(step, _)| step).collect();
        self.between_hooks(&steps, |job| job.take_back(&fallen, false));
        for (step, flaw) in fallen {
            if self.plan.steps[step].row.fate == Fate::Done {
                let hook = self.hook_errors.first().cloned().unwrap_or_default();
                let obstacle = Cause::UnfitImage {
                    reason: hook,
                    help: "`elmbflash rollback` takes it back".into(),
                };
                self.fail_late(step, flaw, Some(obstacle), false);
            }
        }
    }

    /// Notes what the applications that should be running say. Gives the updated modules that have
    /// none running. If a bus cannot be scanned, its results stand as they are.
    fn ask_again(&mut self, steps: &[usize]) -> Vec<(usize, Flaw)> {
        let record = self.setup.record;
        let mut places: BTreeMap<usize, BTreeMap<NodeId, usize>> = BTreeMap::new();
        for &step in steps {
            let (journal, bus) = (record.journal(), self.plan.steps[step].bus);
            let entry = &journal.modules()[self.entry(step)];
            if let Some(bus) = bus.filter(|_| !entry.is_unfinished()) {
                places.entry(bus).or_default().insert(entry.node, step);
            }
        }
        let must_run = |&step: &usize| {
            self.setup.direction == Direction::Out && self.plan.steps[step].row.fate == Fate::Done
        };
        let scans = self.threads.on_each(places.iter().map(|(&bus, places)| {
            let nodes: Vec<_> = places.iter().map(|(&node, step)| (node, must_run(step))).collect();
            (bus, move |flasher: &mut Flasher| scan_twice(flasher, &nodes))
        }));
        let mut fallen = Vec::new();
        for (places, scan) in places.values().zip(scans) {
            let Ok(modules) = scan else { continue };
            for (node, &step) in places {
                match modules.get(node) {
                    Some(seen) if seen.runs() => self.note_answer(step, seen),
                    Some(Seen { program: Program::NmtStopped, .. }) => {}
                    // An application that lacks the usual objects may pass for a foreign bootloader.
                    Some(seen)
                        if seen.name.is_some() && seen.name == self.plan.steps[step].row.name =>
                    {
                        self.note_answer(
                            step,
                            &Seen { program: Program::Application, ..seen.clone() },
                        );
                    }
                    _ if !must_run(&step) => {}
                    Some(Seen { program: Program::Bootloader, .. }) => {
                        fallen.push((step, Flaw::Reset(None)))
                    }
                    _ => fallen.push((step, Flaw::Silent)),
                }
            }
        }
        steps.iter().for_each(|&step| self.update_row(step));
        fallen
    }

    /// What answers after a refusal may be the stranger that was refused.
    fn note_answer(&self, step: usize, seen: &Seen) {
        let mut journal = self.setup.record.journal();
        let entry = &journal.modules()[self.entry(step)];
        let is_own = self.plan.steps[step].row.fate == Fate::Done
            || identity::check(entry, journal.release_of(entry), seen, false).is_ok();
        if is_own {
            journal.change(self.entry(step), seen.answer());
        }
    }

    fn update_row(&mut self, step: usize) {
        let journal = self.setup.record.journal();
        let entry = &journal.modules()[self.entry(step)];
        let row = &mut self.plan.steps[step].row;
        row.after = entry.after.clone();
        row.serial = row.serial.take().or(entry.any_serial().cloned());
        if self.setup.direction == Direction::Back && row.fate == Fate::Done {
            row.notes.extend(entry.eeprom_changes.clone().map(Note::EepromChanged));
        }
    }

    fn take_back(&mut self, fallen: &[(usize, Flaw)], are_first: bool) {
        if fallen.is_empty() {
            return;
        }
        let flaws: BTreeMap<usize, Flaw> = fallen.iter().cloned().collect();
        let steps: Vec<_> = flaws.keys().copied().collect();
        for &step in &steps {
            self.plan.steps[step].seen = None;
            let task = self.plan.steps[step].task.as_mut().expect("it has been updated");
            (task.held, task.needs) = (Holds::Unknown, Needs::default());
        }
        let saved = self.note_begun(&steps).map_err(|error| Cause::NotSaved(error.to_string()));
        let (groups, lost): (Vec<_>, Vec<_>) = (self
            .groups(steps.iter().copied(), Direction::Back))
        .into_iter()
        .partition(|group| group.image.is_some() && saved.is_ok());
        for step in lost.into_iter().flat_map(|group| group.steps) {
            let obstacle = saved.clone().err().unwrap_or(Cause::NoWayBack);
            self.fail_late(step, flaws[&step].clone(), Some(obstacle), are_first);
        }
        for (step, result) in self.flash(&groups, Direction::Back, false) {
            let obstacle = result.err().map(|error| match error.cause {
                Cause::NoAnswer | Cause::CannotEnter | Cause::WrongDevice { found: None, .. } => {
                    Cause::OutOfReach
                }
                cause => cause,
            });
            self.fail_late(step, flaws[&step].clone(), obstacle, are_first);
        }
        self.ask_again(&steps);
    }

    /// Fails a module that had passed its trial. It has been taken back, unless there is an `obstacle`.
    fn fail_late(&mut self, step: usize, flaw: Flaw, obstacle: Option<Cause>, is_first: bool) {
        let state = if obstacle.is_some() { ModuleState::Written } else { ModuleState::RolledBack };
        let mut error = Error::from(Cause::TrialFailed { flaw, obstacle: obstacle.map(Box::new) });
        error.state = Some(state);
        let mut journal = self.setup.record.journal();
        if is_first || self.setup.is_staged() {
            bar_image(&mut journal, self.entry(step), &error.cause, None);
        }
        journal.change(
            self.entry(step),
            Change::Failed { held: Holds::Unknown, error: error.clone() },
        );
        drop(journal);
        self.refuse(step, error);
        self.update_row(step);
    }
}

/// Scans `nodes`, each with whether it must run. Those that must and do not get the time of a
/// power-up and a second scan, since a lost frame or a power cut is not the image's fault.
fn scan_twice(
    flasher: &mut Flasher,
    nodes: &[(NodeId, bool)],
) -> Result<BTreeMap<NodeId, Seen>, Error> {
    let all: Vec<_> = nodes.iter().map(|&(node, _)| node).collect();
    let mut found = Scan::of_nodes(flasher, &all)?.modules;
    let is_down = |node: &NodeId| {
        found.get(node).is_none_or(|it| matches!(it.program, Program::Bootloader | Program::Mute))
    };
    let down: Vec<_> = nodes.iter().filter(|it| it.1).map(|it| it.0).filter(is_down).collect();
    if !down.is_empty() {
        flasher.listen(POWER_UP_TIME)?;
        found.retain(|node, _| !down.contains(node));
        found.extend(Scan::of_nodes(flasher, &down)?.modules);
    }
    Ok(found)
}
