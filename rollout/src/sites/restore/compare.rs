//! Finds the modules whose EEPROM differs from its backup.

use std::collections::{BTreeSet, HashMap};

use elmbflash_flasher::{EepromChanges, Flasher, StoredCrc};
use elmbflash_protocol::NodeId;

use super::saved::Saved;
use crate::Fate;
use crate::sites::EepromRow;
use crate::sites::steps::{self, Reading};

/// Leaves planned the rows that are to be written, each with a note of what differs.
///
/// A module that differs is read twice, with a start between. What changes from one read to the next,
/// such as a boot counter, is its application's own, and is no reason to restore it.
pub(super) fn compare<'a>(
    flasher: &mut Flasher,
    rows: &mut [EepromRow],
    reading: Reading,
    saved: impl Fn(&EepromRow) -> &'a Saved,
) {
    let mut last_read: HashMap<NodeId, Vec<u8>> = HashMap::new();
    for _ in 0..2 {
        let mut rewritten: HashMap<NodeId, BTreeSet<u16>> = HashMap::new();
        steps::read(flasher, rows, reading, |row, copy| {
            if let Some(earlier) = last_read.insert(row.node, copy.bytes.clone()) {
                let changes = EepromChanges::between(&earlier, &copy.bytes);
                rewritten.insert(row.node, changes.addresses().collect());
            }
            Ok(())
        });
        for row in rows.iter_mut().filter(|row| row.is_planned()) {
            let (saved, present) = (saved(row), &last_read[&row.node]);
            let rewritten = rewritten.remove(&row.node).unwrap_or_default();
            let changes = EepromChanges::between(saved.bytes(), present).beyond(&rewritten);
            match saved.check_eeprom(present) {
                Err(cause) if !reading.force => row.refuse_after_restart(cause),
                Err(cause) => row.note = Some(format!("{changes}; {cause}")),
                Ok(()) if !changes.is_empty() => row.note = Some(changes.to_string()),
                // A restore that was killed leaves a module so, and the next one has to start it.
                Ok(()) if can_be_started(row) => {
                    row.note = Some("it waits in its bootloader".into())
                }
                Ok(()) => (row.fate, row.note) = (Fate::Holds, None),
            }
        }
    }
}

fn can_be_started(row: &EepromRow) -> bool {
    let is_whole = row.found.as_ref().is_some_and(|it| it.stored_crc != StoredCrc::HalfWritten);
    row.waits_in_bootloader() && is_whole
}
