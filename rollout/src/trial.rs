//! Trying an image on named modules of one bus, with a rollout's backups and without its record.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use elmbflash_flasher::{
    Action, Backup, Baseline, Cause, Flasher, Keeper, Kept, Memory, Module, ModuleState, Options,
    Outcome, StoredCrc, serial_text,
};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};

use crate::execute::{Context, Direction, Recorder, is_own_fault};
use crate::plan::{Kind, Task, unusable_backup};
use crate::record::{Change, Entry, Record};
use crate::scan::Seen;
use crate::{Error, Notice};

/// What `flash --trial` does. The first module goes alone and is compared before and after. If it
/// fails, no other is touched. After a kill, the same trial finds each module's first backup.
#[non_exhaustive]
pub struct Trial<'a> {
    record: Record,
    image: &'a Image,
    bus: &'a str,
    backups: RefCell<BTreeMap<NodeId, PathBuf>>,
    /// Do not test the image on an emulated copy of the first module.
    pub no_test: bool,
    /// Is told of the backups and of that test.
    pub notify: &'a dyn Fn(NodeId, &Notice),
    /// Is asked during that test.
    pub is_cancelled: &'a dyn Fn() -> bool,
}

impl<'a> Trial<'a> {
    /// Fails unless `folder` can take the backups. `bus` is the bus's name. A module that is proved to
    /// hold `old` gets no backup of its flash.
    pub fn new(
        folder: &Path,
        bus: &'a str,
        image: &'a Image,
        old: Option<&Image>,
    ) -> Result<Self, Error> {
        Ok(Self {
            record: Record::of_trials(folder, image, old)?,
            image,
            bus,
            backups: RefCell::default(),
            no_test: false,
            notify: &|_, _| (),
            is_cancelled: &|| false,
        })
    }

    /// As [`Flasher::flash`] with [`Options::trial`]. [`Options::soak`] counts for the first module.
    pub fn run(
        &self,
        flasher: &mut Flasher,
        nodes: &[NodeId],
        options: &Options,
    ) -> Result<Vec<Outcome>, elmbflash_flasher::Error> {
        let mut options = *options;
        options.trial = true;
        if options.dry_run {
            return flasher.flash(nodes, self.image, &options);
        }
        let mut left: Vec<_> = NodeId::all().filter(|node| nodes.contains(node)).collect();
        if left.len() > 1 {
            // What refuses the whole command must do so before the first module is touched.
            flasher.scan(&left)?;
        }
        let mut outcomes: Vec<Outcome> = Vec::new();
        options.first = true;
        while !left.is_empty() {
            let turn: Vec<_> = left.drain(..if options.first { 1 } else { left.len() }).collect();
            let resumed = match self.flash(flasher, &turn, &options) {
                Ok((own, resumed)) => {
                    outcomes.extend(own);
                    resumed
                }
                Err(error) => {
                    let Some(last) = outcomes.last().cloned() else { return Err(error) };
                    let nodes = turn.into_iter().chain(left.drain(..));
                    outcomes.extend(nodes.map(|node| not_begun(&last, node, error.cause.clone())));
                    break;
                }
            };
            let last = outcomes.last().cloned().expect("each node has an outcome");
            match &last.result {
                // Its trial has compared the image with itself.
                Ok(update) if update.action == Action::AlreadyHeld && !resumed => {}
                Ok(_) => (options.first, options.soak) = (false, Duration::ZERO),
                Err(error) if says_nothing_of_the_image(error) && !resumed => {}
                Err(error) => {
                    let is_cancelled = error.cause == Cause::Cancelled;
                    let cause =
                        if is_cancelled { Cause::Cancelled } else { Cause::FirstFailed(last.node) };
                    outcomes
                        .extend(left.drain(..).map(|node| not_begun(&last, node, cause.clone())));
                }
            }
        }
        Ok(outcomes)
    }

    /// The file that holds the module's old application.
    pub fn backup(&self, node: NodeId) -> Option<PathBuf> {
        self.backups.borrow().get(&node).cloned()
    }

    /// Also tells whether an earlier trial had left one of these modules unfinished.
    fn flash(
        &self,
        flasher: &mut Flasher,
        nodes: &[NodeId],
        options: &Options,
    ) -> Result<(Vec<Outcome>, bool), elmbflash_flasher::Error> {
        let context = Context {
            record: &self.record,
            direction: Direction::Out,
            options,
            tested: (!self.no_test).then_some(self.image),
            bitrate: flasher.bitrate(),
            failure_bars_image: false,
            listed_serials: &HashSet::new(),
            notify: self.notify,
            is_cancelled: self.is_cancelled,
        };
        let (recorder, is_first) = (Recorder::new(context, Vec::new()), options.first);
        let (seen, resumed) = Default::default();
        let keeper = TrialKeeper { trial: self, recorder, is_first, seen, resumed };
        let outcomes = flasher.flash_keeping(nodes, self.image, options, &keeper)?;
        // A file that stays behind is passed over once its module runs anything else.
        let _ = self.record.save();
        let backup =
            |&node| Some((node, self.record.path_of(&keeper.recorder.old_application(node)?)?));
        self.backups.borrow_mut().extend(nodes.iter().filter_map(backup));
        Ok((outcomes, keeper.resumed.get()))
    }
}

/// Unlike a rollout, `flash` has no plan that would have left such a module out.
fn says_nothing_of_the_image(error: &elmbflash_flasher::Error) -> bool {
    let is_refused = error.state == Some(ModuleState::Untouched)
        && !matches!(error.cause, Cause::Cancelled | Cause::FailedTest(_));
    is_refused || is_own_fault(error, false)
}

/// Only the flasher makes outcomes, so this one starts as a copy of `another`.
fn not_begun(another: &Outcome, node: NodeId, cause: Cause) -> Outcome {
    let mut error = elmbflash_flasher::Error::from(cause);
    (error.node, error.state) = (Some(node), Some(ModuleState::Untouched));
    let mut outcome = another.clone();
    (outcome.node, outcome.result, outcome.warnings) = (node, Err(error), Vec::new());
    outcome
}

/// Gives each module an entry once its serial number is known, and leaves the rest to the recorder.
struct TrialKeeper<'a> {
    trial: &'a Trial<'a>,
    recorder: Recorder<'a>,
    is_first: bool,
    seen: RefCell<BTreeMap<NodeId, Seen>>,
    resumed: std::cell::Cell<bool>,
}

impl TrialKeeper<'_> {
    /// The entry that an earlier trial has left, unless the module has got another whole application
    /// since. It fails if that entry's backup is damaged.
    fn unfinished(&self, node: NodeId, serial: Option<u32>) -> Result<Option<Entry>, Cause> {
        let Trial { record, bus, .. } = self.trial;
        let entry = record.unfinished_trial(bus, node, serial.map(serial_text).as_deref());
        let Some(entry) = entry.map_err(|error| unusable_backup(&error))? else { return Ok(None) };
        let is_outdated = self.seen.borrow().get(&node).is_some_and(|seen| {
            let is_whole = seen.runs() || matches!(seen.crc, StoredCrc::Value(_));
            is_whole && record.journal().releases()[0].is_in(seen.crc) == Some(false)
        });
        if is_outdated {
            return Ok(None);
        }
        record.old_application(&entry).map_err(|error| unusable_backup(&error))?;
        Ok(Some(entry))
    }
}

impl Keeper for TrialKeeper<'_> {
    fn admit(&self, module: &Module) -> Result<(), Cause> {
        self.seen.borrow_mut().insert(module.node, Seen::of(module));
        self.unfinished(module.node, module.serial).map(drop)
    }

    fn wants(&self, node: NodeId, serial: Option<u32>) -> Result<Kept, Cause> {
        if self.recorder.position(node).is_none() {
            let (earlier, seen) = (self.unfinished(node, serial)?, self.seen.borrow());
            let (mut journal, seen) = (self.trial.record.journal(), seen.get(&node));
            let task = Task::of_update(earlier.as_ref(), (0, &journal.releases()[0]), seen, true);
            self.resumed.set(self.resumed.get() || task.kind == Kind::Resumed);
            let firmware = seen.map(Seen::firmware).unwrap_or_default();
            let entry = journal
                .add(earlier.unwrap_or_else(|| Entry::new(self.trial.bus, node, None, firmware)));
            journal.change(entry, Change::Begun { release: 0, running: None });
            drop(journal);
            self.recorder.add(node, Task { entry: Some(entry), ..task });
            if seen.is_some_and(Seen::runs) {
                self.recorder.recognise(node);
            }
        }
        let kept = self.recorder.wants(node, serial)?;
        Ok(Kept { wants_eeprom: kept.wants_eeprom && self.is_first, ..kept })
    }

    fn likely(&self) -> Vec<Image> {
        self.recorder.likely()
    }

    fn keep(&self, node: NodeId, backup: &Backup) -> Result<(), Cause> {
        self.recorder.keep(node, backup)?;
        let copy = self.recorder.old_application(node).filter(|_| backup.memory == Memory::Flash);
        if let Some(path) = copy.and_then(|copy| self.trial.record.path_of(&copy)) {
            let mut backups = self.trial.backups.borrow_mut();
            if !backups.values().any(|known| *known == path) {
                (self.trial.notify)(node, &Notice::Saved(path.clone()));
            }
            backups.insert(node, path);
        }
        Ok(())
    }

    fn baseline(&self, node: NodeId) -> Option<Baseline> {
        self.recorder.baseline(node)
    }

    fn permit_erase(&self, node: NodeId, chip: Chip, before: &mut Baseline) -> Result<(), Cause> {
        self.recorder.permit_erase(node, chip, before)
    }

    fn keep_baseline(&self, node: NodeId, before: &Baseline) -> Result<(), Cause> {
        self.recorder.keep_baseline(node, before)
    }

    fn eeprom_file(&self, node: NodeId) -> Option<String> {
        self.recorder.eeprom_file(node)
    }

    fn finished(&self, outcome: &Outcome) {
        self.recorder.finished(outcome);
    }
}
