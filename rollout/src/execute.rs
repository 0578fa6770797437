//! Carrying a plan out: each image's first module, then the rest in batches.

mod batch;
mod checks;
mod ending;
mod entering;
mod html;
mod recorder;
mod test;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use elmbflash_flasher::{Cause, Error, Estimate, ModuleState, Options};
use elmbflash_images::Image;

use crate::buses::BusThreads;
use crate::plan::{Kind, Plan, Step, Task};
use crate::record::{Bus, Event, Record};
use crate::{Ending, JobOptions, Phase, Site, Summary};
pub(crate) use checks::scan_and_plan;
pub(crate) use recorder::{Context, Direction, Recorder};

/// All that stays the same during a job.
pub(crate) struct Setup<'a> {
    pub site: &'a dyn Site,
    pub record: &'a Record,
    pub buses: &'a [Bus],
    pub options: &'a JobOptions,
    pub direction: Direction,
    /// A rollout's images, by their position in the journal.
    pub images: BTreeMap<usize, Arc<Image>>,
    /// For the flasher. `soak` counts only for a first module.
    pub update: Options<'static>,
    /// A first module's image is tested on an emulated copy.
    pub tests: bool,
    /// An unfinished first module that does not answer lets the next go first.
    pub retry: bool,
    /// How long a rollback waits for a power cycle, if it is to ask for one.
    pub recover: Option<Duration>,
    /// Every serial number in the site file.
    pub listed_serials: &'a HashSet<String>,
}

pub(crate) struct Job<'env> {
    setup: &'env Setup<'env>,
    threads: BusThreads<'env>,
    plan: Plan,
    estimate: Option<Estimate>,
    batch_size: usize,
    batches: usize,
    /// The steps that were done in earlier batches, and in the last one.
    done: (Vec<usize>, Vec<usize>),
    /// The steps whose flash turned out to hold the image already.
    unwritten: HashSet<usize>,
    hook_errors: Vec<String>,
    unrecorded: Option<crate::Error>,
}

impl<'env> Job<'env> {
    /// Checks `plan`, has it approved, and carries it out. `Err` means that no module was touched.
    pub fn run(
        setup: &'env Setup<'env>,
        threads: BusThreads<'env>,
        plan: Plan,
    ) -> Result<Summary, crate::Error> {
        let (estimate, batches, done, unwritten, hook_errors, unrecorded) = Default::default();
        let batch_size = usize::MAX;
        let mut job = Self {
            setup,
            threads,
            plan,
            estimate,
            batch_size,
            batches,
            done,
            unwritten,
            hook_errors,
            unrecorded,
        };
        if let Some(ending) = job.check_plan() {
            return Ok(job.summary(ending));
        }
        let plan = job.summary(Ending::Planned);
        if setup.options.dry_run || !job.planned().is_empty() && !setup.site.approve(&plan) {
            return Ok(plan);
        }
        let is_recorded = job.enter_plan()?;
        let ending = job.go();
        job.check_earlier_batches();
        let ending = if job.is_cancelled() { Ending::Cancelled } else { ending };
        if is_recorded {
            job.close_record(ending);
        }
        Ok(job.summary(ending))
    }

    fn go(&mut self) -> Ending {
        // The images whose first module has passed, or has failed, in this run.
        let mut verdicts: BTreeMap<usize, bool> = BTreeMap::new();
        loop {
            let firsts = self.choose_firsts(&verdicts);
            if firsts.is_empty() {
                break;
            }
            for Step { row, .. } in firsts.iter().map(|&first| &self.plan.steps[first]) {
                self.setup.site.begin(Phase::First(&row.bus, row.node));
            }
            if let Some(ending) = self.run_batch(&firsts, true) {
                return ending;
            }
            for first in firsts {
                verdicts.extend(self.judge_first(first).map(|it| (self.task(first).release, it)));
            }
            if self.setup.options.batch.is_some() && verdicts.values().any(|passed| !passed) {
                return Ending::FirstFailed;
            }
        }
        let mut rest = self.planned();
        rest.retain(|&step| verdicts.get(&self.task(step).release) != Some(&false));
        for batch in rest.chunks(self.batch_size) {
            self.setup.site.begin(Phase::Rest(batch.len()));
            if let Some(ending) = self.run_batch(batch, false) {
                return ending;
            }
            let has_failed_trial = |cause: &Cause| matches!(cause, Cause::TrialFailed { .. });
            if self.setup.options.batch.is_some() && self.has_failed_by(batch, has_failed_trial) {
                return Ending::TrialFailed;
            }
        }
        if verdicts.values().all(|&passed| passed) { Ending::Done } else { Ending::FirstFailed }
    }

    /// One module for each image that needs a first. They go together, on different buses if they can.
    fn choose_firsts(&self, verdicts: &BTreeMap<usize, bool>) -> Vec<usize> {
        let (journal, planned) = (self.setup.record.journal(), self.planned());
        let mut firsts: Vec<usize> = Vec::new();
        for &release in self.setup.images.keys() {
            if journal.releases()[release].proven || verdicts.contains_key(&release) {
                continue;
            }
            let bus = |step: usize| self.plan.steps[step].bus;
            let rank = |&step: &usize| {
                (self.task(step).kind, firsts.iter().any(|&it| bus(it) == bus(step)))
            };
            let candidates = planned.iter().copied().filter(|&it| self.task(it).release == release);
            firsts.extend(candidates.min_by_key(rank));
        }
        firsts.truncate(self.batch_size);
        firsts.sort_unstable();
        firsts
    }

    /// Whether the image has passed. `None` if the next module has to go first.
    fn judge_first(&self, first: usize) -> Option<bool> {
        let (step, task) = (&self.plan.steps[first], self.task(first));
        match step.failure() {
            Some(error) if is_own_fault(error, self.setup.retry && task.kind == Kind::Resumed) => {
                None
            }
            Some(_) => Some(false),
            // Its trial has compared the image with itself.
            None if self.unwritten.contains(&first) && task.kind != Kind::Resumed => None,
            // Only repairs are left in this run. A later run may have a module to compare.
            None if task.kind == Kind::Repair => Some(true),
            // Its old application turned out to be corrupt, and could not run as a control.
            None if !self.has_old_application(first) => None,
            None => {
                self.setup.record.journal().apply(Event::ImagePassed(task.release));
                Some(true)
            }
        }
    }

    fn has_old_application(&self, step: usize) -> bool {
        let journal = self.setup.record.journal();
        journal.modules()[self.entry(step)].flash.iter().any(|copy| copy.whole)
    }

    fn planned(&self) -> Vec<usize> {
        (0..self.plan.steps.len()).filter(|&index| self.plan.steps[index].is_planned()).collect()
    }

    fn task(&self, step: usize) -> &Task {
        self.plan.steps[step].task.as_ref().expect("a planned module has a task")
    }

    fn entry(&self, step: usize) -> usize {
        self.task(step).entry.expect("the plan has been entered")
    }

    /// Fails the step's module, and leaves it as it is.
    fn refuse(&mut self, step: usize, error: impl Into<Error>) {
        let journal = self.setup.record.journal();
        let entry = self.task(step).entry.map(|entry| &journal.modules()[entry]);
        self.plan.steps[step].refuse(error, entry);
    }

    fn has_failed_by(&self, steps: &[usize], is: impl Fn(&Cause) -> bool) -> bool {
        steps
            .iter()
            .filter_map(|&step| self.plan.steps[step].failure())
            .any(|error| is(&error.cause))
    }

    fn is_cancelled(&self) -> bool {
        let of_buses = self.plan.dead_buses.iter().map(|(_, error)| error);
        let mut errors = self.plan.steps.iter().filter_map(Step::failure).chain(of_buses);
        errors.any(|error| error.cause == Cause::Cancelled)
            || self.setup.site.is_cancelled() && !self.planned().is_empty()
    }

    fn summary(&self, ending: Ending) -> Summary {
        let Plan { steps, dead_buses, failed_images, warnings, .. } = &self.plan;
        Summary {
            rows: steps.iter().map(|step| step.row.clone()).collect(),
            dead_buses: dead_buses.clone(),
            estimate: self.estimate,
            ending,
            unrecorded: self.unrecorded.clone(),
            failed_images: failed_images.clone(),
            hook_errors: self.hook_errors.clone(),
            warnings: warnings.clone(),
        }
    }
}

/// Whether a first module's failure says nothing of the image, so that the next may go first. A module
/// that was erased may have been silenced by the image, unless the user says to `overlook` that.
pub(crate) fn is_own_fault(error: &Error, overlook: bool) -> bool {
    use Cause::*;
    use ModuleState::{HalfWritten, RolledBack, Written};
    let was_erased = matches!(error.state, Some(HalfWritten | Written | RolledBack));
    let is_out_of_reach = matches!(
        error.cause,
        NoAnswer | FellSilent(_) | Bus(_) | NoBootloader | CannotEnter | StopRefused(_)
    );
    let is_another = matches!(error.cause, SharedNodeId | OtherModule { .. } | WrongDevice { .. });
    (is_out_of_reach || is_another) && (!was_erased || overlook)
}

/// Whether a supply was left running because it has a voltage on.
fn is_live(cause: &Cause) -> bool {
    match cause {
        Cause::TrialFailed { obstacle: Some(obstacle), .. } => is_live(obstacle),
        cause => matches!(cause, Cause::Live(_)),
    }
}
