//! The steps that a backup and a restore share. Each works on the rows that are still planned.

use elmbflash_flasher::{Backup, Cause, FlashCheck, Flasher};
use elmbflash_protocol::NodeId;

use super::summary::Check;
use super::{EepromRow, EepromSummary};
use crate::Fate;
use crate::buses::BusThreads;

/// Does `work` on the planned rows of each bus that has any, on all buses at once.
pub(super) fn on_each_bus<'env>(
    threads: &BusThreads<'env>,
    summary: &mut EepromSummary,
    work: impl Fn(&mut Flasher, &mut [EepromRow]) + Clone + Send + 'env,
) {
    let mut planned: Vec<_> = summary.rows.iter_mut().filter(|row| row.is_planned()).collect();
    let buses: Vec<_> = planned.chunk_by_mut(|one, next| one.bus_index == next.bus_index).collect();
    let results = threads.on_each(buses.iter().map(|rows| {
        let (work, mut copies) =
            (work.clone(), Vec::from_iter(rows.iter().map(|row| (**row).clone())));
        (rows[0].bus_index, move |flasher: &mut Flasher| {
            work(flasher, &mut copies);
            Ok(copies)
        })
    }));
    for (rows, result) in buses.into_iter().zip(results) {
        match result {
            Ok(copies) => rows.iter_mut().zip(copies).for_each(|(row, copy)| **row = copy),
            Err(error) => rows.iter_mut().for_each(|row| row.refuse(error.cause.clone())),
        }
    }
}

/// Has each application that has not done so check its flash, and refuses the corrupt ones unless
/// `force`. A live supply is asked only if the check `may_pause` it.
pub(super) fn check_flashes(
    flasher: &mut Flasher,
    rows: &mut [EepromRow],
    may_pause: bool,
    force: bool,
) {
    let is_due = |row: &EepromRow| {
        row.is_planned() && row.check != Check::Done && !row.waits_in_bootloader()
    };
    flasher.require_idle(!may_pause);
    let mut checks = flasher.check_flash(&nodes(rows, is_due));
    for row in rows.iter_mut().filter(|row| is_due(row)) {
        row.check = Check::Due;
        match checks.remove(&row.node) {
            Some(Ok(FlashCheck::Live(voltages))) => row.check = Check::Live(voltages),
            Some(Ok(FlashCheck::Corrupt)) if !force => row.refuse(Cause::Corrupt),
            Some(Ok(_)) => row.check = Check::Done,
            // The check is made again before the stop, which also takes a module out of NMT Stopped.
            Some(Err(error)) if error.cause == Cause::NmtStopped => {}
            Some(Err(error)) => row.refuse(error.cause),
            None => {}
        }
    }
}

/// Refuses each live supply, and tells whether there was one.
pub(super) fn refuse_live(summary: &mut EepromSummary) -> bool {
    let mut has_refused = false;
    for row in summary.rows.iter_mut().filter(|row| row.is_planned()) {
        if let Check::Live(voltages) = row.check {
            row.refuse(Cause::Live(voltages));
            has_refused = true;
        }
    }
    has_refused
}

/// What may be done to a module that is stopped to be read.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub with_flash: bool,
    pub allow_live: bool,
    pub force: bool,
}

/// Stops, reads and restarts each planned module, and gives `keep` its copies. A row that fails is
/// marked, and the others stay planned.
pub(super) fn read(
    flasher: &mut Flasher,
    rows: &mut [EepromRow],
    Reading { with_flash, allow_live, force }: Reading,
    mut keep: impl FnMut(&mut EepromRow, &Backup) -> Result<(), Cause>,
) {
    if allow_live {
        check_flashes(flasher, rows, true, force);
    }
    flasher.require_idle(!allow_live);
    for is_checked in [true, false] {
        let nodes = nodes(rows, |row| row.is_planned() && (row.check == Check::Done) == is_checked);
        flasher.allow_corrupt(is_checked || force);
        let results =
            flasher.back_up(&nodes, with_flash, |node, copy| keep(row_at(rows, node), copy));
        for (node, error) in results.into_iter().filter_map(|(node, it)| Some((node, it.err()?))) {
            row_at(rows, node).fate = Fate::Failed(error);
        }
    }
}

fn nodes(rows: &[EepromRow], is_wanted: impl Fn(&EepromRow) -> bool) -> Vec<NodeId> {
    rows.iter().filter(|row| is_wanted(row)).map(|row| row.node).collect()
}

fn row_at(rows: &mut [EepromRow], node: NodeId) -> &mut EepromRow {
    rows.iter_mut().find(|row| row.node == node).expect("only these rows' nodes were asked")
}
