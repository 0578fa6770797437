//! The record never takes one module for another.

use std::fs;

use elmbflash_flasher::{Cause, Options};
use elmbflash_rollout::{Ending, Note};
use elmbflash_simulator::{Port, Quirk};

use crate::field::*;
use crate::rolling_back::{replace_serial, with_the_second_half_written};

#[test]
fn another_device_without_a_serial_number_is_never_stopped() {
    for image in [old(), new(), firmware(3)] {
        let stranger =
            || module(2).name("BATC").quirk(Quirk::NoSerialNumber).image(&image).unwrap();
        let finished = Field::new([vec![module(1), module(2)]]);
        finished.roll_out();
        for field in [finished, with_the_second_half_written()] {
            field.lines[0].swap(1, stranger());
            assert!(!fates(&field.roll_out()).contains('D'));
            assert_eq!(fates(&field.roll_back()), "DF");
            assert!(field.lines[0].was_never_stopped(1));
        }
    }
}

#[test]
fn only_force_takes_back_a_module_whose_serial_number_has_changed() {
    let mut field = Field::new([vec![module(1), module(2), module(3)]]);
    field.roll_out();
    (0..2).for_each(|index| field.lines[0].module(index, |it| replace_serial(it, b"0000")));
    field.lines[0].swap(2, module(3).serial(*b"X999").image(&firmware(3)).unwrap());
    let summary = field.roll_back();
    assert!((0..3).all(|row| matches!(error(&summary, row).cause, Cause::OtherModule { .. })));

    field.tune_back = |rollback| rollback.force = true;
    let summary = field.roll_back();
    assert_eq!((fates(&summary), &summary.rows[0].notes[0]), ("DDF".into(), &Note::Forced));
    assert!(field.lines[0].runs(1, &old()) && field.lines[0].was_never_stopped(2));
    field.tune_back = |_| ();
    assert_eq!(fates(&field.roll_back()), "HHF");
}

#[test]
fn two_ports_may_exchange_their_names_after_a_kill() {
    let rack = |letter: u8, quirk| {
        let own = |id| module(id).serial([letter, b'0', b'0', b'0' + id]);
        vec![own(1), own(2), own(3).quirk(quirk)]
    };
    let mut field = Field::new([rack(b'A', Quirk::TellsChip), rack(b'B', Quirk::NoSerialNumber)]);
    let other = field.lines[1].clone();
    field.lines[0]
        .after_flash_operations(0, 1, move |_| other.with(|it| it.bus.set_port(Port::Absent)));
    field.lines[0].after_flash_operations(1, 2, |bus| bus.set_port(Port::Absent));
    assert_eq!(fates(&field.roll_out()), "DFFFFF");
    field.plug_in();
    field.names.reverse();

    let summary = field.roll_out();
    assert!(summary.ending == Ending::Done && !fates(&summary).contains('F'), "{summary:?}");
    assert_eq!(fates(&field.roll_out()), "HHHHHH");
    assert_eq!(field.journal()["modules"].as_array().unwrap().len(), 6);
    assert_eq!(fates(&field.roll_back()), "DDDDDD");
}

#[test]
fn a_rollback_over_a_later_rollout_says_so_and_shows_what_each_module_gets() {
    let mut field = Field::new([vec![module(1).version("MH22"), module(2)]]);
    field.roll_out();
    field.flasher_on(0, &mut |flasher| {
        flasher.flash(&[node(1)], &firmware(3), &Options::default()).unwrap();
    });
    field.care.dry_run = true;
    let rows = field.roll_back().rows;
    assert_eq!((&*rows[0].notes, &*rows[1].notes), (&[Note::Superseded][..], &[][..]));
    let target = rows[0].target.clone().unwrap();
    assert_eq!(
        (target.version, target.crc),
        (Some("MH22".into()), Some(old().seal(CHIP).unwrap().crc()))
    );
}

#[test]
fn a_resumed_module_is_shown_as_it_was_and_not_as_its_bootloader() {
    let field = with_the_second_half_written();
    let row = field.roll_out().rows.remove(1);
    let [before, after] = [old(), new()].map(|image| Some(image.seal(CHIP).unwrap().crc()));
    assert_eq!((row.name.as_deref(), row.before.version.as_deref()), (Some("MiHV"), Some("SIM1")));
    assert_eq!((row.before.crc, row.after.unwrap().crc), (before, after));
}

#[test]
fn a_module_whose_way_back_is_damaged_is_not_erased_again() {
    let field = with_the_second_half_written();
    fs::write(field.folder().join(field.files("flash").remove(0)), firmware(3).to_hex()).unwrap();
    let operations = field.lines[0].flash_operations(1);
    let summary = field.roll_out();
    assert!(error(&summary, 1).cause.to_string().contains("has changed since it was saved"));
    assert_eq!(field.lines[0].flash_operations(1), operations);
}
