//! The journal survives a kill, whatever its size.

use std::fs;

use elmbflash_protocol::NodeId;

use super::*;
use crate::Firmware;

fn record_of(path: &Path, modules: usize) -> Record {
    let images = [(Image::from_flash(&[0x0C, 0x94, 1, 2]), "MiHV".into())];
    let (record, _) = Record::of_rollout(path, &images, false).unwrap();
    for index in 0..modules {
        let node = NodeId::new(1 + index as u8 % 32).unwrap();
        record.journal().add(Entry::new(
            &format!("bus{}", index / 32),
            node,
            None,
            Firmware::default(),
        ));
    }
    record.save().unwrap();
    record
}

fn begin(record: &Record, module: usize) {
    record.journal().change(module, Change::Begun { release: 0, running: None });
    record.save().unwrap();
}

fn unfinished(path: &Path) -> Vec<usize> {
    let record = Record::existing(path, true).unwrap();
    let journal = record.journal();
    (0..journal.modules().len()).filter(|&it| journal.modules()[it].is_unfinished()).collect()
}

#[test]
fn a_large_journal_is_appended_to_and_a_line_cut_short_is_left_out() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path();
    let record = record_of(path, 200);
    let whole = fs::read(path.join(JOURNAL)).unwrap();
    [3, 150, 199].into_iter().for_each(|module| begin(&record, module));
    drop(record);
    assert!(fs::read(path.join(JOURNAL)).unwrap() == whole);
    assert_eq!(unfinished(path), [3, 150, 199]);

    let log = fs::read(path.join(LOG)).unwrap();
    fs::write(path.join(LOG), &log[..log.len() - 20]).unwrap();
    assert_eq!(unfinished(path), [3, 150]);

    // A kill between the writing of the whole journal and the removal of its log leaves both.
    let record = Record::existing(path, false).unwrap();
    record.journal().change(3, Change::Updated(None));
    record.save().unwrap();
    assert!(!path.join(LOG).exists());
    drop(record);
    fs::write(path.join(LOG), log).unwrap();
    assert_eq!(unfinished(path), [150]);
}

#[test]
fn a_small_journal_is_always_whole() {
    let home = tempfile::tempdir().unwrap();
    begin(&record_of(home.path(), 128), 7);
    assert!(!home.path().join(LOG).exists());
    assert_eq!(unfinished(home.path()), [7]);
}
