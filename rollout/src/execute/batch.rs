//! One batch: the site's hooks, and between them the updates, on all buses at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use elmbflash_flasher::{Action, Cause, Error, Flasher, Options};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::checks::Group;
use super::{Context, Direction, Job, Recorder, Setup, is_live};
use crate::plan::{Kind, Step};
use crate::record::{Change, Status};
use crate::scan::Seen;
use crate::{Batch, BatchModule, Ending, Fate, Notice};

impl Job<'_> {
    /// Gives the job's ending if no further batch may begin.
    pub(super) fn run_batch(&mut self, steps: &[usize], are_first: bool) -> Option<Ending> {
        if self.setup.site.is_cancelled() {
            return Some(Ending::Cancelled);
        }
        self.between_hooks(steps, |job| {
            if job.setup.site.prepares_batches() {
                job.rehearse(steps);
                if job.has_failed_by(steps, is_live) {
                    return;
                }
            }
            let mut steps = steps.to_vec();
            steps.retain(|&step| job.plan.steps[step].is_planned());
            job.update(&steps, are_first);
        });
        let is_unsaved = |cause: &Cause| matches!(cause, Cause::NotSaved(_));
        match () {
            () if self.has_failed_by(steps, |cause| *cause == Cause::Cancelled) => {
                Some(Ending::Cancelled)
            }
            () if self.has_failed_by(steps, is_live) => Some(Ending::FoundLive),
            () if !self.hook_errors.is_empty() => Some(Ending::HookFailed),
            // Every later batch would be ramped down for nothing.
            () if self.unrecorded.is_some() && self.has_failed_by(steps, is_unsaved) => {
                let cause = Cause::NotSaved(self.unrecorded.as_ref()?.to_string());
                self.planned().into_iter().for_each(|step| self.refuse(step, cause.clone()));
                Some(Ending::Done)
            }
            () => None,
        }
    }

    /// Does `work` unless the hook before it fails, and calls the hook after it whatever happens.
    pub(super) fn between_hooks(&mut self, steps: &[usize], work: impl FnOnce(&mut Self)) {
        let Setup { site, record, .. } = *self.setup;
        self.batches += 1;
        match site.before_batch(&self.describe(steps, false)) {
            Ok(()) => work(self),
            Err(error) => self.hook_errors.push(error),
        }
        self.unrecorded = record.save().err();
        if record.is_small() {
            // A failure is told at the end, when the report is written again.
            let _ = record.write_report();
        }
        self.hook_errors.extend(site.after_batch(&self.describe(steps, true)).err());
    }

    fn describe(&self, steps: &[usize], is_over: bool) -> Batch {
        let module = |Step { row, bus, .. }: &Step| BatchModule {
            bus: row.bus.clone(),
            port: bus.map_or(&*row.bus, |bus| self.setup.buses[bus].port()).into(),
            node: row.node,
            name: row.name.clone(),
            serial: row.serial.clone(),
            label: row.label.clone(),
            ok: (is_over && row.fate != Fate::Planned).then_some(row.fate == Fate::Done),
        };
        Batch {
            command: if self.setup.direction == Direction::Out { "rollout" } else { "rollback" },
            number: self.batches,
            modules: steps.iter().map(|&step| module(&self.plan.steps[step])).collect(),
        }
    }

    fn update(&mut self, steps: &[usize], are_first: bool) {
        let to_catch = self.modules_to_catch(steps);
        if let Err(error) = self.note_begun(steps) {
            return steps
                .iter()
                .for_each(|&it| self.refuse(it, Cause::NotSaved(error.to_string())));
        }
        self.catch(&to_catch);
        let present = steps.iter().copied().filter(|&step| self.plan.steps[step].is_planned());
        let groups = self.groups(present, self.setup.direction);
        for (step, result) in self.flash(&groups, self.setup.direction, are_first) {
            match result {
                Ok(action) => {
                    self.plan.steps[step].row.fate = Fate::Done;
                    self.unwritten.extend((action == Action::AlreadyHeld).then_some(step));
                }
                Err(error) => self.refuse(step, error),
            }
        }
        self.check_batch(steps, are_first);
    }

    /// This is on the disk before any of them is stopped, so that a later run knows whose they are.
    pub(super) fn note_begun(&self, steps: &[usize]) -> Result<(), crate::Error> {
        let record = self.setup.record;
        let mut journal = record.journal();
        for &index in steps {
            let (Step { row, seen, .. }, task) = (&self.plan.steps[index], self.task(index));
            let running = seen.as_ref().filter(|seen| seen.runs() && task.kind != Kind::Resumed);
            let (release, running) = (task.release, running.map(Seen::firmware));
            journal.change(self.entry(index), Change::Located(row.bus.clone(), row.node));
            journal.change(self.entry(index), Change::Begun { release, running });
        }
        drop(journal);
        record.save().inspect_err(|error| {
            for &step in steps {
                let (held, error) =
                    (self.task(step).held, Cause::NotSaved(error.to_string()).into());
                record.journal().change(self.entry(step), Change::Failed { held, error });
            }
        })
    }

    /// Those that are silent, and those that an earlier run could not finish, by bus.
    fn modules_to_catch(&self, steps: &[usize]) -> BTreeMap<usize, Vec<usize>> {
        let (journal, mut by_bus) = (self.setup.record.journal(), BTreeMap::<_, Vec<_>>::new());
        for &index in steps.iter().filter(|_| self.setup.recover.is_some()) {
            let (step, entry) = (&self.plan.steps[index], &journal.modules()[self.entry(index)]);
            let is_doubtful = entry.is_unfinished() || entry.result == Status::Failed;
            if let Some(bus) = step.bus.filter(|_| step.is_silent() || is_doubtful) {
                by_bus.entry(bus).or_default().push(index);
            }
        }
        by_bus
    }

    /// Asks for one power cycle, and holds these modules' bootloaders as they appear.
    fn catch(&mut self, by_bus: &BTreeMap<usize, Vec<usize>>) {
        let Some(wait) = self.setup.recover else { return };
        let caught = self.threads.on_each(by_bus.iter().map(|(&bus, steps)| {
            let nodes: Vec<_> = steps.iter().map(|&step| self.plan.steps[step].row.node).collect();
            (bus, move |flasher: &mut Flasher| Ok(flasher.catch(&nodes, wait)))
        }));
        for (steps, caught) in by_bus.values().zip(caught) {
            for &step in steps {
                let error = match &caught {
                    Ok(modules) => modules[&self.plan.steps[step].row.node].as_ref().err(),
                    Err(error) => Some(error),
                };
                // One that answers may still hand control over by itself.
                let is_lost = |error: &&Error| {
                    self.plan.steps[step].is_silent() || error.cause != Cause::NoneAppeared
                };
                if let Some(error) = error.filter(is_lost).cloned() {
                    let change =
                        Change::Failed { held: self.task(step).held, error: error.clone() };
                    self.setup.record.journal().change(self.entry(step), change);
                    self.refuse(step, error);
                }
            }
        }
    }

    /// Gives each group its image, and each step its result. The journal is saved from this thread
    /// meanwhile, so that no bus waits for the disk while a trial runs.
    pub(super) fn flash(
        &self,
        groups: &[Group],
        direction: Direction,
        are_first: bool,
    ) -> Vec<(usize, Result<Action, Error>)> {
        let setup = self.setup;
        let mut options = setup.update;
        options.first = are_first;
        options.trial = direction == Direction::Out;
        // What a module has run before needs no second opinion.
        options.force |= direction == Direction::Back;
        if !are_first {
            options.soak = std::time::Duration::ZERO;
        }
        let work = groups.iter().map(|group| {
            let task = |&step: &usize| (self.plan.steps[step].row.node, self.task(step).clone());
            let tasks: Vec<_> = group.steps.iter().map(task).collect();
            let from = self.common_old_application(group).filter(|_| direction == Direction::Out);
            let (bus, nodes, image) = (group.bus, group.nodes.clone(), group.image.clone());
            (bus, move |flasher: &mut Flasher| {
                let mut options: Options = options;
                options.from = from.as_deref();
                let name = &setup.buses[bus].name;
                let context = Context {
                    record: setup.record,
                    direction,
                    options: &options,
                    tested: image.as_deref().filter(|_| setup.tests),
                    bitrate: flasher.bitrate(),
                    failure_bars_image: are_first || setup.is_staged(),
                    listed_serials: setup.listed_serials,
                    notify: &|node, notice: &Notice| setup.site.notify(name, node, notice),
                    is_cancelled: &|| setup.site.is_cancelled(),
                };
                flasher.require_idle(!setup.options.allow_live);
                let recorder = Recorder::new(context, tasks);
                Ok(flash_group(flasher, &recorder, &nodes, image.as_deref(), &options))
            })
        });
        // The save after the batch tells of a failure.
        let results = self.threads.on_each_while(work, || drop(setup.record.save()));
        let of_group = |(group, results): (&Group, Result<Vec<_>, Error>)| {
            let results = results.unwrap_or_else(|error| vec![Err(error); group.steps.len()]);
            group.steps.clone().into_iter().zip(results)
        };
        groups.iter().zip(results).flat_map(of_group).collect()
    }

    /// A backup with the CRC that all these modules give. Only what differs from it is sent.
    fn common_old_application(&self, group: &Group) -> Option<Arc<Image>> {
        let crc = |&step: &usize| self.plan.steps[step].seen.as_ref().and_then(Seen::crc_value);
        let first = crc(group.steps.first()?)?;
        let is_common = group.steps.iter().all(|step| crc(step) == Some(first));
        is_common.then(|| self.setup.record.application_with_crc(first))?
    }
}

impl Setup<'_> {
    /// Whether modules may be left for a later batch or run, which a failed trial must protect.
    pub(super) fn is_staged(&self) -> bool {
        self.options.batch.is_some() || self.options.limit.is_some()
    }
}

/// One result for each of `nodes`, which are in order.
fn flash_group(
    flasher: &mut Flasher,
    recorder: &Recorder<'_>,
    nodes: &[NodeId],
    image: Option<&Image>,
    options: &Options,
) -> Vec<Result<Action, Error>> {
    let noted = |node, result: Result<(), Error>| {
        recorder.note(node, result.as_ref().map(|()| None));
        result.map(|()| Action::AlreadyHeld)
    };
    match image.map(|image| flasher.flash_keeping(nodes, image, options, recorder)) {
        Some(Ok(outcomes)) => outcomes.into_iter().map(|it| Ok(it.result?.action)).collect(),
        Some(Err(error)) => nodes.iter().map(|&node| noted(node, Err(error.clone()))).collect(),
        None => nodes.iter().map(|&node| noted(node, flasher.start(node).map(drop))).collect(),
    }
}
