//! `audit` and `inventory`, which stop nothing.

use std::time::Duration;

use elmbflash_rollout::sites::{Audit, SiteFile, take_inventory};
use elmbflash_simulator::{Quirk, ResetCause};

use crate::field::*;
use crate::jobs::*;

#[test]
fn each_status_is_found_and_nothing_is_stopped() {
    let mut field = Field::new([vec![
        module(1),
        module(3),
        module(4).serial(*b"X004"),
        module(5).name("BATC"),
        module(6).image(&new()).unwrap(),
        module(7),
        module(8),
        module(9),
        module(10).quirk(Quirk::NoFlashCheck),
        module(11),
        module(12).quirk(Quirk::NoSerialNumber),
        original(13),
        module(14),
        module(14).serial(*b"TWIN"),
    ]]);
    let line = field.lines[0].clone();
    line.flip_flash_bit(5);
    line.stop_application(8);
    line.module(7, |it| it.set_voltage(900));
    line.flip_flash_bit(7);
    line.send_nmt_stop(11);
    line.stop_application(13);
    let file = site_file(&field, &[&[1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]]);
    let expected = "ok missing unexpected replaced replaced outdated corrupt waiting unchecked \
        unchecked unchecked replaced waiting unexpected";
    let mut expected = Vec::from_iter((1..).zip(expected.split(' ')));
    assert_eq!(statuses(&audit(&field, &file)), expected);

    field.care.allow_live = true;
    expected[8].1 = "corrupt";
    assert_eq!(statuses(&audit(&field, &file)), expected);
    assert!((0..14).all(|index| [6, 11].contains(&index) != line.was_never_stopped(index)));
    assert!(line.module(7, |it| it.voltage()) == 900 && line.module(9, |it| it.is_nmt_stopped()));
}

#[test]
fn after_a_power_cycle_no_module_waits_and_one_that_hangs_is_missing() {
    let old_bootloader = original(2).quirk(Quirk::IgnoresStoredNodeId);
    let field = Field::new([vec![module(1), old_bootloader, module(3).quirk(Quirk::Hung)]]);
    (0..3).for_each(|index| field.lines[0].module(index, |it| it.reset(ResetCause::PowerOn)));
    let report = audit(&field, &site_file(&field, &[&[1, 2, 3]]));
    assert_eq!(statuses(&report), [(1, "ok"), (2, "ok"), (3, "missing")]);
}

#[test]
fn a_crate_without_power_is_missing_and_a_lost_adapter_is_unchecked() {
    let mut field = Field::new([vec![module(1)], vec![module(2)]]);
    field.names.push("unplugged".into());
    field.lines[1].module(0, |it| it.power_off());
    let report = audit(&field, &site_file(&field, &[&[1], &[2], &[3]]));
    assert_eq!(statuses(&report), [(1, "ok"), (2, "missing"), (3, "unchecked")]);
    assert!(report.buses[0].failure.is_none() && report.buses[2].failure.is_some());
}

#[test]
fn a_missing_image_is_a_mistake_on_its_line() {
    let field = Field::new([vec![]]);
    let file = site_file(&field, &[&[1]]);
    std::fs::remove_file(&file.images["MiHV"].path).unwrap();
    assert_eq!(Audit::new(&file).err().unwrap().line, Some(2));
}

#[test]
fn an_inventory_keeps_what_a_person_wrote_and_then_passes_the_audit() {
    let field = Field::new([vec![
        module(1).serial(*b"NEW1"),
        module(2).name("BATC"),
        module(4),
        module(5),
    ]]);
    field.lines[0].stop_application(5);
    field.wait(Duration::from_secs(1));
    let path = site_file(&field, &[&[]]).path;
    let text = r#"version = 1
        [[bus]]
        name = "rack"
        port = "bus0"
        modules = [
          { node = 1, device = "MiHV", serial = "S001", label = "top", image = "old.hex" },
          { node = 2, device = "MiHV", image = "old.hex" },
          { node = 3, device = "MiHV", label = "dead" },
        ]"#;
    let mut file = SiteFile::parse(&path, text.as_bytes()).unwrap();
    let inventories = take_inventory(&mut file, |_| true, &field);
    assert_eq!(inventories[0].silent, [node(3)]);
    let written = file.to_toml();
    let lines = Vec::from_iter(written.lines().filter(|line| line.contains("node")).map(str::trim));
    let expected = [
        r#"{ node = 1, device = "MiHV", serial = "NEW1", label = "top", image = "old.hex" },"#,
        r#"{ node = 2, device = "BATC", serial = "S002" },"#,
        r#"{ node = 3, device = "MiHV", label = "dead" },"#,
        r#"{ node = 4, device = "MiHV", serial = "S004" },"#,
        r#"{ node = 5, device = "?", serial = "S005" },"#,
    ];
    assert_eq!(lines, expected);
    let report = audit(&field, &SiteFile::parse(&path, written.as_bytes()).unwrap());
    assert_eq!(
        statuses(&report),
        [(1, "ok"), (2, "ok"), (3, "missing"), (4, "ok"), (5, "waiting")]
    );
    assert!((0..3).all(|index| field.lines[0].was_never_stopped(index)));
}
