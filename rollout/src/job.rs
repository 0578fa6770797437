//! What a rollout and a rollback both do with their plan: check it, have it approved, carry it out.

use std::collections::BTreeMap;
use std::sync::Arc;

use elmbflash_flasher::{
    Cause, Control, Error, Estimate, Flasher, Module, ModuleState, Options, serial_text,
};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use crate::buses::BusThreads;
use crate::clerk::{Case, Clerk, Direction};
use crate::record::{Entry, Holds, Shared, Status};
use crate::survey::Survey;
use crate::{BusAddress, Care, Ending, Fate, Firmware, Row, Summary};

/// A row of the plan, with what it takes to carry it out.
pub(crate) struct Task {
    pub row: Row,
    /// `None` for a bus that is not this job's.
    pub bus: Option<usize>,
    /// `None` if it did not answer the survey.
    pub module: Option<Module>,
    pub case: Option<Case>,
    /// `None` for a module that only has to be started.
    pub image: Option<Arc<Image>>,
}

impl Task {
    pub fn of_module(buses: &[BusAddress], bus: usize, module: &Module, fate: Fate) -> Self {
        let mut task = Self::of_place(&buses[bus].name, Some(bus), module.node, fate);
        task.row.name = module.name.clone();
        task.row.serial = module.serial.map(serial_text);
        task.row.before = Firmware::of(module);
        Self { module: Some(module.clone()), ..task }
    }

    pub fn of_missing(buses: &[BusAddress], bus: Option<usize>, entry: &Entry, fate: Fate) -> Self {
        let name = bus.map_or(&entry.bus, |bus| &buses[bus].name);
        let mut task = Self::of_place(name, bus, entry.node, fate);
        task.row.serial = entry.any_serial().cloned();
        task
    }

    pub fn of_place(name: &str, bus: Option<usize>, node: NodeId, fate: Fate) -> Self {
        let (before, after) = Default::default();
        let row = Row { bus: name.into(), node, name: None, serial: None, before, after, fate };
        Self { row, bus, module: None, case: None, image: None }
    }

    pub fn is_planned(&self) -> bool {
        self.row.fate == Fate::Planned
    }

    pub fn failure(&self) -> Option<&Error> {
        if let Fate::Failed(error) = &self.row.fate { Some(error) } else { None }
    }
}

/// A failure that leaves the module at `node` as it is.
pub(crate) fn refusal(node: NodeId, error: impl Into<Error>) -> Fate {
    let mut error = error.into();
    error.node = Some(node);
    error.state = error.state.or(Some(ModuleState::Untouched));
    Fate::Failed(error)
}

pub(crate) struct Job<'env> {
    pub crew: BusThreads<'env>,
    pub record: &'env Shared,
    pub buses: &'env [BusAddress],
    pub care: &'env Care,
    pub direction: Direction,
    pub force: bool,
    pub tasks: Vec<Task>,
    pub dead_buses: Vec<(String, Error)>,
    pub estimate: Option<Estimate>,
    pub unrecorded: Option<crate::Error>,
}

/// Modules of one bus that get one image together.
struct Batch {
    bus: usize,
    image: Option<Arc<Image>>,
    tasks: Vec<usize>,
    nodes: Vec<NodeId>,
}

impl<'env> Job<'env> {
    pub fn new(
        crew: BusThreads<'env>,
        record: &'env Shared,
        buses: &'env [BusAddress],
        care: &'env Care,
        direction: Direction,
        survey: &Survey,
        mut tasks: Vec<Task>,
    ) -> Self {
        tasks.sort_by_key(|task| (task.bus.unwrap_or(usize::MAX), task.row.node));
        // A bootloader of NIKHEF's may answer nothing but its instructions.
        let is_idle = |&bus: &usize| !tasks.iter().any(|it| it.bus == Some(bus) && it.is_planned());
        let dead_buses = (0..buses.len())
            .filter(is_idle)
            .filter_map(|bus| Some((buses[bus].name.clone(), survey.verdict(bus)?)))
            .collect();
        Self {
            crew,
            record,
            buses,
            care,
            direction,
            // What a module has run before needs no second opinion.
            force: direction == Direction::Back,
            tasks,
            dead_buses,
            estimate: None,
            unrecorded: None,
        }
    }

    pub fn planned(&self) -> Vec<usize> {
        (0..self.tasks.len()).filter(|&index| self.tasks[index].is_planned()).collect()
    }

    pub fn summary(&self, ending: Ending) -> Summary {
        Summary {
            rows: self.tasks.iter().map(|task| task.row.clone()).collect(),
            dead_buses: self.dead_buses.clone(),
            estimate: self.estimate,
            ending,
            unrecorded: self.unrecorded.clone(),
        }
    }

    fn has_failed_by(&self, is: impl Fn(&Cause) -> bool) -> bool {
        let of_buses = self.dead_buses.iter().map(|(_, error)| error);
        self.tasks.iter().filter_map(Task::failure).chain(of_buses).any(|error| is(&error.cause))
    }

    pub fn is_cancelled(&self) -> bool {
        self.has_failed_by(|cause| *cause == Cause::Cancelled)
    }

    fn options(&self) -> Options<'static> {
        let mut options = Options::default();
        options.trial = self.direction == Direction::Out;
        options.force = self.force;
        options.parallel = self.care.parallel;
        options.stream_id = self.care.stream_id;
        options
    }

    fn batches(&self, tasks: impl IntoIterator<Item = usize>) -> Vec<Batch> {
        let mut batches: Vec<Batch> = Vec::new();
        for index in tasks {
            let Task { bus, image, row, .. } = &self.tasks[index];
            let bus = bus.expect("a planned module is on one of the job's buses");
            let identity = |image: &Option<Arc<Image>>| image.as_ref().map(Arc::as_ptr);
            let is_own = |it: &Batch| it.bus == bus && identity(&it.image) == identity(image);
            let at = batches.iter().position(is_own).unwrap_or_else(|| {
                batches.push(Batch { bus, image: image.clone(), tasks: vec![], nodes: vec![] });
                batches.len() - 1
            });
            batches[at].tasks.push(index);
            batches[at].nodes.push(row.node);
        }
        batches
    }

    /// Makes every check that stops no module, and works out the time. Gives the job's ending if
    /// it may not go on.
    pub fn rehearse(&mut self) -> Option<Ending> {
        let can_answer = |&index: &usize| {
            self.tasks[index].module.is_some() && self.tasks[index].image.is_some()
        };
        let batches = self.batches(self.planned().into_iter().filter(can_answer));
        let results = self.crew.on_each(batches.iter().map(|batch| {
            let (nodes, image) = (batch.nodes.clone(), batch.image.clone().expect("an image"));
            let (mut options, requires_idle) = (self.options(), !self.care.allow_live);
            (batch.bus, move |flasher: &mut Flasher| {
                flasher.require_idle(requires_idle);
                let estimate = flasher.estimate(nodes.len(), &image, &options)?;
                options.dry_run = true;
                Ok((flasher.flash(&nodes, &image, &options)?, estimate))
            })
        }));
        let mut times: BTreeMap<usize, Estimate> = BTreeMap::new();
        for (batch, result) in batches.iter().zip(results) {
            for &index in &batch.tasks {
                let row = &mut self.tasks[index].row;
                let error = match &result {
                    Ok((outcomes, _)) => {
                        let own = outcomes.iter().find(|outcome| outcome.node == row.node);
                        own.and_then(|outcome| outcome.result.as_ref().err())
                    }
                    Err(error) => Some(error),
                };
                error.into_iter().for_each(|error| row.fate = refusal(row.node, error.clone()));
            }
            if let Ok((_, estimate)) = result {
                times.entry(batch.bus).and_modify(|sum| *sum += estimate).or_insert(estimate);
            }
        }
        self.estimate = times.into_values().max_by_key(|estimate| estimate.ours);
        if self.is_cancelled() {
            return Some(Ending::Cancelled);
        }
        self.has_failed_by(|cause| matches!(cause, Cause::Live(_))).then_some(Ending::Live)
    }

    /// Stops these modules and gives each its image, all buses at once. `from` is what they
    /// probably hold.
    pub fn carry_out(&mut self, tasks: &[usize], from: Option<Arc<Image>>) {
        if let Err(error) = self.note_begun(tasks) {
            for &index in tasks {
                let row = &mut self.tasks[index].row;
                row.fate = refusal(row.node, Cause::NotSaved(error.to_string()));
            }
            return;
        }
        let batches = self.batches(tasks.iter().copied());
        let results = self.crew.on_each(batches.iter().map(|batch| {
            let case = |&index: &usize| {
                let Task { row, case, .. } = &self.tasks[index];
                (row.node, case.expect("a planned module has an entry"))
            };
            let clerk =
                Clerk::new(self.record, self.direction, batch.tasks.iter().map(case).collect());
            let (nodes, image, from) = (batch.nodes.clone(), batch.image.clone(), from.clone());
            let (options, requires_idle) = (self.options(), !self.care.allow_live);
            (batch.bus, move |flasher: &mut Flasher| {
                flasher.require_idle(requires_idle);
                let mut options: Options = options;
                options.from = from.as_deref();
                Ok(work(flasher, &clerk, &nodes, image.as_deref(), &options))
            })
        }));
        for (batch, results) in batches.iter().zip(results) {
            let results = results.expect("the bus was surveyed, so it is open");
            for (&index, result) in batch.tasks.iter().zip(results) {
                let row = &mut self.tasks[index].row;
                row.fate = result.map_or_else(|error| refusal(row.node, error), |()| Fate::Done);
            }
        }
        self.look_again(tasks);
        self.unrecorded = self.record.lock().save_with_report().err();
    }

    /// On the disk before any of them is stopped, so that a later run knows whose they are.
    fn note_begun(&self, tasks: &[usize]) -> Result<(), crate::Error> {
        let mut record = self.record.lock();
        let cases =
            || tasks.iter().filter_map(|&at| Some((&self.tasks[at].row, self.tasks[at].case?)));
        for (row, case) in cases() {
            let entry = &mut record.journal.modules[case.entry];
            (entry.bus, entry.node) = (row.bus.clone(), row.node);
            (entry.holds, entry.result) = (Holds::Unknown, Status::Begun);
            (entry.after, entry.error) = (None, None);
        }
        for bus in self.buses {
            match record.journal.buses.iter_mut().find(|known| known.name == bus.name) {
                Some(known) => *known = bus.clone(),
                None => record.journal.buses.push(bus.clone()),
            }
        }
        record.save_with_report().inspect_err(|_| {
            cases().for_each(|(_, case)| record.journal.modules[case.entry].holds = case.held);
        })
    }

    /// Asks the applications that should be running what they are.
    fn look_again(&mut self, tasks: &[usize]) {
        let mut places: BTreeMap<usize, Vec<(NodeId, usize)>> = BTreeMap::new();
        for &index in tasks {
            let Task { row, bus: Some(bus), case: Some(case), .. } = &mut self.tasks[index] else {
                continue;
            };
            let record = self.record.lock();
            let entry = &record.journal.modules[case.entry];
            row.after = entry.after.clone();
            row.serial = entry.any_serial().cloned();
            if !entry.is_unfinished() {
                places.entry(*bus).or_default().push((entry.node, index));
            }
        }
        let scans = self.crew.on_each(places.iter().map(|(&bus, places)| {
            let nodes: Vec<_> = places.iter().map(|&(node, _)| node).collect();
            (bus, move |flasher: &mut Flasher| flasher.scan(&nodes))
        }));
        // The results stand without it.
        for (places, scan) in places.values().zip(scans) {
            let modules = scan.into_iter().flat_map(|survey| survey.modules);
            for module in modules.filter(|module| module.control == Control::Application) {
                let Some(&(_, index)) = places.iter().find(|it| it.0 == module.node) else {
                    continue;
                };
                let Task { row, case, .. } = &mut self.tasks[index];
                let mut record = self.record.lock();
                let entry = &mut record.journal.modules[case.expect("it was planned").entry];
                if entry.check_serial(module.serial).is_ok() {
                    row.after = Some(Firmware::of(&module));
                    entry.after = row.after.clone();
                }
            }
        }
    }
}

/// One result for each of `nodes`, which are in order.
fn work(
    flasher: &mut Flasher,
    clerk: &Clerk<'_>,
    nodes: &[NodeId],
    image: Option<&Image>,
    options: &Options,
) -> Vec<Result<(), Error>> {
    let noted = |node, result: Result<(), Error>| {
        clerk.note(node, result.as_ref().map(|()| None));
        result
    };
    match image.map(|image| flasher.flash_keeping(nodes, image, options, clerk)) {
        Some(Ok(outcomes)) => outcomes.into_iter().map(|it| it.result.map(drop)).collect(),
        Some(Err(error)) => nodes.iter().map(|&node| noted(node, Err(error.clone()))).collect(),
        None => nodes.iter().map(|&node| noted(node, flasher.start(node).map(drop))).collect(),
    }
}
