//! All that is found out without stopping a module: the scans, the flash checks, the voltages and
//! the time.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use elmbflash_flasher::{Cause, Error, Estimate, FlashCheck, Flasher, Options};
use elmbflash_images::{Image, same_device};
use elmbflash_protocol::NodeId;

use super::{Direction, Job, Setup, is_live};
use crate::buses::BusThreads;
use crate::plan::{Facts, Kind, Plan, Step};
use crate::scan::{Flash, Scan};
use crate::{Ending, Fate, Note, Phase, Reason};

const MINIHV: &str = "MiHV";

/// Modules of one bus that get one image together.
pub(super) struct Group {
    pub bus: usize,
    /// `None` for modules that only have to be started.
    pub image: Option<Arc<Image>>,
    pub steps: Vec<usize>,
    pub nodes: Vec<NodeId>,
}

/// Scans the buses, and plans. The modules that seem to need nothing are then asked to check their
/// flash, and the plan is made again with their answers.
pub(crate) fn scan_and_plan<'env>(
    setup: &'env Setup<'env>,
    threads: &BusThreads<'env>,
    make_plan: impl Fn(Facts) -> Plan,
) -> Plan {
    let Setup { site, record, buses, options, .. } = *setup;
    site.begin(Phase::Survey);
    let journal = record.journal();
    // An unfinished module in its window may be about to start an image that hangs.
    let may_wait = journal.modules().iter().all(|entry| {
        !entry.is_unfinished() || journal.release_of(entry).proven && entry.failed_trial.is_none()
    });
    let scan = |bus| (bus, move |flasher: &mut Flasher| Scan::take(flasher, options, may_wait));
    let scans = threads.on_each((0..buses.len()).map(scan));
    let mut scans: Vec<_> = scans.into_iter().map(|it| it.unwrap_or_else(Scan::failed)).collect();
    let (journal, damage) = (&*journal, &record.damage());
    let plan = make_plan(Facts { journal, buses, scans: &scans, damage, options });

    let mut places: BTreeMap<usize, (Vec<NodeId>, Vec<NodeId>)> = BTreeMap::new();
    for step in &plan.steps {
        let (Some(bus), Some(task)) = (step.bus, &step.task) else { continue };
        let (supplies, holders) = places.entry(bus).or_default();
        // A release may have given a supply another name.
        if same_device(&journal.releases()[task.release].device, MINIHV) {
            supplies.push(step.row.node);
        }
        holders.extend((step.row.fate == Fate::Holds).then_some(step.row.node));
    }
    let checks = threads.on_each(places.clone().into_iter().map(|(bus, (supplies, holders))| {
        (bus, move |flasher: &mut Flasher| {
            supplies.into_iter().for_each(|node| flasher.remember_supply(node));
            flasher.require_idle(true);
            Ok(if holders.is_empty() { BTreeMap::new() } else { flasher.check_flash(&holders) })
        })
    }));
    for (&bus, checks) in places.keys().zip(checks) {
        for (node, check) in checks.into_iter().flatten() {
            let Some(seen) = scans[bus].modules.get_mut(&node) else { continue };
            seen.flash = match check {
                Ok(FlashCheck::Corrupt) => Flash::Corrupt,
                Ok(FlashCheck::Live(_)) => Flash::Live,
                Ok(_) => Flash::NoFaultKnown,
                Err(error) => Flash::Unanswered(error),
            };
        }
    }
    make_plan(Facts { journal, buses, scans: &scans, damage, options })
}

impl Job<'_> {
    /// Makes every check that stops no module, applies the limit, and works out the time. Gives the
    /// job's ending if it may not go on.
    pub(super) fn check_plan(&mut self) -> Option<Ending> {
        let mut steps = self.planned();
        self.rehearse(&steps);
        steps.retain(|&step| {
            self.plan.steps[step].is_planned() || self.has_failed_by(&[step], is_live)
        });
        if let Some(size) = self.setup.options.batch {
            self.batch_size = size.of(steps.len());
        }
        self.apply_limit(&mut steps);
        for &step in steps.iter().filter(|_| self.setup.site.prepares_batches()) {
            let row = &mut self.plan.steps[step].row;
            if row.fate != Fate::Planned {
                row.fate = Fate::Planned;
                row.notes.push(Note::LiveForNow);
            }
        }
        self.estimate = self.estimate_time();
        if self.is_cancelled() {
            return Some(Ending::Cancelled);
        }
        self.has_failed_by(&steps, is_live).then_some(Ending::Live)
    }

    /// Unfinished modules come first. Those that have failed before come last, so that they do not use
    /// up each day's limit.
    fn apply_limit(&mut self, steps: &mut Vec<usize>) {
        let Some(limit) = self.setup.options.limit else { return };
        steps.sort_by_key(|&step| (self.task(step).kind == Kind::Retry, self.task(step).kind));
        for step in steps.split_off(limit.get().min(steps.len())) {
            self.plan.steps[step].row.fate = Fate::LeftOut(Reason::Limit);
        }
    }

    /// Fails those of `steps` that a dry run refuses.
    pub(super) fn rehearse(&mut self, steps: &[usize]) {
        let answering = steps.iter().copied().filter(|&step| self.plan.steps[step].seen.is_some());
        let mut groups = self.groups(answering, self.setup.direction);
        groups.retain(|group| group.image.is_some());
        let setup = self.setup;
        let results = self.threads.on_each(groups.iter().map(|group| {
            let (nodes, image) = (group.nodes.clone(), group.image.clone().expect("an image"));
            (group.bus, move |flasher: &mut Flasher| {
                let mut options = setup.update;
                options.dry_run = true;
                flasher.require_idle(!setup.options.allow_live);
                flasher.flash(&nodes, &image, &options)
            })
        }));
        for (group, outcomes) in groups.iter().zip(results) {
            for (position, &step) in group.steps.iter().enumerate() {
                let error: Option<&Error> = match &outcomes {
                    Ok(outcomes) => outcomes[position].result.as_ref().err(),
                    Err(error) => Some(error),
                };
                // A module that has hung since its scan is still to be caught.
                let is_to_be_caught =
                    |error: &&Error| setup.recover.is_some() && error.cause == Cause::NoAnswer;
                if let Some(error) = error.filter(|error| !is_to_be_caught(error)) {
                    self.refuse(step, error.clone());
                }
            }
        }
    }

    /// The buses work at once, but batches one after another.
    fn estimate_time(&self) -> Option<Estimate> {
        let (setup, planned) = (self.setup, self.planned());
        let journal = setup.record.journal();
        let needs_first = |&step: &usize| {
            let task = self.task(step);
            !journal.releases()[task.release].proven && task.kind != Kind::Repair
        };
        let soak = if planned.iter().any(needs_first) { setup.update.soak } else { Duration::ZERO };
        drop(journal);
        let mut total: Option<Estimate> = None;
        for batch in planned.chunks(self.batch_size) {
            let mut groups = self.groups(batch.iter().copied(), setup.direction);
            groups.retain(|group| group.image.is_some());
            let mut options: Options = setup.update;
            options.soak = if total.is_none() { soak } else { Duration::ZERO };
            let estimates = self.threads.on_each(groups.iter().map(|group| {
                let (modules, image) = (group.nodes.len(), group.image.clone().expect("an image"));
                (group.bus, move |flasher: &mut Flasher| {
                    flasher.estimate(modules, &image, &options)
                })
            }));
            let mut by_bus: BTreeMap<usize, Estimate> = BTreeMap::new();
            for (group, estimate) in groups.iter().zip(estimates) {
                *by_bus.entry(group.bus).or_default() += estimate.unwrap_or_default();
            }
            if let Some(longest) = by_bus.into_values().max_by_key(|estimate| estimate.ours) {
                *total.get_or_insert_default() += longest;
            }
        }
        total
    }

    /// Each group's nodes are in order, and no node-ID is in a group twice.
    pub(super) fn groups(
        &self,
        steps: impl Iterator<Item = usize>,
        direction: Direction,
    ) -> Vec<Group> {
        let journal = self.setup.record.journal();
        let (mut groups, mut positions) = (Vec::<Group>::new(), BTreeMap::new());
        let mut taken = HashSet::new();
        for index in steps {
            let (Step { bus, row, .. }, task) = (&self.plan.steps[index], self.task(index));
            let bus = bus.expect("a planned module is on one of the job's buses");
            let image = match direction {
                Direction::Out => self.setup.images.get(&task.release).cloned(),
                Direction::Back => task.entry.and_then(|entry| {
                    self.setup.record.old_application(&journal.modules()[entry]).ok()?
                }),
            };
            // Two entries at one silent node-ID each get their turn.
            let turn = (!taken.insert((bus, row.node))).then_some(index);
            let key = (bus, image.as_ref().map(Arc::as_ptr), turn);
            let position = *positions.entry(key).or_insert_with(|| {
                groups.push(Group { bus, image, steps: Vec::new(), nodes: Vec::new() });
                groups.len() - 1
            });
            groups[position].steps.push(index);
            groups[position].nodes.push(row.node);
        }
        groups
    }
}
