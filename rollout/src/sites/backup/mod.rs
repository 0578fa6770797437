//! Saves every module's EEPROM in one folder.

mod plan;
mod recorder;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use elmbflash_flasher::Flasher;

use super::index::Index;
use super::steps::{self, Reading, on_each_bus};
use super::summary::Check;
use super::{EepromRow, EepromSummary, SiteBus};
use crate::buses::BusThreads;
use crate::record::store::Folder;
use crate::{Batch, BatchModule, Ending, Error, Fate, JOURNAL, JobOptions, Phase, Site};
use recorder::Recorder;

/// A backup of many modules. Each is stopped while it is read, and then runs again.
///
/// A folder may be used again: no file in it is ever replaced, and its index then names the latest
/// copies. If an earlier run was killed, the modules that it left stopped are started first.
#[derive(Debug)]
#[non_exhaustive]
pub struct SiteBackup<'a> {
    /// Which modules, and whether live supplies may be stopped.
    pub care: JobOptions,
    /// Only the modules that the buses list, instead of all that answer.
    pub only_listed: bool,
    /// Only the modules of this name (1008h).
    pub device: Option<String>,
    /// Save each flash too.
    pub with_flash: bool,
    /// Also stop a module whose flash is corrupt, although it may not start again.
    pub force: bool,
    buses: &'a [SiteBus],
    folder: &'a Path,
}

impl<'a> SiteBackup<'a> {
    /// A backup of the EEPROMs of all that answer on `buses`.
    pub fn new(buses: &'a [SiteBus], folder: &'a Path) -> Self {
        let (care, only_listed, device, with_flash, force) = Default::default();
        Self { care, only_listed, device, with_flash, force, buses, folder }
    }

    /// Does the job, if `approve` accepts its plan. All the modules are one [`Batch`]. `Err` means
    /// that no module was stopped.
    pub fn run(
        &self,
        site: &dyn Site,
        approve: impl FnOnce(&EepromSummary) -> bool,
    ) -> Result<EepromSummary, Error> {
        if self.folder.join(JOURNAL).exists() {
            return Err(Error::OtherJob(self.folder.into(), "a rollout".into()));
        }
        let folder = Folder::for_reading(self.folder)?;
        let begun = Index::read(&folder)?.unwrap_or_default().begun;
        let addresses: Vec<_> = self.buses.iter().map(SiteBus::address).collect();
        thread::scope(|scope| {
            let threads = BusThreads::start(scope, site, &addresses);
            site.begin(Phase::Survey);
            let mut summary = self.plan(&threads, &begun);
            let may_be_live = self.care.allow_live || site.prepares_batches();
            if !may_be_live && steps::refuse_live(&mut summary) {
                return Ok(summary.ended(Ending::Live));
            }
            if self.care.dry_run || summary.is_cancelled() {
                return Ok(summary.ended(Ending::Planned));
            }
            if summary.planned().next().is_none() {
                return Ok(summary.ended(Ending::Done));
            }
            if !approve(&summary) {
                return Ok(summary);
            }
            drop(folder);
            let recorder = Arc::new(Mutex::new(Recorder::open(self.folder, self.buses)?));
            Ok(self.run_batch(site, &threads, summary, &recorder))
        })
    }

    fn run_batch(
        &self,
        site: &dyn Site,
        threads: &BusThreads<'_>,
        mut summary: EepromSummary,
        recorder: &Arc<Mutex<Recorder>>,
    ) -> EepromSummary {
        let members: Vec<_> =
            (0..summary.rows.len()).filter(|&it| summary.rows[it].is_planned()).collect();
        let ending = match site.before_batch(&self.batch(&summary, &members)) {
            Ok(()) => self.save(site, threads, &mut summary, recorder),
            Err(reason) => {
                summary.hook_failures.push(reason);
                Ending::HookFailed
            }
        };
        let finished = recorder.lock().expect("no thread panics").finish(&summary);
        summary.unrecorded = summary.unrecorded.take().or(finished.err());
        let after = site.after_batch(&self.batch(&summary, &members));
        summary.hook_failures.extend(after.err());
        summary.ended(ending)
    }

    fn save(
        &self,
        site: &dyn Site,
        threads: &BusThreads<'_>,
        summary: &mut EepromSummary,
        recorder: &Arc<Mutex<Recorder>>,
    ) -> Ending {
        let Self { with_flash, force, care: JobOptions { allow_live, .. }, .. } = *self;
        if !allow_live && summary.planned().any(|row| matches!(row.check, Check::Live(_))) {
            on_each_bus(threads, summary, move |it, rows| {
                steps::check_flashes(it, rows, false, force)
            });
            if steps::refuse_live(summary) {
                return Ending::Live;
            }
        }
        if let Err(error) = recorder.lock().expect("no thread panics").begin(summary) {
            summary.unrecorded = Some(error);
            return Ending::Done;
        }
        site.begin(Phase::Rest(summary.planned().count()));
        let recorder = recorder.clone();
        on_each_bus(threads, summary, move |flasher: &mut Flasher, rows: &mut [EepromRow]| {
            steps::read(flasher, rows, Reading { with_flash, allow_live, force }, |row, copy| {
                recorder.lock().expect("no thread panics").keep(row, copy)
            });
            rows.iter_mut().filter(|row| row.is_planned()).for_each(|row| row.fate = Fate::Done);
        });
        Ending::Done
    }

    fn batch(&self, summary: &EepromSummary, members: &[usize]) -> Batch {
        let module = |row: &EepromRow| BatchModule {
            bus: row.bus.clone(),
            port: self.buses[row.bus_index].port.clone(),
            node: row.node,
            name: row.device.clone(),
            serial: row.serial.clone(),
            label: row.label.clone(),
            ok: (!row.is_planned()).then_some(row.fate == Fate::Done),
        };
        let modules = members.iter().map(|&index| module(&summary.rows[index])).collect();
        Batch { command: "backup", number: 1, modules }
    }
}
