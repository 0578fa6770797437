//! What the record gets at the start of a job, and at its end.

use elmbflash_flasher::serial_text;

use super::{Direction, Job, html};
use crate::plan::Step;
use crate::record::{Change, Entry, Event, Journal, Omission};
use crate::{Ending, Error, Fate};

impl Job<'_> {
    /// Enters the approved plan, and tells whether there is a record. A folder stays free for another
    /// image as long as no module is this one's.
    pub(super) fn enter_plan(&mut self) -> Result<bool, Error> {
        let (setup, plan) = (self.setup, &mut self.plan);
        let mut journal = setup.record.journal();
        setup.buses.iter().for_each(|bus| journal.apply(Event::BusUsed(bus.clone())));
        for &(entry, (bus, node)) in &plan.moves {
            journal.change(entry, Change::Located(setup.buses[bus].name.clone(), node));
        }
        let mut left_out: Vec<_> = (plan.dead_buses.iter())
            .map(|(bus, error)| Omission {
                bus: bus.clone(),
                node: None,
                serial: None,
                reason: error.to_string(),
            })
            .collect();
        for step in &mut plan.steps {
            left_out.extend(enter_step(&mut journal, step, setup.direction));
        }
        match setup.direction {
            Direction::Out => journal.apply(Event::LeftOut(left_out)),
            Direction::Back => {
                (0..journal.releases().len())
                    .for_each(|it| journal.apply(Event::ImageWithdrawn(it)));
            }
        }
        if journal.modules().is_empty() {
            return Ok(false);
        }
        drop(journal);
        for (&release, image) in &setup.images {
            setup.record.keep_image(release, image)?;
        }
        setup.record.save_whole()?;
        // A failure is told at the end, when the report is written again.
        let _ = setup.record.write_report();
        Ok(true)
    }

    /// A report is only a view of the journal, so one that is open in another program fails no job.
    pub(super) fn close_record(&mut self, ending: Ending) {
        let record = self.setup.record;
        self.unrecorded = record.save_whole().err();
        let page = html::page(self.setup, &self.summary(ending)).render();
        let errors = [record.write_report(), record.write_html_report(&page)];
        let errors =
            errors.into_iter().filter_map(Result::err).filter(|_| self.unrecorded.is_none());
        let warn = |error| {
            format!("{error}; the journal is whole, and the same command writes the report again")
        };
        self.plan.warnings.extend(errors.map(warn));
    }
}

/// Gives the omission, for a module that the journal is to list only as left out.
fn enter_step(journal: &mut Journal, step: &mut Step, direction: Direction) -> Option<Omission> {
    let Step { row, seen, task, .. } = step;
    let omission = |reason: String| {
        let (bus, node, serial) = (row.bus.clone(), Some(row.node.get()), row.serial.clone());
        Some(Omission { bus, node, serial, reason })
    };
    let task = match (&row.fate, task) {
        (Fate::LeftOut(reason), _) => return omission(reason.to_string()),
        (Fate::Failed(error), None) => return omission(error.cause.to_string()),
        (_, task) => task.as_mut()?,
    };
    let entry = *task.entry.get_or_insert_with(|| {
        let entry = Entry::new(&row.bus, row.node, row.serial.clone(), row.before.clone());
        journal.add(Entry { release: task.release, ..entry })
    });
    let serial = seen.as_ref().and_then(|seen| seen.serial);
    let is_other = |&serial: &u32| !crate::identity::has_serial(&journal.modules()[entry], serial);
    if let Some(serial) = serial.filter(|serial| task.is_forced && is_other(serial)) {
        journal.change(entry, Change::Forced(serial_text(serial)));
    }
    match (&row.fate, seen) {
        (Fate::Holds, Some(seen)) => {
            let found = match direction {
                Direction::Out => Change::FoundNew(task.release),
                Direction::Back => Change::FoundOld,
            };
            journal.change(entry, found);
            journal.change(entry, seen.answer());
        }
        (Fate::Failed(error), _) => {
            let mut error = error.clone();
            // The row shows where an earlier run left the module. This run has not touched it.
            error.state = None;
            journal.change(entry, Change::Failed { held: task.held, error });
        }
        _ => {}
    }
    None
}
