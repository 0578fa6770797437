//! The [`Keeper`] that keeps the record while a flasher works on one bus.
//!
//! The flasher calls `keep`, `permit_erase` and the baseline's methods while no trial runs on its bus,
//! so only those may wait for the disk. The others lock nothing but memory.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, HashSet};

use elmbflash_flasher::{
    Backup, Baseline, Cause, Earlier, EepromChanges, Error, Flaw, Keeper, Kept, Memory, Module,
    Options, Outcome, Update, serial_text,
};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};

use super::test;
use crate::plan::{Kind, Task, unusable_backup};
use crate::record::store::Stored;
use crate::record::{Change, Entry, Event, Excuse, Failure, Journal, Record, StoredBaseline};
use crate::scan::Seen;
use crate::{Notice, identity};

/// Which way a job goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Out,
    Back,
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub record: &'a Record,
    pub direction: Direction,
    pub options: &'a Options<'a>,
    /// The image, if a first module is to have it tested on an emulated copy.
    pub tested: Option<&'a Image>,
    pub bitrate: u32,
    /// After a failed trial, the record refuses the image.
    pub failure_bars_image: bool,
    pub listed_serials: &'a HashSet<String>,
    pub notify: &'a dyn Fn(NodeId, &Notice),
    pub is_cancelled: &'a dyn Fn() -> bool,
}

pub(crate) struct Recorder<'a> {
    context: Context<'a>,
    modules: RefCell<BTreeMap<NodeId, Progress>>,
}

struct Progress {
    task: Task,
    /// Its application has shown who it is, just before its stop.
    is_recognised: bool,
    /// A copy of its flash follows that of its EEPROM, so the journal is saved only then.
    awaits_flash: bool,
    /// The backups that this run has made.
    eeprom: Option<Stored>,
    flash: Option<Stored>,
}

impl<'a> Recorder<'a> {
    pub fn new(context: Context<'a>, tasks: Vec<(NodeId, Task)>) -> Self {
        let recorder = Self { context, modules: RefCell::default() };
        tasks.into_iter().for_each(|(node, task)| recorder.add(node, task));
        recorder
    }

    pub fn add(&self, node: NodeId, task: Task) {
        let (is_recognised, awaits_flash, eeprom, flash) = Default::default();
        let progress = Progress { task, is_recognised, awaits_flash, eeprom, flash };
        self.modules.borrow_mut().insert(node, progress);
    }

    /// Notes that the module's application has shown who it is.
    pub fn recognise(&self, node: NodeId) {
        self.advance(node, |progress| progress.is_recognised = true);
    }

    /// The position of the module's entry, if the module has been added.
    pub fn position(&self, node: NodeId) -> Option<usize> {
        self.modules.borrow().get(&node)?.task.entry
    }

    /// The copy of the application to which the module would go back.
    pub fn old_application(&self, node: NodeId) -> Option<Stored> {
        let first = || Some(self.entry(node).flash.first()?.stored.clone());
        self.position(node).and_then(|_| self.progress(node).flash.clone().or_else(first))
    }

    /// `update` is `None` for a module that only had to be started.
    pub fn note(&self, node: NodeId, result: Result<Option<&Update>, &Error>) {
        let Some(index) = self.position(node) else { return };
        let Context { record, direction, options, failure_bars_image, .. } = self.context;
        let mut journal = record.journal();
        match result {
            Ok(update) => {
                let crc = update.filter(|update| update.sealed).map(|update| update.crc);
                let change =
                    if direction == Direction::Out { Change::Updated } else { Change::RolledBack };
                journal.change(index, change(crc));
                if let Some(node) = update.and_then(|update| update.new_node) {
                    let bus = journal.modules()[index].bus.clone();
                    journal.change(index, Change::Located(bus, node));
                }
            }
            Err(error) => {
                if let (Cause::TrialFailed { flaw, .. }, true) = (&error.cause, failure_bars_image)
                {
                    bar_image(&mut journal, index, &error.cause, excuse_for(flaw, options));
                }
                let held = self.progress(node).task.held;
                journal.change(index, Change::Failed { held, error: error.clone() });
            }
        }
    }

    fn progress(&self, node: NodeId) -> Ref<'_, Progress> {
        Ref::map(self.modules.borrow(), |modules| &modules[&node])
    }

    fn advance(&self, node: NodeId, step: impl FnOnce(&mut Progress)) {
        self.modules.borrow_mut().entry(node).and_modify(step);
    }

    fn index(&self, node: NodeId) -> usize {
        self.position(node).expect("the module has an entry")
    }

    fn entry(&self, node: NodeId) -> Entry {
        self.context.record.journal().modules()[self.index(node)].clone()
    }

    fn change(&self, node: NodeId, change: Change) {
        self.context.record.journal().change(self.index(node), change);
    }

    /// The EEPROM's backup from just before this update.
    fn eeprom_backup(&self, node: NodeId) -> Option<Stored> {
        let Entry { baseline, mut eeprom, .. } = self.entry(node);
        self.progress(node).eeprom.clone().or(baseline.and_then(|it| it.eeprom)).or(eeprom.pop())
    }

    /// A rollback does not write the EEPROM, so it tells where that differs from the first backup.
    fn compare_eeprom(&self, node: NodeId, now: &[u8]) {
        let (record, entry) = (self.context.record, self.entry(node));
        let Some(Ok(first)) = entry.eeprom.first().map(|first| record.eeprom(first)) else {
            return;
        };
        let changes = EepromChanges::between(&first, now);
        let changes = changes.beyond(&record.journal().release_of(&entry).rewritten);
        self.change(
            node,
            Change::EepromCompared((!changes.is_empty()).then(|| changes.to_string())),
        );
    }
}

impl Keeper for Recorder<'_> {
    fn admit(&self, module: &Module) -> Result<(), Cause> {
        let (node, seen) = (module.node, Seen::of(module));
        let journal = self.context.record.journal();
        let entry = &journal.modules()[self.index(node)];
        identity::check(
            entry,
            journal.release_of(entry),
            &seen,
            self.progress(node).task.is_forced,
        )?;
        if seen.runs() {
            self.recognise(node);
        }
        Ok(())
    }

    fn wants(&self, node: NodeId, serial: Option<u32>) -> Result<Kept, Cause> {
        let (entry, task) = (self.entry(node), self.progress(node).task.clone());
        if !task.is_forced {
            identity::check_eeprom(&entry, serial, self.progress(node).is_recognised)?;
        }
        if let Some(listed) = task.unproven.as_ref().filter(|_| !entry.may_be_erased()) {
            identity::check_listed(listed, serial, self.context.listed_serials)?;
        }
        self.change(node, Change::Held(serial.map(serial_text)));

        let wants_flash = !entry.may_be_erased() || task.needs.flash_copy;
        self.advance(node, |progress| progress.awaits_flash = wants_flash);
        let application = match self.context.record.old_application(&entry) {
            _ if wants_flash => Earlier::Wanted,
            Ok(Some(old)) => Earlier::Known(Image::clone(&old)),
            Ok(None) => Earlier::Nothing,
            Err(error) => return Err(unusable_backup(&error)),
        };
        Ok(Kept { wants_eeprom: entry.eeprom.is_empty() || task.needs.eeprom_copy, application })
    }

    fn likely(&self) -> Vec<Image> {
        self.context.record.likely_applications().iter().map(|image| Image::clone(image)).collect()
    }

    fn alike(&self, node: NodeId) -> Option<Image> {
        let alike = self.context.record.application_like(self.entry(node).last_before())?;
        Some(Image::clone(&alike))
    }

    fn keep(&self, node: NodeId, backup: &Backup) -> Result<(), Cause> {
        let record = self.context.record;
        if (self.context.direction, backup.memory) == (Direction::Back, Memory::Eeprom) {
            self.compare_eeprom(node, &backup.bytes);
        }
        let stored = Some(record.keep_backup(self.index(node), backup).map_err(not_saved)?);
        self.advance(node, |progress| match backup.memory {
            Memory::Eeprom => progress.eeprom = stored,
            Memory::Flash => (progress.flash, progress.awaits_flash) = (stored, false),
        });
        if self.progress(node).awaits_flash { Ok(()) } else { record.save().map_err(not_saved) }
    }

    fn baseline(&self, node: NodeId) -> Option<Baseline> {
        let (record, entry) = (self.context.record, self.entry(node));
        let device = record.journal().release_of(&entry).device.clone();
        let name = entry.last_before().name.clone().or(Some(device).filter(|it| !it.is_empty()));
        let stored = match self.progress(node).task.kind {
            Kind::Resumed => entry
                .baseline
                .unwrap_or_else(|| StoredBaseline::of_name(name, self.eeprom_backup(node))),
            _ if self.progress(node).is_recognised => return None,
            _ => StoredBaseline::of_name(name, None),
        };
        // Only a first module's EEPROM is compared.
        let backup = stored.eeprom.as_ref().filter(|_| self.context.options.first);
        let eeprom = backup.and_then(|backup| record.eeprom(backup).ok());
        Some(stored.with_eeprom(eeprom))
    }

    fn permit_erase(&self, node: NodeId, chip: Chip, before: &mut Baseline) -> Result<(), Cause> {
        let Context { record, options, tested, .. } = self.context;
        // A stored baseline shows that an earlier run has been past this point.
        let is_tested =
            self.progress(node).task.kind == Kind::Resumed && self.entry(node).baseline.is_some();
        let Some(image) = tested.filter(|_| options.first && !is_tested) else { return Ok(()) };
        let old = self.old_application(node).and_then(|copy| record.application(&copy)?.ok());
        test::on_copy(&self.context, node, chip, before, old.as_deref(), image)
    }

    fn keep_baseline(&self, node: NodeId, before: &Baseline) -> Result<(), Cause> {
        let stored = StoredBaseline::new(before, self.eeprom_backup(node));
        self.change(node, Change::BaselineKept(stored));
        if self.context.options.first {
            self.context.record.save().map_err(not_saved)
        } else {
            Ok(())
        }
    }

    fn eeprom_file(&self, node: NodeId) -> Option<String> {
        Some(self.context.record.path_of(&self.eeprom_backup(node)?)?.display().to_string())
    }

    fn finished(&self, outcome: &Outcome) {
        self.note(outcome.node, outcome.result.as_ref().map(Some));
    }
}

/// Has the record refuse the image of the module at `index`, which has failed its trial by `cause`.
pub(super) fn bar_image(
    journal: &mut Journal,
    index: usize,
    cause: &Cause,
    excused_by: Option<Excuse>,
) {
    let Entry { bus, node, release, .. } = &journal.modules()[index];
    let reason = format!("{bus}, node {node}: {cause}");
    journal.apply(Event::ImageFailed(*release, Failure { reason, excused_by }));
}

/// The option that the failure's own advice names.
fn excuse_for(flaw: &Flaw, options: &Options) -> Option<Excuse> {
    match flaw {
        Flaw::Renamed { .. } => Some(Excuse::AcceptName),
        Flaw::Eeprom(_) => Some(Excuse::AcceptEeprom),
        Flaw::Faults(_) => Some(Excuse::AcceptFaults),
        Flaw::Reset(Some(_)) if !options.no_watchdog => Some(Excuse::NoWatchdog),
        _ => None,
    }
}

fn not_saved(error: crate::Error) -> Cause {
    Cause::NotSaved(error.to_string())
}
