//! A bad release stops at the first module, and stays stopped.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Cause, Flaw, ModuleState};
use elmbflash_images::{Image, PrivateKey};
use elmbflash_rollout::{Ending, Note};
use elmbflash_simulator::{ModuleBuilder, Quirk, ResetCause, When};

use crate::field::*;

/// NIKHEF's bootloader leaves no watchdog running, so this module is out of reach once it hangs.
fn hanging(id: u8) -> ModuleBuilder {
    original(id).quirk_of(&new(), Quirk::Silent)
}

#[test]
fn a_repeated_rollout_hangs_no_second_module_and_one_power_cycle_rescues_all() {
    let mut field = Field::new([vec![hanging(1), hanging(2), hanging(3)]]);
    assert_eq!(fates(&field.roll_out()), "FPP");
    let failure = field.journal()["modules"][0].clone();

    let again = field.roll_out();
    assert_eq!((fates(&again), &*again.rows[0].notes), ("LLL".into(), &[Note::Unfinished][..]));
    assert!(again.failed_images[0].reason.starts_with("bus0, node 1: "));
    assert_eq!(field.journal()["modules"][0], failure);
    assert!(field.lines[0].was_never_stopped(1));

    field.tune = |rollout| rollout.retry = true;
    let retried = field.roll_out();
    assert_eq!(fates(&retried), "FFP");
    assert_eq!(error(&retried, 0).state, Some(ModuleState::Written));
    let report = field.text("report.md");
    assert!(!report.contains("untouched") && report.contains("earlier, the new"), "{report}");

    field.tune_back = |rollback| rollback.recover = Some(Duration::from_secs(60));
    field.lines[0].with(|Rack { bus, ids }| {
        let hung = ids[..2].to_vec();
        bus.schedule(When::Time(bus.now() + Duration::from_secs(30)), move |bus| {
            hung.into_iter().for_each(|id| bus.device_mut(id).reset(ResetCause::PowerOn));
        });
    });
    assert_eq!(fates(&field.roll_back()), "DD");
    assert!((0..2).all(|index| field.lines[0].runs(index, &old())));
    assert!(field.lines[0].was_never_stopped(2));
}

#[test]
fn the_option_that_a_failure_names_lets_the_same_record_go_on() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    let calibration = field.lines[0].eeprom(0);
    (0..2).for_each(|index| field.lines[0].while_running(index, &new(), wipe_calibration));
    let summary = field.roll_out();
    assert!(matches!(error(&summary, 0).cause, Cause::TrialFailed { flaw: Flaw::Eeprom(_), .. }));
    assert!(field.lines[0].eeprom(0) == calibration && field.lines[0].was_never_stopped(1));

    field.tune = |rollout| rollout.accept.name = true;
    assert_eq!(fates(&field.roll_out()), "LL");
    field.tune = |rollout| rollout.accept.eeprom = true;
    assert_eq!(fates(&field.roll_out()), "DD");

    let changed = Note::EepromChanged("16 bytes at 0200h to 020Fh (calibration)".into());
    for fates_wanted in ["DD", "HH"] {
        let summary = field.roll_back();
        assert_eq!(
            (&*fates(&summary), &summary.rows[0].notes),
            (fates_wanted, &vec![changed.clone()])
        );
    }
}

#[test]
fn a_renamed_supply_is_still_known_and_still_a_supply() {
    let renamed = |id| module(id).quirk_of(&new(), Quirk::Renamed);
    let mut field = Field::new([vec![renamed(1), renamed(2)]]);
    assert_eq!(fates(&field.roll_out()), "FP");
    field.tune = |rollout| rollout.accept.name = true;
    assert_eq!([fates(&field.roll_out()), fates(&field.roll_out())], ["DD", "HH"]);
    field.lines[0].module(1, |module| module.set_voltage(900));
    assert_eq!(field.roll_back().ending, Ending::Live);
    field.lines[0].module(1, |module| module.set_voltage(0));
    assert_eq!(fates(&field.roll_back()), "DD");
}

#[test]
fn a_supply_that_is_switched_on_during_its_trial_is_left_running() {
    let field = Field::new([vec![module(1).quirk_of(&new(), Quirk::StartsLive), module(2)]]);
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("FP".into(), Ending::FoundLive));
    assert_eq!(field.lines[0].module(0, |module| module.voltage()), 900);
    assert_eq!(field.roll_out().ending, Ending::Live);
}

#[test]
fn only_the_first_module_is_soaked() {
    let time = |tune| {
        let mut field = Field::new([vec![module(1), module(2), module(3)]]);
        (field.tune, field.care.batch) = (tune, "1".parse().ok());
        assert_eq!(fates(&field.roll_out()), "DDD");
        field.lines[0].with(|rack| rack.bus.now()).as_secs()
    };
    // The old application runs for as long as the new one.
    let more = time(|rollout| rollout.soak = Duration::from_secs(100)) - time(|_| ());
    assert!((200..220).contains(&more), "{more} s");
}

#[test]
fn a_module_that_has_stopped_answering_by_the_end_has_failed() {
    let field = Field::new([vec![module(1), module(2)]]);
    let first = field.lines[0].with(|rack| rack.ids[0]);
    field.lines[0].after_flash_operations(1, 1, move |bus| bus.device_mut(first).power_off());
    let summary = field.roll_out();
    assert_eq!(
        (fates(&summary), error(&summary, 0).state),
        ("FD".into(), Some(ModuleState::Written))
    );
    assert_eq!(field.journal()["modules"][0]["holds"], "unknown");
}

#[test]
fn one_that_has_fallen_into_its_bootloader_is_taken_back_between_hooks_of_its_own() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    field.before = Some(|field, batch| {
        if batch.number == 2 {
            field.lines[0].module(0, |module| {
                module.flash_mut()[100] ^= 1;
                module.reset(ResetCause::Watchdog);
            });
        }
        Ok(())
    });
    let summary = field.roll_out();
    assert_eq!(
        (fates(&summary), error(&summary, 0).state),
        ("FD".into(), Some(ModuleState::RolledBack))
    );
    assert!(field.lines[0].runs(0, &old()));
    assert_eq!(field.take_batches(), [[1], [2], [1]]);
}

#[test]
fn the_plan_warns_of_a_security_counter() {
    let key = PrivateKey::from_pem("key", include_bytes!("../campaigns/test-key.pem")).unwrap();
    let mut field = Field::new([vec![module(1)]]);
    field.care.dry_run = true;
    for (counter, warnings) in [(0, 0), (3, 1)] {
        let request = new().signing_request(CHIP, "MiHV", "2").unwrap().with_counter(counter);
        let image = Image::from_flash(request.unwrap().sign(&key).unwrap().body());
        assert_eq!(field.try_roll_out(&image).unwrap().warnings.len(), warnings);
    }
}
