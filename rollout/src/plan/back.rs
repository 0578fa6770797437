//! The plan of a rollback: who gets its old application back.

use elmbflash_flasher::{Cause, Error, StoredCrc};

use super::{Facts, Kind, Needs, Plan, Step, Task};
use crate::identity::{self, Matches, Rule};
use crate::record::{Entry, Holds, Release};
use crate::scan::Seen;
use crate::{Fate, Note, Reason};

/// With `recover`, a module that does not answer is to be caught at its next power-up.
pub(crate) fn roll_back(facts: Facts, force: bool, recover: bool) -> Plan {
    let rule = if force { Rule::Forced } else { Rule::Trusting };
    let matches = Matches::find(facts.journal, facts.buses, facts.scans, rule);
    let planner = Planner { facts, matches: &matches, force, recover };
    let steps = (0..facts.journal.modules().len()).filter_map(|it| planner.step(it)).collect();
    Plan::new(facts, &matches, steps)
}

struct Planner<'a> {
    facts: Facts<'a>,
    matches: &'a Matches,
    force: bool,
    recover: bool,
}

impl Planner<'_> {
    fn step(&self, index: usize) -> Option<Step> {
        let Facts { journal, scans, options, .. } = self.facts;
        let entry = Some(&journal.modules()[index]).filter(|entry| entry.was_touched())?;
        let release = journal.release_of(entry);
        let mut step = match self.matches.place_of(index) {
            Some((bus, node)) => {
                Step::of_seen(self.facts, bus, &scans[bus].modules[&node], Some(entry))
            }
            None => Step::of_missing(self.facts, self.matches.home(index), entry),
        };
        let (seen, node) = (step.seen.clone(), step.row.node);
        let in_its_place =
            step.bus.filter(|_| seen.is_none()).and_then(|it| self.matches.entry_at((it, node)));
        let is_same_module =
            |other: &Entry| other.was_touched() && other.any_serial() == entry.any_serial();
        if in_its_place.is_some_and(|other| is_same_module(&journal.modules()[other])) {
            // It has a second entry, from a run that could not be sure of it.
            return None;
        }

        // Somebody else's application, put there since, would be lost.
        let runs_unknown = seen.as_ref().is_some_and(|it| runs_unknown(entry, release, it));
        let is_forced = match &seen {
            Some(seen) if seen.serial.is_some() || seen.runs() => {
                identity::check(entry, release, seen, false).is_err()
            }
            _ => false,
        };
        step.task = Some(Task {
            entry: Some(index),
            release: entry.release,
            held: entry.holds,
            needs: Needs { flash_copy: runs_unknown, eeprom_copy: true },
            kind: if entry.is_unfinished() { Kind::Resumed } else { Kind::Update },
            is_forced: self.force,
            unproven: None,
        });
        step.row.target = Some(entry.before.clone());
        match options.reason_against(node).or(step.bus.is_none().then_some(Reason::OtherBus)) {
            Some(reason) => step.row.fate = Fate::LeftOut(reason),
            None => self.decide(&mut step, entry).unwrap_or_else(|it| step.refuse(it, Some(entry))),
        }
        let notes = match step.row.fate {
            Fate::Planned => {
                [runs_unknown.then_some(Note::Superseded), is_forced.then_some(Note::Forced)]
            }
            Fate::Holds => [entry.eeprom_changes.clone().map(Note::EepromChanged), None],
            _ => [None, None],
        };
        step.row.notes.extend(notes.into_iter().flatten());
        Some(step)
    }

    /// Sets the step's fate, or gives its failure.
    fn decide(&self, step: &mut Step, entry: &Entry) -> Result<(), Error> {
        let release = self.facts.journal.release_of(entry);
        let scan = &self.facts.scans[step.bus.expect("a module on another bus is left out")];
        match (step.seen.clone(), scan.modules.get(&entry.node), &scan.failure) {
            (Some(seen), ..) if runs_old(entry, release, &seen) => {
                // Without a backup there is nothing to repair it with.
                if entry.flash.first().is_some_and(|copy| copy.whole) {
                    step.keep_or_repair(&seen.flash)?;
                } else {
                    step.row.fate = Fate::Holds;
                }
                if !step.is_planned() {
                    return Ok(());
                }
            }
            (Some(_), ..) => {}
            (None, Some(other), _) => {
                identity::check(entry, release, other, self.force)?;
                let expected = entry.any_serial().cloned().unwrap_or_default();
                return Err(Cause::OtherModule { expected, found: other.serial }.into());
            }
            // If all its modules hang, a bus acknowledges no frame.
            _ if self.recover => {}
            (None, None, Some(failure)) => return Err(failure.clone()),
            // A bootloader of NIKHEF's may answer nothing but its instructions.
            _ if entry.is_unfinished() => {}
            _ => return Err(Cause::NoAnswer.into()),
        }
        self.facts.check_backup(entry)?;
        // A module that was never erased has no backup, and only has to be started.
        let was_repaired = entry.holds == Holds::New
            && entry.before.crc.is_none_or(|crc| release.content.crcs.contains(&crc));
        match entry.flash.first() {
            Some(copy) if !copy.whole && was_repaired => {
                step.row.fate = Fate::LeftOut(Reason::Repaired);
                Ok(())
            }
            Some(copy) if !copy.whole => {
                let (reason, help) =
                    ("it held no whole application before", "`flash` an image that suits it");
                Err(Cause::UnfitImage { reason: reason.into(), help: help.into() }.into())
            }
            _ => Ok(()),
        }
    }
}

fn runs_old(entry: &Entry, release: &Release, seen: &Seen) -> bool {
    let Some(old) = entry.flash.first() else { return seen.runs() };
    seen.runs()
        && match seen.crc {
            StoredCrc::Value(crc) if entry.before.crc != Some(crc) => false,
            // The old application and the image may differ although their CRCs do not.
            StoredCrc::Value(_) if release.is_in(seen.crc) == Some(false) => true,
            StoredCrc::Absent if old.sealed => false,
            _ => entry.holds == Holds::Old,
        }
}

/// Whether it runs neither its old application nor the record's image.
fn runs_unknown(entry: &Entry, release: &Release, seen: &Seen) -> bool {
    seen.runs()
        && release.is_in(seen.crc) == Some(false)
        && !identity::runs_image(entry, release, seen)
        && (seen.crc_value() != entry.before.crc || entry.holds == Holds::New)
}
