//! The bootloader's side of a trial: the start with the watchdog running, and the ways back.

use elmbflash_images::Image;
use elmbflash_protocol::object::{self, program_control};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::status::Features;
use elmbflash_protocol::{Chip, emergency};
use elmbflash_tests::chip::register::WDTCR;
use elmbflash_tests::{Rig, Setup, assemble};

use crate::hand_over::assert_handed_over_clean;
use crate::host::*;

const WATCHDOG_RESET: u8 = 0x08;

pub fn hanging() -> Image {
    Image::from_flash(&[0xFF, 0xCF])
}

fn holding(setup: Setup, image: Image) -> Setup {
    let image = suited(&setup, image);
    setup.holding(&image)
}

fn on_trial(setup: &Setup) -> Rig {
    let mut rig = in_bootloader(setup);
    rig.write(object::PROGRAM_CONTROL, &[program_control::START_ON_TRIAL]).unwrap();
    rig
}

#[test]
fn each_bootloader_announces_what_it_offers() {
    for setup in every_bootloader().chain(released_bootloaders()) {
        let mut rig = in_bootloader(&setup);
        let features = Features::parse(rig.read(object::CAPABILITIES).unwrap().try_into().unwrap());
        let is_new = !setup.first_release;
        assert_eq!([features.trial, features.burst_read], [is_new; 2]);
        assert_eq!(features.anti_rollback, setup.options.anti_rollback);
        assert_eq!(rig.read(object::SECURITY_COUNTER).is_ok(), features.anti_rollback);
        let version = rig.read(object::SOFTWARE_VERSION).unwrap();
        assert_eq!(version[2..], *if is_new { b"20" } else { b"10" });
        let trial = rig.write(object::PROGRAM_CONTROL, &[program_control::START_ON_TRIAL]);
        assert_eq!(trial.is_ok(), features.trial);
    }
}

#[test]
fn an_application_that_hangs_on_trial_is_reset_after_two_seconds() {
    for setup in every_bootloader() {
        for setup in [setup.clone(), setup.with_watchdog_fused_on()] {
            let mut rig = on_trial(&holding(setup, hanging()));
            let started = rig.now();
            // The power-on flag of before the trial is gone.
            assert_eq!(rig.emergency(), emergency::in_control(rig.chip().chip(), WATCHDOG_RESET));
            assert!((ms(2000)..ms(2100)).contains(&(rig.now() - started)));
        }
    }
}

#[test]
fn no_other_start_leaves_the_watchdog_on() {
    let starts: [fn(&mut Rig); 3] = [
        |rig| rig.reset_node(),
        |rig| assert!(rig.write(object::PROGRAM_CONTROL, &[program_control::START]).is_ok()),
        |rig| rig.bus.run_for(ms(4100)),
    ];
    for (setup, start) in every_bootloader().zip(starts.into_iter().flat_map(|start| [start; 2])) {
        let mut rig = on_trial(&holding(setup.at(1_000_000, 125_000), hanging()));
        rig.emergency();
        start(&mut rig);
        rig.bus.run_for(ms(2500));
        assert!(rig.chip().is_in_application());
        assert_eq!(rig.chip().watchdog_resets(), 1);
        assert_handed_over_clean(&rig, WATCHDOG_RESET);
    }
}

#[test]
fn a_jump_is_no_reset_even_if_the_application_leaves_mcusr_and_the_watchdog_alone() {
    for setup in every_bootloader() {
        let jump = assemble(&format!("rjmp 2f $ 2: jmp {}", setup.chip.boot_start().0));
        let mut rig = on_trial(&holding(setup, Image::from_flash(&jump)));
        assert_eq!(rig.emergency(), emergency::in_control(rig.chip().chip(), 0));
        assert_eq!(rig.chip().hand_overs()[0].registers[usize::from(WDTCR)], 0x0F);
        rig.bus.run_for(ms(4500));
        assert_eq!((rig.chip().watchdog_resets(), rig.chip().hand_overs().len()), (0, 1));
    }
}

#[test]
fn a_trial_that_was_refused_is_forgotten() {
    let chip = Chip::At90can64;
    let mut rig = in_bootloader(&Setup::new(chip));
    let refusal = rig.write(object::PROGRAM_CONTROL, &[program_control::START_ON_TRIAL]);
    assert_eq!(refusal, Err(AbortCode::WRONG_STATE));
    assert_updates(&mut rig, &elmbflash_tests::firmware::demo(chip), &Default::default());
    assert_handed_over_clean(&rig, 0x01);
}

#[test]
fn a_repeat_that_reaches_the_demo_does_nothing() {
    let mut rig = on_trial(&Setup::new(Chip::At90can64).with_demo());
    rig.boot_up();
    rig.write(object::PROGRAM_CONTROL, &[program_control::START_ON_TRIAL]).unwrap_err();
    assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
}
