//! `backup`.

use std::sync::Mutex;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Cause, Flasher};
use elmbflash_images::Image;
use elmbflash_rollout::sites::SiteBackup;
use elmbflash_rollout::{Batch, BusAddress, Ending, Error, Site};

use crate::field::*;
use crate::jobs::*;

#[test]
fn the_listed_modules_are_saved_and_those_that_might_suffer_are_not_stopped() {
    let first = vec![module(1), module(2), module(3).name("BATC"), module(5), module(6), module(7)];
    let field = Field::new([first, vec![module(1).seed(77)]]);
    let line = &field.lines[0];
    line.flip_flash_bit(1);
    line.stop_application(6);
    line.send_nmt_stop(7);
    let (file, folder) = (site_file(&field, &[&[1, 2, 3, 4, 6, 7], &[1]]), field.folder());
    let mut backup = SiteBackup::new(&file.buses, &folder);
    (backup.only_listed, backup.with_flash) = (true, true);
    let summary = backup.run(&field, |_| true).unwrap();

    assert_eq!(results(&summary), "DFFFLDDD");
    assert_eq!(summary.rows[1].error().unwrap().cause, Cause::Corrupt);
    assert!((1..4).all(|index| line.was_never_stopped(index)));
    for (row, bus, index) in [(0, 0, 0), (5, 0, 4), (6, 0, 5), (7, 1, 0)] {
        assert!(saved(&summary, row) == field.lines[bus].eeprom(index));
        let flash = Image::read(summary.rows[row].flash.as_ref().unwrap()).unwrap();
        assert!(section(&flash) == section(&old()));
    }
    assert!(line.is_running(0) && !line.is_running(4));
    assert!(line.is_running(5));
    assert_eq!(field.files("flash-").len(), 1);
    let index: serde_json::Value = serde_json::from_str(&field.text("index.json")).unwrap();
    let count = |key: &str| index[key].as_array().unwrap().len();
    assert_eq!([count("modules"), count("left_out"), count("begun")], [4, 4, 0]);
}

#[test]
fn nothing_is_stopped_or_written_without_approval_or_with_a_live_supply() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    field.approves = false;
    assert_eq!(results(&back_up(&field)), "PP");
    field.approves = true;
    field.lines[0].module(1, |it| it.set_voltage(900));
    let summary = back_up(&field);
    assert_eq!((summary.ending, &*results(&summary)), (Ending::Live, "PF"));
    assert!(
        (0..2).all(|index| field.lines[0].was_never_stopped(index)) && !field.folder().exists()
    );
    field.care.allow_live = true;
    assert_eq!(results(&back_up(&field)), "DD");
}

#[test]
fn a_second_backup_keeps_the_first_and_says_that_the_calibration_has_changed() {
    let field = Field::new([vec![module(1), module(2)]]);
    let (first, good) = (back_up(&field), field.lines[0].eeprom(0));
    field.lines[0].damage_calibration(0);
    let second = back_up(&field);
    assert!(saved(&first, 0) == good && saved(&second, 0) == field.lines[0].eeprom(0));
    assert!(second.rows[0].note.as_ref().unwrap().contains("0200h to 0203h (calibration)"));
    assert_eq!((&second.rows[1].note, field.files("eeprom-").len()), (&None, 3));
}

#[test]
fn a_record_is_no_place_for_a_backup() {
    let field = Field::new([vec![module(1)]]);
    field.roll_out();
    let refused = SiteBackup::new(&buses(&field), &field.folder()).run(&field, |_| true);
    assert!(matches!(refused, Err(Error::OtherJob(..))));
}

/// A site whose `--before` ramps the supply to `volts`, or fails without any.
struct Ramping {
    field: Field,
    volts: Option<u16>,
    after: Mutex<Vec<Vec<Option<bool>>>>,
}

impl Site for Ramping {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        self.field.connect(bus, work)
    }

    fn prepares_batches(&self) -> bool {
        true
    }

    fn before_batch(&self, _: &Batch) -> Result<(), String> {
        let volts = self.volts.ok_or("no ramp")?;
        self.field.lines[0].module(0, move |it| it.set_voltage(volts));
        Ok(())
    }

    fn after_batch(&self, batch: &Batch) -> Result<(), String> {
        self.after.lock().unwrap().push(batch.modules.iter().map(|it| it.ok).collect());
        Ok(())
    }
}

#[test]
fn the_checks_follow_the_first_hook_and_the_second_always_runs() {
    for (volts, is_corrupt, expected, told) in [
        (Some(0), false, "DD", [Some(true), Some(true)]),
        (Some(0), true, "FD", [Some(false), Some(true)]),
        (Some(400), false, "FP", [Some(false), None]),
        (None, false, "PP", [None, None]),
    ] {
        let site = Ramping {
            field: Field::new([vec![module(1), module(2)]]),
            volts,
            after: Mutex::default(),
        };
        let (line, buses, folder) = (&site.field.lines[0], buses(&site.field), site.field.folder());
        line.module(0, |it| it.set_voltage(900));
        if is_corrupt {
            line.flip_flash_bit(0);
        }
        let summary = SiteBackup::new(&buses, &folder).run(&site, |_| true).unwrap();
        assert_eq!(results(&summary), expected);
        assert_eq!(summary.hook_failures.len(), usize::from(volts.is_none()));
        assert!(
            expected.chars().enumerate().all(|(at, it)| line.was_never_stopped(at) == (it != 'D'))
        );
        assert_eq!(*site.after.lock().unwrap(), [told]);
    }
}
