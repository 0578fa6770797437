//! Gives many modules their EEPROMs back, from a record or a backup folder.

mod compare;
mod saved;

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;

use elmbflash_flasher::{Backup, Cause, Control, Flasher, Module};
use elmbflash_protocol::NodeId;

use super::scan::{self, Found};
use super::steps::{self, Reading, on_each_bus};
use super::{EepromRow, EepromSummary, SiteBus, SiteModule};
use crate::buses::BusThreads;
use crate::record::store::Folder;
use crate::{Ending, Error, Fate, JobOptions, Phase, Site};
use saved::Saved;

/// A restore of the modules whose EEPROM differs from its backup.
///
/// Only a bootloader can read an EEPROM, so each module is stopped for a moment to compare it. The
/// bytes that an application rewrites by itself do not count as a difference.
#[derive(Debug)]
#[non_exhaustive]
pub struct SiteRestore {
    /// The folder's buses. Change a port that has changed, and remove a bus to leave it out.
    pub buses: Vec<SiteBus>,
    /// Which modules, and whether live supplies may be stopped.
    pub care: JobOptions,
    /// Also write to a module that has another serial number or name, or a corrupt flash.
    pub force: bool,
    saved: Vec<Saved>,
    replaced: PathBuf,
}

/// What [`SiteRestore::run`] is about to do to the planned modules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestoreStep {
    /// Stop each, read its EEPROM and start it again.
    Compare,
    /// Write their backups.
    Write,
}

/// The backup of each planned row, by its bus's index and the node-ID at which it was found.
type Backups<'a> = Arc<HashMap<(usize, NodeId), &'a Saved>>;

impl SiteRestore {
    /// Reads the record or the backup folder `folder`. Each EEPROM will be saved in the folder
    /// `replaced` before it is written.
    pub fn open(folder: &Path, replaced: &Path) -> Result<Self, Error> {
        let (buses, saved) = saved::read(folder)?;
        Ok(Self {
            buses,
            care: JobOptions::default(),
            force: false,
            saved,
            replaced: replaced.into(),
        })
    }

    /// Does each step that `approve` accepts. `Err` means that no EEPROM was written. A damaged file
    /// is found before any frame is sent.
    pub fn run(
        &self,
        site: &dyn Site,
        mut approve: impl FnMut(RestoreStep, &EepromSummary) -> bool,
    ) -> Result<EepromSummary, Error> {
        let is_chosen = |it: &&Saved| {
            self.care.chooses(it.node) && self.buses.iter().any(|bus| bus.name == it.bus)
        };
        if let Some(error) =
            self.saved.iter().filter(is_chosen).find_map(|it| it.eeprom.as_ref().err())
        {
            return Err(error.clone());
        }
        let addresses: Vec<_> = self.buses.iter().map(SiteBus::address).collect();
        let (force, allow_live) = (self.force, self.care.allow_live);
        thread::scope(|scope| {
            let threads = BusThreads::start(scope, site, &addresses);
            site.begin(Phase::Survey);
            let (mut summary, backups) = self.survey(&threads);
            on_each_bus(&threads, &mut summary, move |it, rows| {
                steps::check_flashes(it, rows, false, force)
            });
            if !allow_live && steps::refuse_live(&mut summary) {
                return Ok(summary.ended(Ending::Live));
            }
            for step in [RestoreStep::Compare, RestoreStep::Write] {
                if summary.planned().next().is_none() {
                    break;
                }
                if summary.is_cancelled() || self.care.dry_run || !approve(step, &summary) {
                    return Ok(summary.ended(Ending::Planned));
                }
                site.begin(Phase::Rest(summary.planned().count()));
                let backups = backups.clone();
                if step == RestoreStep::Compare {
                    let reading = Reading { with_flash: false, allow_live, force };
                    on_each_bus(&threads, &mut summary, move |flasher, rows| {
                        compare::compare(flasher, rows, reading, |row| {
                            backups[&(row.bus_index, row.node)]
                        });
                    });
                } else {
                    let replaced = Arc::new(Mutex::new(Folder::for_writing(&self.replaced)?));
                    on_each_bus(&threads, &mut summary, move |flasher, rows| {
                        for row in rows {
                            self.write(
                                flasher,
                                row,
                                backups[&(row.bus_index, row.node)],
                                &replaced,
                            );
                        }
                    });
                }
            }
            Ok(summary.ended(Ending::Done))
        })
    }

    fn survey<'env>(&'env self, threads: &BusThreads<'env>) -> (EepromSummary, Backups<'env>) {
        let mut by_bus: HashMap<&str, Vec<&Saved>> = HashMap::new();
        self.saved.iter().for_each(|saved| by_bus.entry(&saved.bus).or_default().push(saved));
        let expected = Vec::from_iter(
            self.buses.iter().map(|bus| by_bus.remove(&*bus.name).unwrap_or_default()),
        );
        let scans = threads.on_each(self.buses.iter().zip(&expected).enumerate().map(
            |(index, (bus, saved))| {
                let listed = |it: &&Saved| SiteModule {
                    serial: it.serial.clone(),
                    ..SiteModule::new(it.node, SiteModule::UNKNOWN_DEVICE)
                };
                let bus = SiteBus { modules: saved.iter().map(listed).collect(), ..bus.clone() };
                (index, move |flasher: &mut Flasher| scan::scan(flasher, &bus))
            },
        ));

        let (mut summary, mut backups) = (EepromSummary::new(), HashMap::new());
        for (index, (scan, mut saved)) in scans.into_iter().zip(expected).enumerate() {
            let absence = scan.as_ref().err().map_or(Cause::NoAnswer, |error| error.cause.clone());
            let name = &self.buses[index].name;
            summary.dead_buses.extend(scan.as_ref().err().map(|it| (name.clone(), it.clone())));
            let mut found = scan.unwrap_or_default();
            // A record has two backups of a place where a module was replaced. The right one goes first.
            saved.sort_by_key(|it| {
                !found.get(&it.node).is_some_and(|module| it.is_named_by(module))
            });
            if let Some(node) = self.displaced(&saved, &found) {
                let module = found.remove(&NodeId::DEFAULT);
                found.extend(module.map(|module| (node, module)));
            }
            for saved in saved {
                let row = self.row(index, saved, found.remove(&saved.node), &absence);
                if row.is_planned() {
                    backups.insert((index, row.node), saved);
                }
                summary.rows.push(row);
            }
        }
        summary.rows.sort_by_key(|row| (row.bus_index, row.node));
        (summary, Arc::new(backups))
    }

    /// The node-ID that the module at the default one should have, if exactly one backup can be its.
    ///
    /// A module answers there if its EEPROM has lost its node-ID. So do NIKHEF's old bootloaders,
    /// which a killed restore may leave waiting. They give no serial number, but the comparison reads it.
    fn displaced(&self, saved: &[&Saved], found: &Found) -> Option<NodeId> {
        let module =
            found.get(&NodeId::DEFAULT).filter(|it| !self.care.exclude.contains(&it.node))?;
        let is_nameless =
            module.control == Control::Bootloader && module.serial.is_none() && !self.force;
        let may_be_its = |it: &&&Saved| {
            let is_unaccounted_for = it.node == module.node || !found.contains_key(&it.node);
            it.is_named_by(module) || is_nameless && is_unaccounted_for
        };
        match Vec::from_iter(saved.iter().filter(may_be_its))[..] {
            [only] if !found.contains_key(&only.node) && only.has_serial() => Some(only.node),
            _ => None,
        }
    }

    fn row(&self, bus: usize, saved: &Saved, found: Option<Module>, absence: &Cause) -> EepromRow {
        let mut row = EepromRow::new(bus, &saved.bus, saved.node);
        (row.device, row.serial, row.label) =
            (saved.device.clone(), saved.serial.clone(), saved.label.clone());
        if let Some(reason) = self.care.reason_against(saved.node) {
            row.fate = Fate::LeftOut(reason);
            return row;
        }
        row.node = found.as_ref().map_or(saved.node, |module| module.node);
        row.found = found;
        match row.found.as_ref().map(|module| (module, saved.check_module(module))) {
            None => row.refuse(absence.clone()),
            Some((module, _)) if module.shared_node_id => row.refuse(Cause::SharedNodeId),
            Some((module, _)) if module.nmt_stopped && !self.force => row.refuse(Cause::NmtStopped),
            Some((_, Err(cause))) if !self.force => row.refuse(cause),
            Some(_) => {}
        }
        row
    }

    fn write(
        &self,
        flasher: &mut Flasher,
        row: &mut EepromRow,
        saved: &Saved,
        replaced: &Mutex<Folder>,
    ) {
        let file = OnceCell::new();
        let save = |present: &Backup| {
            if !self.force {
                saved.check_eeprom(&present.bytes)?;
            }
            let folder = replaced.lock().expect("no thread panics");
            let stem = format!("eeprom-bus{}-node{}", row.bus_index + 1, saved.node);
            let stored = folder.add(&stem, present.to_hex().as_bytes());
            let stored = stored.map_err(|error| Cause::NotSaved(error.to_string()))?;
            file.get_or_init(|| folder.path(&stored.file));
            Ok(())
        };
        flasher.require_idle(!self.care.allow_live);
        flasher.allow_corrupt(self.force);
        let restored = flasher.restore_eeprom(row.node, saved.bytes(), self.force, save);
        row.eeprom = file.into_inner();
        row.fate =
            restored.err().or_else(|| flasher.left_stopped()).map_or(Fate::Done, Fate::Failed);
    }
}
