//! A bootloader that offers nothing but object 5F50h.

use std::time::Duration;

use elmbflash_flasher::{Action, Cause, ModuleState, Options, Protocol, Stage};
use elmbflash_protocol::{ByteAddress, Chip, ERASED};
use elmbflash_simulator::{BootloaderKind, Module, ModuleBuilder, Quirk, ResetCause, Running};

use crate::rack::{Rack, by, firmware, node, with_same_crc};

fn original(chip: Chip) -> ModuleBuilder {
    Module::builder(chip, node(1)).bootloader(BootloaderKind::Nikhef)
}

#[test]
fn every_chip_is_updated_from_its_application_or_its_bootloader() {
    let image = firmware(700, 1);
    for chip in Chip::ALL {
        let taciturn =
            original(chip).quirk(Quirk::IgnoresUnknownObjects).quirk(Quirk::NoEntryReply);
        for module in [original(chip), taciturn] {
            for module in [module.clone(), module.flash(&[])] {
                let mut rack = Rack::new([module]);
                rack.bus.run_for(Duration::from_secs(5));
                let update = rack.flash(&image, &Options::default()).unwrap();
                assert_eq!((update.chip, update.protocol), (Some(chip), Some(Protocol::Elmb)));
                rack.assert_runs(0, &image);
            }
        }
    }
}

#[test]
fn no_instruction_reaches_an_application_that_starts_as_the_update_begins() {
    let image = firmware(300, 1);
    for milliseconds in (2700..2850).step_by(2) {
        let mut rack = Rack::new([original(Chip::At90can64)]);
        rack.module_mut(0).reset(ResetCause::PowerOn);
        rack.bus.run_for(Duration::from_millis(milliseconds));
        rack.flash(&image, &Options::default()).unwrap();
        rack.assert_runs(0, &image);
        let is_refusal = |data: &[u8]| data.starts_with(&[0x80, 0x50, 0x5F]);
        assert!(!rack.bus.log().iter().any(|logged| is_refusal(logged.frame.data())));
    }
}

#[test]
fn a_failed_probe_erases_nothing() {
    for quirk in [Quirk::NoEnableEcho, Quirk::NoSignature, Quirk::NoFlashRead] {
        let mut rack = Rack::new([original(Chip::At90can64).quirk(quirk)]);
        let error = rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
        assert!(matches!(error.cause, Cause::ProbeFailed(_) | Cause::UnknownChip(_)), "{error}");
        assert_eq!(error.state, Some(ModuleState::Restarted));
        rack.assert_restarted_unchanged(0);
    }
}

#[test]
fn a_faster_protocol_is_refused() {
    for protocol in [Protocol::Block, Protocol::Stream] {
        let mut rack = Rack::new([original(Chip::At90can64)]);
        let error = rack.flash(&firmware(700, 1), &by(protocol)).unwrap_err();
        assert_eq!(error.cause, Cause::LacksProtocol(protocol));
        rack.assert_restarted_unchanged(0);
    }
}

#[test]
fn reading_back_tells_what_is_held_from_what_has_the_same_crc() {
    let image = firmware(700, 1);
    let mut rack = Rack::new([original(Chip::At90can64).image(&image).unwrap()]);
    assert_eq!(rack.flash(&image, &Options::default()).unwrap().action, Action::AlreadyHeld);
    rack.assert_restarted_unchanged(0);
    rack.flash(&with_same_crc(&image), &Options::default()).unwrap();
    rack.assert_runs(0, &with_same_crc(&image));
}

#[test]
fn neither_an_interrupted_nor_a_wrong_image_is_left_to_start() {
    let (image, cell) = (firmware(2000, 1), ByteAddress(1000));
    let mut interrupted = Rack::new([original(Chip::Atmega128)]);
    interrupted.cancel_flash(&image, &Options::default(), (Stage::Writing, 50));

    let mut worn = Rack::new([original(Chip::Atmega128)]);
    worn.module_mut(0).stick_cell(cell, ERASED);
    let error = worn.flash(&image, &Options::default()).unwrap_err();
    assert_eq!(error.cause, Cause::Mismatch(Some(cell)));

    for mut rack in [interrupted, worn] {
        rack.module_mut(0).reset(ResetCause::PowerOn);
        rack.bus.run_for(Duration::from_secs(6));
        assert_eq!(rack.module(0).running(), Running::Bootloader);
    }
}
