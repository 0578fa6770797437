//! The trial on a module, with no test on the emulator before it.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Cause, Flasher, ModuleState, Options, Outcome, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::{Rig, Setup, firmware};

use crate::release::Release;

const CHIP: Chip = Chip::At90can64;
const OLD_VERSION: &str = "VERSION=\"MH23\"";
const WIPES_ALL: &str = "AT_START=for (uint8_t *at = (uint8_t *)0xf0; at < (uint8_t *)0x110; at++) eeprom_update_byte(at, 0xff)";
/// An emergency at the start that leaves 1001h at 0.
const COMPLAINS: &str = "IN_LOOP=static uint8_t told; \
    if (!told) { told = 1; send(0x80 + node, (const uint8_t[]){0, 0x50, 0, 0x11, 0, 0, 0, 0}, 8); }";
/// A wait of 3.3 s in the C library's start-up code, which is before `main` stops the watchdog.
const STARTS_SLOWLY: &str = r#"AT_START=__asm__(".pushsection .init3,\"ax\"\nldi r24, 50\n1: sbiw r26, 1\nbrne 1b\ndec r24\nbrne 1b\n.popsection")"#;

struct Module {
    rig: Rig,
    old: Image,
    setup: Setup,
}

impl Module {
    fn running(defines: &[&str], secure: bool) -> Self {
        let key = secure.then(|| firmware::test_key().public_key());
        let setup = Setup { key, ..Setup::new(CHIP) };
        let old = build(&setup, &[defines, &[OLD_VERSION]].concat());
        let mut rig = setup.clone().holding(&old).rig();
        rig.emergency();
        rig.reset_node();
        rig.boot_up();
        // The host was not there when the application started.
        rig.bus.run_for(Duration::from_millis(200));
        while let Ok(Some(_)) = rig.bus.receive(Duration::ZERO) {}
        Self { rig, old, setup }
    }

    fn update(&mut self, defines: &[&str], options: &Options) -> Outcome {
        let (image, node) = (build(&self.setup, defines), self.setup.node);
        Flasher::new(&mut self.rig.bus).seed(1).flash(&[node], &image, options).unwrap().remove(0)
    }

    #[track_caller]
    fn assert_runs_old(&self) {
        let chip = self.rig.chip();
        assert!(chip.application_section() == firmware::sealed_section(CHIP, &self.old));
        assert!(chip.is_in_application());
    }
}

fn build(setup: &Setup, defines: &[&str]) -> Image {
    let image = Release::build(defines).image;
    if setup.key.is_none() {
        return image;
    }
    let signed = image.signing_request(CHIP, "MiHV", "1").unwrap().sign(&firmware::test_key());
    Image::parse("signed.hex", signed.unwrap().to_hex().as_bytes()).unwrap()
}

fn trial(first: bool, soak_seconds: u64) -> Options<'static> {
    let mut options = Options::default();
    (options.trial, options.first) = (true, first);
    options.soak = Duration::from_secs(soak_seconds);
    options
}

#[test]
fn each_mistake_is_named_and_taken_back_with_the_eeprom() {
    for (defines, soak, words, accept) in [
        (&["WIPES_CALIBRATION"][..], 0, "0200h to 020Fh (calibration)", "--accept eeprom"),
        (&["WIPES_SERIAL"], 0, "(serial number)", "--accept eeprom"),
        (&[WIPES_ALL], 0, "0107h (node-ID)", "--accept eeprom"),
        (&["COUNTS_BOOTS"], 0, "0300h", "--accept eeprom"),
        (&["NAME=\"BATC\""], 0, "calls itself \"BATC\"", "--accept name"),
        (&["REPORTS_A_FAULT"], 0, "stored settings were rejected", "--accept faults"),
        (&["CRASHES_AFTER=3", "WIPES_CALIBRATION"], 5, "watchdog", "mend"),
    ] {
        let mut module = Module::running(&[], false);
        let error = module.update(defines, &trial(true, soak)).result.unwrap_err();
        assert!(error.to_string().contains(words) && error.help().contains(accept), "{error}");
        assert_eq!(error.state, Some(ModuleState::RolledBack), "{error}");
        module.assert_runs_old();
        let eeprom = firmware::calibrated_eeprom(CHIP, module.setup.node);
        assert!(module.rig.chip().eeprom() == eeprom, "{error}");
    }
}

#[test]
fn what_the_old_application_does_too_is_no_mistake() {
    for (defines, first) in [
        (&["COUNTS_BOOTS", "REPORTS_A_FAULT"][..], true),
        (&["COUNTS_BOOTS", "REPORTS_A_FAULT"], false),
        (&[COMPLAINS], true),
        (&[COMPLAINS], false),
    ] {
        let outcome = Module::running(defines, false).update(defines, &trial(first, 0));
        assert!(outcome.result.is_ok(), "{defines:?}: {outcome:?}");
        assert_eq!(outcome.warnings, []);
    }
}

#[test]
fn a_later_module_is_taken_back_for_a_new_fault() {
    let mut module = Module::running(&["REPORTS_A_FAULT"], false);
    let outcome = module.update(&["REPORTS_A_FAULT", COMPLAINS], &trial(false, 0));
    assert!(outcome.result.unwrap_err().to_string().contains("(5000h, 11h)"));
    module.assert_runs_old();
}

#[test]
fn accepted_changes_and_an_unchanged_version_are_warnings() {
    let mut options = trial(true, 0);
    options.accept = "name,eeprom,faults".parse().unwrap();
    let defines = ["NAME=\"BATC\"", "WIPES_CALIBRATION", "REPORTS_A_FAULT", OLD_VERSION];
    let outcome = Module::running(&[], false).update(&defines, &options);
    assert!(outcome.result.is_ok(), "{outcome:?}");
    assert!(
        matches!(
            outcome.warnings[..],
            [Warning::EepromChanged(_), Warning::Faults(_), Warning::SameVersion(_)]
        ),
        "{outcome:?}"
    );
}

#[test]
fn a_secure_bootloader_says_which_bytes_it_cannot_put_back() {
    let mut module = Module::running(&[], true);
    let error = module.update(&["WIPES_SERIAL"], &trial(true, 0)).result.unwrap_err();
    let words = "still differs in 2 bytes at 0100h to 0101h (serial number), from 41 31 to 00 00";
    assert!(error.to_string().contains(words), "{error}");
    module.assert_runs_old();
}

#[test]
fn a_hang_that_feeds_the_watchdog_is_reported_as_out_of_reach() {
    let outcome = Module::running(&[], false).update(&["HANGS_AFTER=3"], &trial(true, 5));
    let error = outcome.result.unwrap_err();
    assert!(error.to_string().contains("fell silent after 3 s"), "{error}");
    let Cause::TrialFailed { obstacle, .. } = error.cause else { panic!("{error}") };
    assert_eq!(
        (obstacle, error.state),
        (Some(Cause::OutOfReach.into()), Some(ModuleState::Written))
    );
}

#[test]
fn a_slow_start_passes_only_without_the_watchdog() {
    let defines = [STARTS_SLOWLY];
    let mut module = Module::running(&[], false);
    let error = module.update(&defines, &trial(true, 0)).result.unwrap_err();
    assert!(error.help().contains("--no-watchdog"), "{error}");
    let mut options = trial(true, 0);
    options.no_watchdog = true;
    module.update(&defines, &options).result.unwrap();
}
