//! `restore FOLDER`.

use std::fs;
use std::time::Duration;

use elmbflash_flasher::Cause;
use elmbflash_protocol::eeprom::{NODE_ID, SERIAL_NUMBER};
use elmbflash_rollout::sites::{RestoreStep, SiteRestore, check_backup};
use elmbflash_rollout::{Ending, Error};
use elmbflash_simulator::{DeviceId, Module, Quirk, ResetCause, VirtualBus, When};

use crate::field::*;
use crate::jobs::*;

#[test]
fn only_the_modules_that_differ_are_written_from_a_backup_or_a_record() {
    for is_record in [false, true] {
        let field = Field::new([vec![module(1), module(2), module(3)]]);
        let line = &field.lines[0];
        let good = line.eeprom(1);
        if is_record {
            field.roll_out();
        } else {
            back_up(&field);
        }
        line.damage_calibration(1);
        // NIKHEF's working copy.
        line.module(2, |it| it.eeprom_mut()[0xA1] ^= 1);
        let damaged = line.eeprom(1);

        let job = SiteRestore::open(&field.folder(), &replaced(&field)).unwrap();
        let plan = job.run(&field, |step, _| step == RestoreStep::Compare).unwrap();
        assert_eq!((plan.ending, &*results(&plan)), (Ending::Planned, "HPH"));
        assert_eq!(plan.rows[1].note.as_deref(), Some("4 bytes at 0200h to 0203h (calibration)"));
        assert!(line.eeprom(1) == damaged && line.is_running(1));

        let summary = restore(&field).unwrap();
        assert_eq!(results(&summary), "HDH");
        assert!(line.eeprom(1) == good && saved(&summary, 1) == damaged);
        assert!((0..3).all(|index| line.is_running(index)));
    }
}

#[test]
fn a_boot_counter_is_no_difference() {
    fn count_boots(bus: &mut VirtualBus, id: DeviceId<Module>) {
        let module = bus.device_mut(id);
        module.eeprom_mut()[0x300] = module.starts().len() as u8;
        bus.schedule(When::Frames(bus.frame_count() + 1), move |bus| count_boots(bus, id));
    }
    let field = Field::new([vec![module(1)]]);
    field.lines[0].with(|rack| count_boots(&mut rack.bus, rack.ids[0]));
    back_up(&field);
    assert_eq!(results(&restore(&field).unwrap()), "H");
}

#[test]
fn another_board_never_gets_the_calibration() {
    let field = Field::new([vec![module(1), module(2), module(3), module(4)]]);
    let line = &field.lines[0];
    back_up(&field);
    line.swap(0, module(1).serial(*b"X001").seed(91));
    line.swap(1, module(2).name("BATC").quirk(Quirk::NoSerialNumber).seed(92));
    line.swap(2, module(3).seed(93));
    // A blank spare, and a board that has only lost its serial number.
    for index in [2, 3] {
        line.module(index, |it| it.eeprom_mut()[SERIAL_NUMBER.into()..NODE_ID.into()].fill(0xFF));
    }
    let spares = [0, 1, 2].map(|index| line.eeprom(index));
    let summary = restore(&field).unwrap();
    assert_eq!(results(&summary), "FFFD");
    assert!(line.was_never_stopped(0) && line.was_never_stopped(1) && line.is_running(2));
    assert!([0, 1, 2].map(|index| line.eeprom(index)) == spares);
    assert_eq!(line.eeprom(3)[SERIAL_NUMBER.into()..][..4], *b"S004");
}

#[test]
fn a_module_that_lost_its_node_id_is_found_by_its_serial_number() {
    let field = Field::new([vec![module(5)]]);
    let line = &field.lines[0];
    let good = line.eeprom(0);
    back_up(&field);
    line.module(0, |it| {
        it.eeprom_mut()[usize::from(NODE_ID)] = 0xFF;
        it.reset(ResetCause::PowerOn);
    });
    field.wait(Duration::from_secs(7));
    assert_eq!(results(&restore(&field).unwrap()), "D");
    assert!(line.eeprom(0) == good && line.is_running(0));
}

#[test]
fn a_serial_number_that_two_modules_have_moves_no_backup() {
    let field = Field::new([vec![module(5).serial(*b"SAME"), module(31).serial(*b"SAME")]]);
    back_up(&field);
    field.lines[0].disconnect(0);
    assert_eq!(results(&restore(&field).unwrap()), "FH");
}

#[test]
fn an_edited_file_a_live_supply_and_a_corrupt_flash_are_refused_before_a_stop() {
    let mut field = Field::new([vec![module(1), module(2), module(3)]]);
    let line = field.lines[0].clone();
    let backup = back_up(&field);
    let [one, two] = [0, 1].map(|row| backup.rows[row].eeprom.clone().unwrap());
    assert_eq!(check_backup(&one), Ok(()));
    fs::copy(two, &one).unwrap();
    assert!(matches!(check_backup(&one), Err(Error::Damaged(..))));
    assert!(matches!(restore(&field), Err(Error::Damaged(file, _)) if file == one));

    field.care.exclude = vec![node(1)];
    line.module(1, |it| it.set_voltage(900));
    line.flip_flash_bit(2);
    let summary = restore(&field).unwrap();
    assert_eq!((summary.ending, &*results(&summary)), (Ending::Live, "LFF"));
    assert_eq!(summary.rows[2].error().unwrap().cause, Cause::Corrupt);
    assert!((0..3).all(|index| line.start_count(index) == 1 && line.is_running(index)));
}
