//! The folder: who may use it, what it says, and what is done about damage.

use std::fs;

use elmbflash_flasher::Cause;
use elmbflash_images::Image;
use elmbflash_rollout::{Error, check_backup};

use crate::field::*;

#[test]
fn the_report_has_each_modules_particulars_and_its_text_stays_text() {
    let odd = module(2).version("|<b>\n#").serial(*b"../x");
    let field = Field::new([vec![module(1).version("MH23"), odd, module(3).name("[a](b)")]]);
    field.roll_out();
    let [before, after] = [old(), new()].map(|image| image.seal(CHIP).unwrap().crc());
    let report = field.text("report.md");
    let line =
        format!("| bus0 | 1 | S001 | MH23 | {before:04X}h | MH23 | {after:04X}h | updated |");
    assert!(report.contains(&line), "{report}");
    assert!(!report.contains("<b>") && report.lines().all(|line| !line.starts_with("#|")));
    let columns = |line: &str| line.matches('|').count();
    assert_eq!(report.lines().find(|it| it.starts_with("| bus0 | 2 |")).map(columns), Some(9));
    assert_eq!(field.files("eeprom"), ["eeprom-bus1-node1.hex", "eeprom-bus1-node2.hex"]);
    assert_eq!(fs::read_dir(field.folder().parent().unwrap()).unwrap().count(), 1);
    let image = Image::parse("image.hex", field.text("image.hex").as_bytes()).unwrap();
    assert!(image.bytes() == new().bytes());
}

#[test]
fn a_folder_of_another_image_or_in_use_or_from_the_future_is_refused() {
    let field = Field::new([vec![module(1)]]);
    assert!(matches!(field.roll_back_on(Vec::new()), Err(Error::NoRecord(_))));
    assert!(!field.folder().exists());
    field.roll_out();
    let record = snapshot(&field.folder());
    for other in [firmware(3), new().without_crc()] {
        assert!(matches!(field.try_roll_out(&other), Err(Error::OtherJob(..))));
    }

    let lock = fs::File::open(field.folder().join(".lock")).unwrap();
    lock.lock().unwrap();
    assert!(matches!(field.try_roll_out(&new()), Err(Error::InUse(_))));
    assert!(matches!(field.roll_back_on(Vec::new()), Err(Error::InUse(_))));
    drop(lock);
    assert!(snapshot(&field.folder()) == record);

    let journal = field.text("journal.json");
    let write = |text: &str| fs::write(field.folder().join("journal.json"), text).unwrap();
    write(&journal.replacen("\"version\": 1", "\"version\": 2", 1));
    assert!(matches!(field.try_roll_out(&new()), Err(Error::Newer(_, 2))));
    write(&journal[..100]);
    assert!(matches!(field.try_roll_out(&new()), Err(Error::Damaged(..))));
}

#[test]
fn files_that_were_in_the_folder_stay() {
    let field = Field::new([vec![module(1)]]);
    fs::create_dir(field.folder()).unwrap();
    let names = ["report.md", "image.hex", "eeprom-bus1-node1.hex"];
    names.iter().for_each(|name| fs::write(field.folder().join(name), "mine").unwrap());
    assert!(matches!(field.try_roll_out(&new()), Err(Error::Occupied(_))));
    fs::remove_file(field.folder().join("report.md")).unwrap();
    assert_eq!(fates(&field.roll_out()), "D");
    assert!(names[1..].iter().all(|name| field.text(name) == "mine"));
    assert_eq!(fates(&field.roll_back()), "D");
}

#[test]
fn a_damaged_backup_is_never_flashed_but_other_line_ends_are_no_damage() {
    let field = Field::new([vec![module(1)]]);
    field.roll_out();
    let name = field.files("flash").remove(0);
    let (backup, journal) = (field.text(&name), field.text("journal.json"));
    let write = |name: &str, text: &str| fs::write(field.folder().join(name), text).unwrap();
    let assert_refused = || {
        assert!(matches!(error(&field.roll_back(), 0).cause, Cause::UnfitImage { .. }));
        assert!(field.lines[0].runs(0, &new()));
    };
    write(&name, &firmware(3).to_hex());
    assert_refused();
    write(&name, &backup.replace("\r", "").replace('\n', "\r\n"));
    write("journal.json", &journal.replace(&name, &format!("../record/{name}")));
    assert_refused();
    write("journal.json", &journal);
    assert_eq!(fates(&field.roll_back()), "D");
}

#[test]
fn a_calibration_that_has_changed_since_is_saved_beside_the_first() {
    let field = Field::new([vec![module(1)]]);
    field.roll_out();
    field.roll_back();
    let first = field.text("eeprom-bus1-node1.hex");
    field.lines[0].module(0, |module| module.eeprom_mut()[0x300] ^= 1);
    field.roll_out();
    assert_eq!(field.files("eeprom"), ["eeprom-bus1-node1-2.hex", "eeprom-bus1-node1.hex"]);
    assert_eq!(field.text("eeprom-bus1-node1.hex"), first);
}

#[test]
fn nothing_is_erased_if_the_backup_cannot_be_saved() {
    let field = Field::new([vec![module(1), module(2)]]);
    let draft = field.folder().join(".draft");
    // A folder in the draft's place makes every write fail, for root too.
    field.lines[0].after_flash_operations(0, 1, move |_| fs::create_dir(draft).unwrap());
    let summary = field.roll_out();
    assert_eq!(fates(&summary), "DF");
    assert!(matches!(error(&summary, 1).cause, Cause::NotSaved(_)));
    assert!(summary.unrecorded.is_some() && field.lines[0].was_never_stopped(1));
}

#[test]
fn a_journal_is_read_however_an_editor_saved_it_and_a_wrong_value_is_named() {
    let field = Field::new([vec![module(1), module(2)]]);
    field.roll_out();
    let (text, path) =
        (format!("\u{FEFF}{}", field.text("journal.json")), field.folder().join("journal.json"));
    let mut journal = field.journal();
    for content in
        [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        fs::write(&path, content).unwrap();
        assert_eq!(fates(&field.roll_out()), "HH");
    }
    journal["modules"][1]["before"]["crc"] = "E2B4".into();
    fs::write(&path, journal.to_string()).unwrap();
    let error = field.roll_back_on(Vec::new()).unwrap_err().to_string();
    assert!(error.contains("module 2 (bus \"bus0\", node 2): `before.crc`"), "{error}");
}

#[test]
fn a_report_that_cannot_be_replaced_is_a_warning() {
    let field = Field::new([vec![module(1), module(2)]]);
    let report = field.folder().join("report.md");
    field.lines[0].after_flash_operations(0, 1, move |_| {
        fs::remove_file(&report).and_then(|()| fs::create_dir(&report)).unwrap();
    });
    let summary = field.roll_out();
    assert_eq!((fates(&summary), &summary.unrecorded), ("DD".into(), &None));
    assert!(summary.warnings[0].contains("report.md"), "{:?}", summary.warnings);
}

#[test]
fn an_edited_backup_is_known_from_its_journal() {
    let field = Field::new([vec![module(1), module(2)]]);
    field.roll_out();
    let [first, second, copy] = ["eeprom-bus1-node1.hex", "eeprom-bus1-node2.hex", "copy.hex"]
        .map(|it| field.folder().join(it));
    fs::copy(&second, &first).and_then(|_| fs::copy(&second, &copy)).unwrap();
    assert!(matches!(check_backup(&first), Err(Error::Damaged(..))));
    assert_eq!([check_backup(&second), check_backup(&copy)], [Ok(()), Ok(())]);
}
