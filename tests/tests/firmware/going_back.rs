//! The flasher's side of a trial, against images that really hang, crash or ignore the watchdog.

use elmbflash_flasher::{Cause, Flaw, ModuleState, Options};
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::{Setup, assemble, firmware};

use crate::host::*;
use crate::process::on_both_chips_at_once;
use crate::trial::hanging;

fn on_trial() -> Options<'static> {
    let mut options = Options::default();
    options.trial = true;
    options
}

fn resetting() -> Image {
    Image::from_flash(&assemble("put WDTCR, 1 << WDE"))
}

/// The demo with a `nop` for each `wdr`.
fn never_feeding(chip: Chip) -> Image {
    let demo = firmware::demo(chip);
    let words =
        demo.bytes().chunks(2).map(|word| if word == [0xA8, 0x95] { &[0, 0] } else { word });
    let bytes = words.flatten().copied().collect::<Vec<_>>();
    assert!(bytes != demo.bytes());
    Image::from_flash(&bytes)
}

/// The released ones are the open ones alone: reading a flash back from them is slow to emulate.
fn old_and_new(chip: Chip) -> impl Iterator<Item = Setup> {
    let released = released_bootloaders().filter(|setup| setup.key.is_none());
    every_bootloader().chain(released).filter(move |setup| setup.chip == chip)
}

fn assert_goes_back(setup: &Setup, bad: Image) -> Flaw {
    let mut rig = in_application(setup);
    let error = flash(&mut rig, &suited(setup, bad), &on_trial()).unwrap_err();
    assert_eq!(error.state, Some(ModuleState::RolledBack), "{}: {error}", kind(setup));
    rig.assert_holds(&setup.application);
    let resets = rig.chip().watchdog_resets();
    rig.bus.run_for(ms(2500));
    assert!(rig.chip().is_in_application() && rig.chip().watchdog_resets() == resets);
    match error.cause {
        Cause::TrialFailed { flaw, obstacle: None } => flaw,
        other => panic!("{other}"),
    }
}

#[test]
fn an_image_that_hangs_is_taken_back() {
    on_both_chips_at_once(|chip| {
        for setup in every_bootloader().filter(|setup| setup.chip == chip) {
            assert!(matches!(assert_goes_back(&setup, hanging()), Flaw::Reset(Some(_))));
        }
    });
}

#[test]
fn an_image_that_crashes_is_taken_back_by_released_bootloaders_too() {
    on_both_chips_at_once(|chip| {
        for setup in old_and_new(chip).filter(|setup| setup.key.is_none()) {
            let flaw = assert_goes_back(&setup, resetting());
            assert!(flaw.to_string().contains("watchdog"), "{flaw}");
        }
    });
}

#[test]
fn a_released_bootloader_cannot_take_back_a_hang_and_the_flasher_says_so() {
    let mut rig = in_application(&released_bootloaders().next().unwrap());
    let error = flash(&mut rig, &hanging(), &on_trial()).unwrap_err();
    assert_eq!(error.state, Some(ModuleState::Written));
    assert!(matches!(error.cause, Cause::TrialFailed { obstacle: Some(_), .. }), "{error}");
}

#[test]
fn an_application_that_never_feeds_the_watchdog_passes_and_is_not_reset_afterwards() {
    on_both_chips_at_once(|chip| {
        for setup in old_and_new(chip).filter(|setup| !setup.options.anti_rollback) {
            let mut rig = in_application(&setup);
            let image = suited(&setup, never_feeding(chip));
            assert!(assert_updates(&mut rig, &image, &on_trial()).tried);
            rig.bus.run_for(ms(3000));
            assert!(rig.chip().is_in_application() && rig.chip().watchdog_resets() == 0);
        }
    });
}

#[test]
fn without_a_trial_an_image_that_keeps_resetting_is_a_failure() {
    let mut rig = in_application(&Setup::new(Chip::At90can64).with_demo());
    let error = flash(&mut rig, &resetting(), &Options::default()).unwrap_err();
    assert!(error.to_string().contains("watchdog"), "{error}");
}
