//! One module with our open bootloader.

use std::num::NonZeroU8;
use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{
    Action, Blame, Cause, ModuleState, Options, Protocol, Stage, StreamId, Warning,
};
use elmbflash_images::Image;
use elmbflash_protocol::{ByteAddress, Chip, Trailer, crc16};
use elmbflash_simulator::{BootloaderKind, Faults, Module, Quirk, ResetCause, When};

use crate::rack::*;

#[test]
fn every_protocol_updates_both_chips() {
    for chip in [Chip::At90can64, Chip::At90can128] {
        for protocol in PROTOCOLS {
            // The CRC falls before, across and after a page's end, and the last segment is full.
            for length in [2, 254, 255, 256, 889, 5000] {
                let mut rack = Rack::new([Module::builder(chip, node(1))]);
                let image = firmware(length, 1);
                let update = rack.flash(&image, &by(protocol)).unwrap();
                assert_eq!((update.action, update.confirmed), (Action::Flashed, true));
                assert_eq!((update.chip, update.protocol), (Some(chip), Some(protocol)));
                rack.assert_runs(0, &image);
            }
        }
    }
}

#[test]
fn a_full_chip_is_updated_without_asking_its_application_for_a_check_that_may_hang_it() {
    let image = firmware(Chip::At90can128.code_capacity() as usize, 1);
    for protocol in [Protocol::Block, Protocol::Stream] {
        let large = Module::builder(Chip::At90can128, node(1));
        let mut rack = Rack::new([large]);
        assert!(rack.flash(&image, &by(protocol)).unwrap().confirmed);
        rack.assert_runs(0, &image);
        assert!(!rack.flasher().verify(node(1), &image).unwrap().flash_checked);
        assert!(!rack.sent().any(|frame| frame.data().starts_with(&[0x40, 0x00, 0x30, 1])));
    }
}

#[test]
fn data_beyond_the_crc_goes_by_any_protocol_but_block() {
    let code = firmware(600, 1).bytes().to_vec();
    let body = [&code[..], &crc16(&code).to_be_bytes(), b"a table"].concat();
    let trailer = Trailer::sealed(ByteAddress(602));
    let image = Image::from_flash(&body).with_trailer(Chip::At90can64, trailer);
    for protocol in [Protocol::Elmb, Protocol::Stream] {
        let mut rack = Rack::new([module(1)]);
        rack.flash(&image, &by(protocol)).unwrap();
        rack.assert_runs(0, &image);
    }
    let mut rack = Rack::new([module(1)]);
    assert_eq!(rack.flash(&image, &by(Protocol::Block)).unwrap_err().blame(), Blame::Image);
    rack.assert_never_stopped(0);
}

#[test]
fn what_is_held_already_erases_nothing_but_an_equal_crc_is_not_enough() {
    let image = firmware(2000, 1);
    for protocol in PROTOCOLS {
        let mut rack = Rack::new([module(1).image(&image).unwrap()]);
        let held = rack.flash(&image, &by(protocol)).unwrap();
        assert_eq!(held.action, Action::AlreadyHeld);
        rack.assert_restarted_unchanged(0);

        let other = with_same_crc(&image);
        let update = rack.flash(&other, &by(protocol)).unwrap();
        assert_eq!((update.action, update.crc), (Action::Flashed, held.crc));
        rack.assert_runs(0, &other);
    }
}

#[test]
fn a_delta_sends_little_whether_or_not_the_old_image_is_sealed() {
    let old = firmware(20_000, 1);
    for holder in [module(1).image(&old).unwrap(), module(1).flash(old.bytes())] {
        let mut rack = Rack::new([holder]);
        let outcome = rack.flash_all(&[1], &grown(&old), &from(&old)).remove(0);
        assert_eq!(outcome.warnings, []);
        rack.assert_runs(0, &grown(&old));
        assert!(rack.stream_frames() < 200, "{}", rack.stream_frames());
    }
}

#[test]
fn a_wrong_old_image_is_noticed_even_if_its_crc_is_right() {
    let old = firmware(5000, 1);
    for held in [firmware(5000, 2), with_same_crc(&old)] {
        let mut rack = Rack::new([module(1).image(&held).unwrap()]);
        let outcome = rack.flash_all(&[1], &grown(&old), &from(&old)).remove(0);
        assert_eq!(outcome.warnings, [Warning::NotTheOldImage]);
        rack.assert_runs(0, &grown(&old));
    }
}

#[test]
fn a_cancelled_update_tells_the_state_and_the_next_one_resumes() {
    let image = firmware(20_000, 1);
    let mut whole = Rack::new([module(1)]);
    whole.flash(&image, &Options::default()).unwrap();

    for protocol in PROTOCOLS {
        let mut rack = Rack::new([module(1)]);
        let error = rack.cancel_flash(&image, &by(protocol), (Stage::Writing, 75));
        assert_eq!((error.cause, error.state), (Cause::Cancelled, Some(ModuleState::HalfWritten)));
        assert_eq!(rack.flash(&image, &Options::default()).unwrap().action, Action::Flashed);
        rack.assert_runs(0, &image);
        assert!(rack.stream_frames() < whole.stream_frames() / 3);
    }
}

#[test]
fn an_update_cancelled_before_it_writes_leaves_the_application_running() {
    let (image, options) = (firmware(2000, 1), Options::default());
    let mut rack = Rack::new([module(1)]);
    let error = rack.cancel_flash(&image, &options, (Stage::Identifying, 0));
    assert_eq!(error.state, Some(ModuleState::Untouched));
    rack.assert_never_stopped(0);

    let error = rack.cancel_flash(&image, &options, (Stage::Entering, 0));
    assert_eq!(error.state, Some(ModuleState::Untouched));
    rack.assert_never_stopped(0);

    let error = rack.cancel_flash(&image, &by(Protocol::Elmb), (Stage::Erasing, 0));
    assert_eq!(error.state, Some(ModuleState::Restarted));
    rack.assert_restarted_unchanged(0);
}

#[test]
fn an_image_too_large_is_refused_as_early_as_the_chip_is_known() {
    let image = firmware(60_000, 1);
    let mut rack = Rack::new([module(1).quirk(Quirk::TellsChip)]);
    let error = rack.flash(&image, &Options::default()).unwrap_err();
    assert_eq!((error.blame(), error.state), (Blame::Image, Some(ModuleState::Untouched)));
    rack.assert_never_stopped(0);

    let mut rack = Rack::new([module(1)]);
    let error = rack.flash(&image, &Options::default()).unwrap_err();
    assert_eq!((error.blame(), error.state), (Blame::Image, Some(ModuleState::Restarted)));
    rack.assert_restarted_unchanged(0);
}

#[test]
fn another_device_and_a_dry_run_stop_nothing() {
    let (image, mut options) = (firmware(500, 1), Options::default());
    let mut rack = Rack::new([module(1).name("a longer name")]);
    options.device = Some("MiHV");
    let found = Some("a longer name".into());
    let cause = rack.flash(&image, &options).unwrap_err().cause;
    assert_eq!(cause, Cause::WrongDevice { wanted: "MiHV".into(), found });

    (options.device, options.dry_run) = (Some("a longer name"), true);
    assert_eq!(rack.flash(&image, &options).unwrap().action, Action::DryRun);
    assert!(rack.sent().all(|frame| [0x40, 0x60, 0x70].contains(&frame.data()[0])));
    rack.assert_never_stopped(0);
}

#[test]
fn an_application_that_cannot_confirm_is_a_warning() {
    let image = firmware(500, 1);
    for (quirk, warning) in [
        (Quirk::NoFlashCheck, Warning::Unconfirmed),
        (Quirk::Hung, Warning::SilentApplication),
        (Quirk::Silent, Warning::SilentApplication),
    ] {
        let mut rack = Rack::new([module(1).flash(&[]).quirk(quirk), module(2)]);
        let outcome = rack.flash_all(&[1], &image, &Options::default()).remove(0);
        assert!(!outcome.result.unwrap().confirmed);
        assert_eq!(outcome.warnings, [warning]);
        rack.assert_runs(0, &image);
    }
}

#[test]
fn a_module_without_a_bootloader_says_so() {
    let mut rack = Rack::new([module(1).bootloader(BootloaderKind::Absent)]);
    let error = rack.flash(&firmware(500, 1), &Options::default()).unwrap_err();
    assert_eq!((error.cause, error.state), (Cause::NoBootloader, Some(ModuleState::Untouched)));
}

#[test]
fn an_update_survives_a_bad_bus_and_a_reset() {
    let faults = Faults {
        duplication: 0.02,
        delay: 0.01,
        longest_delay: Duration::from_millis(200),
        ..Faults::loss(0.01)
    };
    for (protocol, frames) in PROTOCOLS.into_iter().zip([3000, 500, 300]) {
        let image = firmware(6000, 1);
        let mut rack = Rack::new([module(1).quirk(Quirk::NoEntryReply)]);
        rack.bus.set_faults(faults);
        let id = rack.ids[0];
        rack.bus.schedule(When::HostFrames(frames), move |bus| {
            bus.device_mut(id).reset(ResetCause::BrownOut)
        });
        assert_eq!(rack.flash(&image, &by(protocol)).unwrap().action, Action::Flashed);
        rack.assert_runs(0, &image);
    }
}

#[test]
fn a_module_that_dies_is_given_up_within_half_a_minute() {
    for protocol in PROTOCOLS {
        let mut rack = Rack::new([module(1), module(2)]);
        let id = rack.ids[0];
        rack.bus.schedule(When::HostFrames(200), move |bus| bus.device_mut(id).power_off());
        let error = rack.flash(&firmware(6000, 1), &by(protocol)).unwrap_err();
        assert!(matches!(error.cause, Cause::FellSilent(_)), "{error}");
        assert!(rack.bus.now() < Duration::from_secs(30), "{protocol}: {:?}", rack.bus.now());
    }
}

#[test]
fn the_load_limit_holds_in_every_second() {
    for protocol in PROTOCOLS {
        let (mut rack, image) = (Rack::new([module(1)]), firmware(4000, 1));
        let tenth = NonZeroU8::new(10).unwrap();
        rack.flasher().max_load(tenth).flash(&[node(1)], &image, &by(protocol)).unwrap();
        rack.assert_runs(0, &image);

        let mut busy = vec![Duration::ZERO; rack.bus.now().as_secs() as usize + 1];
        for logged in rack.bus.log() {
            busy[logged.start.as_secs() as usize] += logged.end - logged.start;
        }
        let busiest = busy.into_iter().max().unwrap().as_millis();
        assert!((80..=103).contains(&busiest), "{protocol}: {busiest} ms");
    }
}

#[test]
fn the_stream_goes_to_the_identifier_that_is_chosen() {
    assert_eq!(StreamId::new(0x200).unwrap_err().blame(), Blame::Usage);
    let (mut rack, image, mut options) =
        (Rack::new([module(1)]), firmware(900, 1), Options::default());
    options.stream_id = StreamId::new(0x6A0).unwrap();
    rack.flash(&image, &options).unwrap();
    rack.assert_runs(0, &image);
    assert!(rack.sent().all(|frame| [0x000, 0x601, 0x701, 0x6A0].contains(&frame.id())));
}
