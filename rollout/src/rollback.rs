//! Giving each module of a record its old application back.

use std::path::Path;
use std::sync::Arc;
use std::thread;

use elmbflash_flasher::{Cause, Control, Module, StoredCrc};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use crate::buses::BusThreads;
use crate::clerk::{Case, Direction};
use crate::job::{Job, Task, refusal};
use crate::record::{Entry, Holds, Record, Shared, Status};
use crate::survey::Survey;
use crate::{BusAddress, Care, Ending, Error, Fate, Firmware, Phase, Reason, Site, Summary};

/// Undoes a [`Rollout`](crate::Rollout), whether that was finished or not. Run again, it finishes
/// what is left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rollback<'a> {
    folder: &'a Path,
    /// Empty means the recorded ones.
    pub buses: Vec<BusAddress>,
    /// Which modules may be touched, and how.
    pub care: Care,
}

impl<'a> Rollback<'a> {
    /// `folder` is the rollout's record.
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, buses: Vec::new(), care: Care::default() }
    }

    /// `Err` means that no module was touched.
    pub fn run(&self, site: &dyn Site) -> Result<Summary, Error> {
        let record = Record::existing(self.folder, self.care.dry_run)?;
        let buses = self.buses(&record.lock());
        thread::scope(|scope| {
            let crew = BusThreads::start(scope, site, &buses);
            site.begin(Phase::Survey);
            let mut job = self.plan(crew, &buses, &record);
            if let Some(ending) = job.rehearse() {
                return Ok(job.summary(ending));
            }
            let (plan, planned) = (job.summary(Ending::Planned), job.planned());
            if self.care.dry_run || !planned.is_empty() && !site.approve(&plan) {
                return Ok(plan);
            }
            note_plan(&job)?;
            if !planned.is_empty() {
                site.begin(Phase::Rest(planned.len()));
                job.carry_out(&planned, None);
            }
            Ok(job.summary(if job.is_cancelled() { Ending::Cancelled } else { Ending::Done }))
        })
    }

    /// A bus keeps its recorded bit rate, unless it is given another.
    fn buses(&self, record: &Record) -> Vec<BusAddress> {
        let journal = &record.journal;
        let is_needed = |bus: &&BusAddress| {
            journal.modules.iter().any(|entry| entry.bus == bus.name && was_touched(entry))
        };
        let recorded: Vec<_> = journal.buses.iter().filter(is_needed).cloned().collect();
        let with_rate = |bus: &BusAddress| {
            let own = recorded.iter().find(|it| it.name == bus.name).or(recorded.first());
            BusAddress { bitrate: bus.bitrate.or(own.and_then(|it| it.bitrate)), ..bus.clone() }
        };
        if self.buses.is_empty() { recorded } else { self.buses.iter().map(with_rate).collect() }
    }

    fn plan<'env>(
        &'env self,
        crew: BusThreads<'env>,
        buses: &'env [BusAddress],
        shared: &'env Shared,
    ) -> Job<'env> {
        let mut record = shared.lock();
        let survey = Survey::take(&crew, buses, &self.care, &record.journal, |_| true);
        let entries = 0..record.journal.modules.len();
        let tasks = entries.filter_map(|it| self.task(it, &survey, buses, &mut record)).collect();
        Job::new(crew, shared, buses, &self.care, Direction::Back, &survey, tasks)
    }

    fn task(
        &self,
        index: usize,
        survey: &Survey,
        buses: &[BusAddress],
        record: &mut Record,
    ) -> Option<Task> {
        let old = record.old_application(index);
        let entries = &record.journal.modules;
        let entry = Some(&entries[index]).filter(|entry| was_touched(entry))?;
        let sighting = survey.sightings.iter().find(|it| it.entry == Some(index));
        let mut task = match sighting {
            Some(it) => Task::of_module(buses, it.bus, &it.module, Fate::Planned),
            None => Task::of_missing(buses, survey.home(index), entry, Fate::Planned),
        };
        let (node, module) = (task.row.node, sighting.map(|sighting| &sighting.module));
        let in_its_place = task.bus.filter(|_| module.is_none()).and_then(|it| survey.at(it, node));
        let is_same_module = |other: usize| entries[other].any_serial() == entry.any_serial();
        if in_its_place.and_then(|it| it.entry).is_some_and(is_same_module) {
            // It was met again at another place, and has a second entry from there.
            return None;
        }
        let bus_failure = task.bus.and_then(|bus| survey.failures[bus].clone());
        task.row.fate = match self.care.reason_against(node) {
            Some(reason) => Fate::LeftOut(reason),
            _ if task.bus.is_none() => Fate::LeftOut(Reason::OtherBus),
            _ if module.is_some_and(|module| runs_old(module, entry)) => Fate::Holds,
            _ if module.is_none() => match (bus_failure, in_its_place) {
                (Some(error), _) => refusal(node, error),
                (_, Some(other)) => {
                    let expected = entry.any_serial().cloned().unwrap_or_default();
                    refusal(node, Cause::OtherModule { expected, found: other.module.serial })
                }
                // A bootloader of NIKHEF's may answer nothing but its instructions.
                _ if entry.is_unfinished() => usable(&old, entry, node),
                _ => refusal(node, Cause::NoAnswer),
            },
            _ => usable(&old, entry, node),
        };
        // Somebody else's application, put there since, would be lost.
        let crc = task.row.before.crc;
        let is_unknown =
            !entry.is_unfinished() && entry.after.as_ref().is_none_or(|it| it.crc != crc);
        task.case = Some(Case {
            entry: index,
            held: entry.holds,
            needs_flash_copy: is_unknown
                && module.is_some_and(|it| it.control == Control::Application),
            needs_eeprom_copy: false,
        });
        task.image = old.ok().flatten();
        Some(task)
    }
}

/// A module that was never erased has no backup, and needs none.
fn usable(old: &Result<Option<Arc<Image>>, Error>, entry: &Entry, node: NodeId) -> Fate {
    let (reason, help) = match old {
        Err(error) => (error.to_string(), error.help()),
        Ok(None) if !entry.flash.is_empty() => {
            ("it held no whole application before".into(), "`flash` an image that suits it")
        }
        Ok(_) => return Fate::Planned,
    };
    refusal(node, Cause::UnfitImage { reason, help: help.into() })
}

fn was_touched(entry: &Entry) -> bool {
    entry.is_unfinished() || !entry.flash.is_empty()
}

fn runs_old(module: &Module, entry: &Entry) -> bool {
    if module.control != Control::Application {
        return false;
    }
    let Some(old) = entry.flash.first() else { return true };
    match module.stored_crc {
        StoredCrc::Value(crc) => entry.before.crc == Some(crc),
        StoredCrc::Absent if old.sealed => false,
        _ => entry.holds == Holds::Old,
    }
}

fn note_plan(job: &Job<'_>) -> Result<(), Error> {
    let mut record = job.record.lock();
    // An image that had to be taken back must prove itself anew.
    record.journal.proven = false;
    for task in &job.tasks {
        if let (Fate::Holds, Some(case), Some(module)) = (&task.row.fate, task.case, &task.module) {
            let entry = &mut record.journal.modules[case.entry];
            if entry.holds != Holds::Old {
                entry.result =
                    if entry.flash.is_empty() { Status::Planned } else { Status::RolledBack };
                (entry.holds, entry.error) = (Holds::Old, None);
            }
            entry.after = Some(Firmware::of(module));
        }
    }
    record.save_with_report()
}
