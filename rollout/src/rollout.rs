//! Rolling an image out: who gets it, and who goes first.

use std::path::Path;
use std::sync::Arc;
use std::thread;

use elmbflash_flasher::{Cause, Control, Module, ModuleState, Options, StoredCrc};
use elmbflash_images::Image;

use crate::buses::BusThreads;
use crate::clerk::{Case, Direction, note_failure};
use crate::job::{Job, Task, refusal};
use crate::record::{Entry, Holds, Omission, Record, Shared, Status, gets_crc};
use crate::survey::{Sighting, Survey};
use crate::{BusAddress, Care, Ending, Error, Fate, Firmware, Phase, Reason, Site, Summary};

/// Updates every module of one name that does not hold the image. Run again with the same folder, it
/// finishes what is left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rollout<'a> {
    image: &'a Image,
    device: &'a str,
    folder: &'a Path,
    buses: &'a [BusAddress],
    /// Which modules may be touched, and how.
    pub care: Care,
    /// As [`Options::force`].
    pub force: bool,
}

impl<'a> Rollout<'a> {
    /// `device` is the modules' name (1008h), and `folder` is the record's.
    pub fn new(
        image: &'a Image,
        device: &'a str,
        folder: &'a Path,
        buses: &'a [BusAddress],
    ) -> Self {
        Self { image, device, folder, buses, care: Care::default(), force: false }
    }

    /// `Err` means that no module was touched.
    pub fn run(&self, site: &dyn Site) -> Result<Summary, Error> {
        let mut options = Options::default();
        options.force = self.force;
        options.check(self.image).map_err(Error::Image)?;
        let record = Record::of_rollout(self.folder, self.image, self.device, self.care.dry_run)?;
        thread::scope(|scope| {
            let crew = BusThreads::start(scope, site, self.buses);
            site.begin(Phase::Survey);
            let mut job = self.plan(crew, &record);
            if let Some(ending) = job.rehearse() {
                return Ok(job.summary(ending));
            }
            let plan = job.summary(Ending::Planned);
            if self.care.dry_run || !job.planned().is_empty() && !site.approve(&plan) {
                return Ok(plan);
            }
            self.open_record(&mut job)?;
            let ending = go(&mut job, site);
            Ok(job.summary(if job.is_cancelled() { Ending::Cancelled } else { ending }))
        })
    }

    fn plan<'env>(&'env self, crew: BusThreads<'env>, shared: &'env Shared) -> Job<'env> {
        let mut record = shared.lock();
        let planner = Planner { rollout: self, has_crc: gets_crc(self.image) };
        // One that runs something else gets backups of its own: its serial number may be a copy.
        let survey = Survey::take(&crew, self.buses, &self.care, &record.journal, |module| {
            module.control == Control::Bootloader || module.holds(self.image) == Some(true)
        });
        let mut tasks: Vec<_> =
            survey.sightings.iter().map(|it| planner.for_sighting(it, &mut record)).collect();
        planner.add_missing(&survey, &record.journal.modules, &mut tasks);
        let image = Arc::new(self.image.clone());
        tasks.iter_mut().for_each(|task| task.image = Some(image.clone()));
        let job = Job::new(crew, shared, self.buses, &self.care, Direction::Out, &survey, tasks);
        Job { force: self.force, ..job }
    }

    /// Enters the plan. A folder stays free for another image as long as no module is this one's.
    fn open_record(&self, job: &mut Job<'_>) -> Result<(), Error> {
        let mut record = job.record.lock();
        let journal = &mut record.journal;
        let of_bus = |(bus, error): &(String, elmbflash_flasher::Error)| Omission {
            bus: bus.clone(),
            node: None,
            serial: None,
            reason: error.to_string(),
        };
        journal.left_out = job.dead_buses.iter().map(of_bus).collect();
        for Task { row, case, module, .. } in &mut job.tasks {
            let reason = match &row.fate {
                Fate::LeftOut(reason) => Some(reason.to_string()),
                Fate::Failed(error) if case.is_none() => Some(error.cause.to_string()),
                _ => None,
            };
            if let Some(reason) = reason {
                let (bus, node, serial) = (row.bus.clone(), row.node.get(), row.serial.clone());
                journal.left_out.push(Omission { bus, node: Some(node), serial, reason });
                continue;
            }
            let case = case.as_mut().expect("a module that is not left out has a case");
            if case.entry == NEW_ENTRY {
                case.entry = journal.modules.len();
                journal.modules.push(Entry::new(row));
            }
            let entry = &mut journal.modules[case.entry];
            match &row.fate {
                Fate::Holds => note_holding(entry, &row.bus, module.as_ref().expect("it answered")),
                Fate::Failed(error) => note_failure(entry, case.held, error),
                _ => {}
            }
        }
        if journal.modules.is_empty() {
            return Ok(());
        }
        record.keep_image(self.image)?;
        record.save_with_report()
    }
}

/// Stands for the entry that a module gets once the plan is approved.
const NEW_ENTRY: usize = usize::MAX;

fn note_holding(entry: &mut Entry, bus: &str, module: &Module) {
    entry.result = if entry.flash.is_empty() { Status::Unchanged } else { Status::Updated };
    (entry.bus, entry.node) = (bus.into(), module.node);
    (entry.holds, entry.after, entry.error) = (Holds::New, Some(Firmware::of(module)), None);
}

fn go(job: &mut Job<'_>, site: &dyn Site) -> Ending {
    while !job.record.lock().journal.proven {
        // One that an earlier run has left unfinished was that run's first.
        let is_fresh = |&at: &usize| job.tasks[at].case.is_none_or(|it| it.held != Holds::Unknown);
        let Some(first) = job.planned().into_iter().min_by_key(is_fresh) else { break };
        site.begin(Phase::First(&job.tasks[first].row.bus, job.tasks[first].row.node));
        job.carry_out(&[first], None);
        if job.tasks[first].failure().is_some_and(|error| !says_nothing_of_the_image(error)) {
            return Ending::FirstFailed;
        }
    }
    let rest = job.planned();
    if !rest.is_empty() {
        site.begin(Phase::Rest(rest.len()));
        let from = common_old_application(job, &rest);
        job.carry_out(&rest, from);
    }
    Ending::Done
}

/// Whether the next module may go first in place of one that failed so.
fn says_nothing_of_the_image(error: &elmbflash_flasher::Error) -> bool {
    use Cause::*;
    let was_erased = matches!(
        error.state,
        Some(ModuleState::HalfWritten | ModuleState::Written | ModuleState::RolledBack)
    );
    let is_its_own_fault = matches!(
        error.cause,
        NoAnswer | FellSilent(_) | Bus(_) | NoBootloader | CannotEnter | SharedNodeId | Live(_)
    ) || matches!(error.cause, OtherModule { .. } | WrongDevice { .. });
    is_its_own_fault && !was_erased
}

/// A backup with the CRC that all these modules give. Only what differs from it is sent.
fn common_old_application(job: &Job<'_>, tasks: &[usize]) -> Option<Arc<Image>> {
    let is_held = |image: &Arc<Image>| {
        let mut modules = tasks.iter().map(|&at| job.tasks[at].module.as_ref());
        let first = modules.next().flatten();
        first.is_some_and(|first| {
            first.holds(image) == Some(true)
                && modules.all(|other| other.is_some_and(|it| it.stored_crc == first.stored_crc))
        })
    };
    job.record.lock().applications().into_iter().find(is_held)
}

struct Planner<'a> {
    rollout: &'a Rollout<'a>,
    has_crc: bool,
}

impl Planner<'_> {
    fn for_sighting(&self, sighting: &Sighting, record: &mut Record) -> Task {
        let Sighting { bus, module, entry: index } = sighting;
        let has_good_copy =
            index.is_some_and(|it| matches!(record.old_application(it), Ok(Some(_))));
        let entry = index.map(|index| &record.journal.modules[index]);
        let held = entry.map_or(Holds::Old, |entry| entry.holds);
        let holds = self.holds(module);
        let fate = self.fate(module, entry, holds, record.journal.proven);

        let runs_other = module.control == Control::Application
            && !module.nmt_stopped
            && !holds.unwrap_or(held != Holds::Old);
        let crc = Firmware::of(module).crc;
        let is_copied =
            has_good_copy && crc.is_some() && entry.is_some_and(|it| it.before.crc == crc);
        let case = Case {
            entry: index.unwrap_or(NEW_ENTRY),
            held,
            needs_flash_copy: runs_other && !is_copied,
            needs_eeprom_copy: runs_other || held != Holds::Unknown,
        };
        let is_ours = index.is_some() || matches!(fate, Fate::Planned | Fate::Holds);
        let mut task = Task::of_module(self.rollout.buses, *bus, module, fate);
        task.case = is_ours.then_some(case);
        task
    }

    /// `None` if the module cannot tell.
    fn holds(&self, module: &Module) -> Option<bool> {
        match module.stored_crc {
            StoredCrc::Absent if self.has_crc => Some(false),
            StoredCrc::Value(_) if !self.has_crc => Some(false),
            _ => module.holds(self.rollout.image),
        }
    }

    fn fate(
        &self,
        module: &Module,
        entry: Option<&Entry>,
        holds: Option<bool>,
        proven: bool,
    ) -> Fate {
        let (Rollout { care, device, .. }, node) = (self.rollout, module.node);
        if let Some(reason) = care.reason_against(node) {
            return Fate::LeftOut(reason);
        }
        let held = entry.map(|entry| entry.holds);
        let runs = module.control == Control::Application && !module.nmt_stopped;
        let holds = runs && !module.shared_node_id && holds.unwrap_or(held == Some(Holds::New));
        if held == Some(Holds::Unknown) {
            // It may have been started without its trial, which matters until one module has passed.
            return if holds && proven { Fate::Holds } else { Fate::Planned };
        }
        if holds && (entry.is_some() || module.is_device(device)) {
            return Fate::Holds;
        }
        let is_known = entry.is_some_and(|entry| entry.knows(module));
        let (reason, cause) = match module.control {
            Control::Bootloader if is_known && held == Some(Holds::Old) => return Fate::Planned,
            _ if module.is_device(device) => return Fate::Planned,
            Control::Bootloader => {
                (Reason::InBootloader, Cause::NoApplicationName((*device).into()))
            }
            _ if module.nmt_stopped => (Reason::NmtStopped, Cause::NmtStopped),
            _ if module.name.is_none() => {
                (Reason::Nameless, Cause::WrongDevice { wanted: (*device).into(), found: None })
            }
            _ => return Fate::LeftOut(Reason::OtherDevice),
        };
        let is_wanted = care.nodes.contains(&node) || held == Some(Holds::Old);
        if is_wanted { refusal(node, cause) } else { Fate::LeftOut(reason) }
    }

    /// The modules that the journal or the user expects, and the survey has not found.
    fn add_missing(&self, survey: &Survey, entries: &[Entry], tasks: &mut Vec<Task>) {
        let Rollout { care, buses, .. } = self.rollout;
        for (index, entry) in entries.iter().enumerate() {
            let Some(bus) = survey.home(index) else { continue };
            if survey.has_found(index) || entry.holds == Holds::New || !care.chooses(entry.node) {
                continue;
            }
            let place = |task: &&mut Task| (task.bus, task.row.node) == (Some(bus), entry.node);
            if let Some(task) = tasks.iter_mut().find(place) {
                // A module that runs has replaced it. One that waits must not pass for it.
                if let (Some(Module { control: Control::Bootloader, serial, .. }), None) =
                    (&task.module, task.case)
                    && let Err(cause) = entry.check_serial(*serial)
                {
                    task.row.fate = refusal(entry.node, cause);
                }
                continue;
            }
            let fate = match &survey.failures[bus] {
                Some(_) => continue,
                // A bootloader of NIKHEF's may answer nothing but its instructions.
                _ if entry.is_unfinished() => Fate::Planned,
                _ if entry.bus != buses[bus].name => continue,
                _ => refusal(entry.node, Cause::NoAnswer),
            };
            let case = Case {
                entry: index,
                held: entry.holds,
                needs_flash_copy: false,
                needs_eeprom_copy: false,
            };
            tasks
                .push(Task { case: Some(case), ..Task::of_missing(buses, Some(bus), entry, fate) });
        }
        // With a bus dead, a node that is missing may well be there.
        if (0..buses.len()).any(|bus| survey.verdict(bus).is_some()) {
            return;
        }
        for &node in care.nodes.iter().filter(|&&node| care.chooses(node)) {
            if tasks.iter().all(|task| task.row.node != node) {
                let (name, bus) =
                    if let [only] = buses { (&*only.name, Some(0)) } else { ("any", None) };
                tasks.push(Task::of_place(name, bus, node, refusal(node, Cause::NoAnswer)));
            }
        }
    }
}
