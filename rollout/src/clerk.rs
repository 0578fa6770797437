//! Keeps the record while a flasher works on one bus.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use elmbflash_flasher::{
    Backup, Cause, Control, Earlier, Error, Keeper, Kept, Memory, Module, ModuleState, Outcome,
    Update, serial_text,
};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use crate::Firmware;
use crate::record::{Entry, Holds, Shared, Status};

/// Which way a job goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Out,
    Back,
}

/// What the survey has found of a module that is to be stopped.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    pub entry: usize,
    /// What the journal said before this job.
    pub held: Holds,
    /// It runs an application that the record may have no copy of.
    pub needs_flash_copy: bool,
    /// It has been in service, so its EEPROM may have changed.
    pub needs_eeprom_copy: bool,
}

pub(crate) struct Clerk<'a> {
    record: &'a Shared,
    direction: Direction,
    cases: BTreeMap<NodeId, Case>,
    /// The modules whose application has shown who they are, just before its stop.
    recognised: RefCell<BTreeSet<NodeId>>,
    awaiting_flash: RefCell<BTreeSet<NodeId>>,
}

impl<'a> Clerk<'a> {
    pub fn new(record: &'a Shared, direction: Direction, cases: BTreeMap<NodeId, Case>) -> Self {
        let (recognised, awaiting_flash) = Default::default();
        Self { record, direction, cases, recognised, awaiting_flash }
    }

    /// `update` is `None` for a module that only had to be started.
    pub fn note(&self, node: NodeId, result: Result<Option<&Update>, &Error>) {
        let case = self.cases[&node];
        let mut record = self.record.lock();
        if let Ok(Some(Update { tried: true, .. })) = result {
            record.journal.proven = true;
        }
        let entry = &mut record.journal.modules[case.entry];
        match result {
            Ok(update) => {
                (entry.holds, entry.result) = match self.direction {
                    Direction::Out => (Holds::New, Status::Updated),
                    Direction::Back => (Holds::Old, Status::RolledBack),
                };
                let crc = update.filter(|update| update.sealed).map(|update| update.crc);
                entry.after = Some(Firmware { version: None, crc });
                entry.node = update.and_then(|update| update.new_node).unwrap_or(node);
            }
            Err(error) => note_failure(entry, case.held, error),
        }
        record.save_if_idle();
    }
}

pub(crate) fn note_failure(entry: &mut Entry, held: Holds, error: &Error) {
    entry.holds = match error.state {
        None | Some(ModuleState::Untouched | ModuleState::Restarted) => held,
        Some(ModuleState::RolledBack) => Holds::Old,
        Some(_) => Holds::Unknown,
    };
    entry.result = Status::Failed;
    entry.error = Some(match error.state {
        Some(state) => format!("{}; {state}", error.cause),
        None => error.cause.to_string(),
    });
}

impl Keeper for Clerk<'_> {
    fn admit(&self, module: &Module) -> Result<(), Cause> {
        let case = self.cases[&module.node];
        let record = self.record.lock();
        let (entry, device) = (&record.journal.modules[case.entry], &record.journal.device);
        entry.check_serial(module.serial)?;
        if module.control != Control::Application {
            return Ok(());
        }
        // What we have put there may call itself anything.
        let must_be_device = self.direction == Direction::Out && case.held != Holds::Unknown;
        if must_be_device && !module.is_device(device) {
            return Err(Cause::WrongDevice { wanted: device.clone(), found: module.name.clone() });
        }
        self.recognised.borrow_mut().insert(module.node);
        Ok(())
    }

    fn wants(&self, node: NodeId, serial: Option<u32>) -> Result<Kept, Cause> {
        let case = self.cases[&node];
        let mut record = self.record.lock();
        let entry = &mut record.journal.modules[case.entry];
        let expected = match &entry.eeprom_serial {
            // The application has vouched for it, and may give another number than its EEPROM.
            None if self.recognised.borrow().contains(&node) => None,
            None if entry.flash.is_empty() => entry.serial.clone(),
            known => known.clone(),
        };
        let found = serial.map(serial_text);
        if let Some(expected) = expected.filter(|it| Some(it) != found.as_ref()) {
            return Err(Cause::OtherModule { expected, found: serial });
        }
        entry.eeprom_serial = found;

        // Nothing is erased before the journal names a copy, so without one the flash is the old.
        let wants_flash = entry.flash.is_empty() || case.needs_flash_copy;
        let wants_eeprom = entry.eeprom.is_empty() || case.needs_eeprom_copy;
        let application = if wants_flash {
            self.awaiting_flash.borrow_mut().insert(node);
            Earlier::Wanted
        } else {
            let old = record.old_application(case.entry).ok().flatten();
            old.map_or(Earlier::Nothing, |old| Earlier::Known(Image::clone(&old)))
        };
        Ok(Kept { wants_eeprom, application })
    }

    fn likely(&self) -> Vec<Image> {
        self.record.lock().applications().iter().map(|image| Image::clone(image)).collect()
    }

    fn keep(&self, node: NodeId, backup: &Backup) -> Result<(), Cause> {
        let mut record = self.record.lock();
        let is_last =
            backup.memory == Memory::Flash || !self.awaiting_flash.borrow().contains(&node);
        let kept = record.keep_backup(self.cases[&node].entry, backup);
        kept.and_then(|()| if is_last { record.save() } else { Ok(()) })
            .map_err(|error| Cause::NotSaved(error.to_string()))
    }

    fn finished(&self, outcome: &Outcome) {
        self.note(outcome.node, outcome.result.as_ref().map(Some));
    }
}
