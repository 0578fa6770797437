//! Who is updated, in what order, and who is never touched.

use std::sync::atomic::Ordering;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{Cause, ModuleState, Warning};
use elmbflash_images::{Image, PrivateKey, parse_eeprom};
use elmbflash_rollout::{Ending, Fate, Reason};
use elmbflash_simulator::{BootloaderKind, Port, Quirk, ResetCause};

use crate::field::*;

#[test]
fn only_outdated_modules_of_that_name_are_stopped() {
    let first =
        vec![module(1), module(2).image(&new()).unwrap(), module(3).name("BATC"), module(4)];
    let mut field = Field::new([first, vec![module(1).seed(9), module(7), module(8)]]);
    field.care.exclude = vec![node(4)];
    field.lines[1].with(|rack| rack.bus.send(&Frame::new(0, &[0x02, 8])).unwrap());
    let summary = field.roll_out();
    assert_eq!(fates(&field.plans.lock().unwrap()[0]), "PHLLPPL");
    assert_eq!((fates(&summary), summary.ending), ("DHLLDDL".into(), Ending::Done));
    for (row, reason) in [(2, Reason::OtherDevice), (3, Reason::Excluded), (6, Reason::NmtStopped)]
    {
        assert_eq!(summary.rows[row].fate, Fate::LeftOut(reason));
    }
    assert!([(0, 0), (1, 0), (1, 1)].iter().all(|&(bus, at)| field.lines[bus].runs(at, &new())));
    assert!((1..4).all(|index| field.lines[0].was_never_stopped(index)));
    assert!(field.lines[1].module(2, |module| module.is_nmt_stopped()));

    let starts = field.lines[0].module(0, |module| module.starts().len());
    assert_eq!(fates(&field.roll_out()), "HHLLHHL");
    assert_eq!(field.plans.lock().unwrap().len(), 1, "nothing is asked if nothing is to be done");
    assert_eq!(field.lines[0].module(0, |module| module.starts().len()), starts);
}

#[test]
fn backups_are_on_disk_before_the_first_erase_and_equal_flashes_share_one() {
    let third = module(3).image(&firmware(3)).unwrap();
    let field = Field::new([vec![module(1), module(2), third]]);
    let seen = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    for index in 0..3 {
        let (folder, seen) = (field.folder(), seen.clone());
        let note = move |_: &mut _| seen.lock().unwrap().push((index, snapshot(&folder)));
        field.lines[0].after_flash_operations(index, 1, note);
    }
    assert_eq!(fates(&field.roll_out()), "DDD");
    assert_eq!((field.files("eeprom").len(), field.files("flash").len()), (3, 2));

    let seen = seen.lock().unwrap();
    assert_eq!(seen.len(), 3);
    for (index, files) in seen.iter() {
        let file = |name: &str| &files.iter().find(|(it, _)| it == name).expect(name).1;
        let journal: serde_json::Value = serde_json::from_slice(file("journal.json")).unwrap();
        let named =
            |memory: &str| file(journal["modules"][index][memory][0]["file"].as_str().unwrap());
        let eeprom = field.lines[0].module(*index, |module| module.eeprom().to_vec());
        assert!(parse_eeprom("", named("eeprom")).unwrap() == eeprom);
        let held = if *index == 2 { firmware(3) } else { old() };
        assert!(section(&Image::parse("a.hex", named("flash")).unwrap()) == section(&held));
    }
}

#[test]
fn a_dry_run_and_a_refusal_change_nothing() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    field.care.dry_run = true;
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("PP".into(), Ending::Planned));
    assert!(summary.estimate.is_some_and(|it| it.ours.as_secs() > 0 && it.foreign > it.ours));
    assert!(!field.folder().exists());

    (field.care.dry_run, field.approves) = (false, false);
    assert_eq!(field.roll_out().ending, Ending::Planned);
    assert_eq!(field.files(""), [".lock"]);
    assert!((0..2).all(|index| field.lines[0].was_never_stopped(index)));
}

#[test]
fn one_live_supply_refuses_the_whole_run() {
    let mut field = Field::new([vec![module(1)], vec![module(1), module(2)]]);
    field.lines[1].module(1, |module| module.set_voltage(1500));
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("PPF".into(), Ending::Live));
    assert!(field.lines[0].was_never_stopped(0) && field.lines[1].was_never_stopped(0));

    field.care.exclude = vec![node(2)];
    assert_eq!(fates(&field.roll_out()), "DDL");
    assert_eq!(field.lines[1].module(1, |module| module.voltage()), 1500);

    (field.care.exclude, field.care.allow_live) = (Vec::new(), true);
    assert_eq!(fates(&field.roll_out()), "HHD");
    assert!(field.warnings.lock().unwrap().iter().any(|it| matches!(it, Warning::Live(_))));
}

#[test]
fn a_supply_that_is_ramped_up_after_the_plan_is_not_stopped() {
    let field = Field::new([vec![module(1), module(2), module(3)]]);
    let second = field.lines[0].with(|rack| rack.ids[1]);
    field.lines[0].after_flash_operations(0, 1, move |bus| bus.device_mut(second).set_voltage(900));
    let summary = field.roll_out();
    assert_eq!(fates(&summary), "DFD");
    assert!(matches!(error(&summary, 1).cause, Cause::Live(_)));
    assert!(field.lines[0].was_never_stopped(1));
}

#[test]
fn a_bad_image_costs_the_first_module_a_restart_and_no_other_anything() {
    for quirk in
        [Quirk::Hung, Quirk::Silent, Quirk::ResetsAtOnce, Quirk::ResetsLater, Quirk::NoEntry]
    {
        let flawed =
            |id| module(id).quirk_of(&new(), quirk).quirk_of(&new(), Quirk::NeverFeedsWatchdog);
        let mut field = Field::new([vec![flawed(1), flawed(2)], vec![flawed(1)]]);
        field.tune = |rollout| rollout.retry = true;
        for _ in 0..2 {
            let summary = field.roll_out();
            assert_eq!((fates(&summary), summary.ending), ("FPP".into(), Ending::FirstFailed));
            assert_eq!(error(&summary, 0).state, Some(ModuleState::RolledBack), "{quirk:?}");
            assert!(field.lines[0].runs(0, &old()));
            assert!(field.lines[0].was_never_stopped(1) && field.lines[1].was_never_stopped(0));
        }
    }
}

#[test]
fn a_later_module_that_fails_its_trial_goes_back_alone() {
    let field = Field::new([vec![module(1), module(2).quirk_of(&new(), Quirk::Hung), module(3)]]);
    assert_eq!(fates(&field.roll_out()), "DFD");
    assert!(field.lines[0].runs(1, &old()) && field.lines[0].runs(2, &new()));
}

#[test]
fn a_dead_module_or_bus_stops_no_other() {
    let mut field = Field::new([
        vec![module(1).bootloader(BootloaderKind::Absent), module(2), module(3), module(4)],
        vec![module(1)],
        Vec::new(),
    ]);
    field.names.push("missing".into());
    let third = field.lines[0].with(|rack| rack.ids[2]);
    field.lines[0].after_flash_operations(2, 2, move |bus| bus.device_mut(third).power_off());
    field.lines[1].after_flash_operations(0, 2, |bus| bus.set_port(Port::Absent));
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("FDFDF".into(), Ending::Done));
    assert_eq!(Vec::from_iter(summary.dead_buses.iter().map(|it| &*it.0)), ["bus2", "missing"]);
    assert!(field.text("report.md").contains("| missing | all | - | no such bus |"));

    field.plug_in();
    field.lines[0].module(2, |module| module.reset(ResetCause::PowerOn));
    assert_eq!(fates(&field.roll_out()), "FHDHD");
    assert!(field.lines[0].runs(2, &new()) && field.lines[1].runs(0, &new()));
}

#[test]
fn a_named_node_that_is_missing_is_a_failure() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    field.care.nodes = vec![node(2), node(9)];
    let summary = field.roll_out();
    assert_eq!(fates(&summary), "LDF");
    assert_eq!(error(&summary, 2).cause, Cause::NoAnswer);
}

#[test]
fn a_crate_that_has_just_got_power_is_waited_for() {
    let field = Field::new([vec![module(1), module(2)]]);
    (0..2).for_each(|index| field.lines[0].module(index, |it| it.reset(ResetCause::PowerOn)));
    assert_eq!(fates(&field.roll_out()), "DD");
}

#[test]
fn a_bootloader_that_the_record_does_not_know_is_left_alone() {
    let field = Field::new([vec![module(1), module(2).flash(&[])]]);
    let summary = field.roll_out();
    assert_eq!(summary.rows[1].fate, Fate::LeftOut(Reason::InBootloader));
    assert_eq!(field.lines[0].module(1, |module| module.flash_operations()), 0);
}

#[test]
fn every_bootloader_takes_a_rollout_and_a_rollback() {
    let pem = include_bytes!("../campaigns/test-key.pem");
    let key = PrivateKey::from_pem("test-key.pem", pem).unwrap();
    let [old, new] = [old(), new()].map(|image| {
        let sealed = image.signing_request(CHIP, "MiHV", "1").unwrap().sign(&key).unwrap();
        Image::from_flash(sealed.body())
    });
    let modules = [
        module(1).bootloader(BootloaderKind::Secure(key.public_key())),
        module(2),
        original(3).quirk(Quirk::WritesBytewise).quirk(Quirk::IgnoresStoredNodeId),
    ];
    let field = Field::new([modules.map(|module| module.image(&old).unwrap()).into()]);
    assert_eq!(fates(&field.try_roll_out(&new).unwrap()), "DDD");
    assert!((0..3).all(|index| field.lines[0].runs(index, &new)));
    assert_eq!(field.files("flash").len(), 1);
    assert_eq!(fates(&field.roll_back()), "DDD");
    assert!((0..3).all(|index| field.lines[0].runs(index, &old)));
}

#[test]
fn applications_that_cannot_tell_their_crc_are_known_from_the_journal() {
    let field =
        Field::new([vec![module(1).quirk(Quirk::NoFlashCheck).quirk(Quirk::NoSerialNumber)]]);
    assert_eq!([fates(&field.roll_out()), fates(&field.roll_out())], ["D", "H"]);
    assert_eq!([fates(&field.roll_back()), fates(&field.roll_back())], ["D", "H"]);
    assert!(field.lines[0].runs(0, &old()));
}

#[test]
fn ctrl_c_in_the_first_modules_update_starts_no_other() {
    let field = Field::new([vec![module(1), module(2)]]);
    let cancel = field.cancel.clone();
    field.lines[0].after_flash_operations(0, 1, move |_| cancel.store(true, Ordering::Relaxed));
    assert_eq!(field.roll_out().ending, Ending::Cancelled);
    assert!(field.lines[0].was_never_stopped(1));

    field.cancel.store(false, Ordering::Relaxed);
    assert_eq!(field.roll_out().ending, Ending::Done);
    assert!((0..2).all(|index| field.lines[0].runs(index, &new())));
}
