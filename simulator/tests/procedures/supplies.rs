//! A miniHV that has a voltage on, and other applications that must not be stopped.

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Cause, Flaw, ModuleState, Options, Outcome, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::NMT_RESET_NODE;
use elmbflash_simulator::{Quirk, Running};

use crate::rack::*;
use crate::talker::Talker;
use crate::trials::on_trial;

/// A miniHV after its manual, with the values of 2000h:1, 3 and 5.
fn dry_run(version: [&'static [u8; 4]; 2], values: [Option<u16>; 3]) -> Vec<Warning> {
    let mut rack = Rack::new([]);
    rack.bus.attach(Talker::answering(move |frame| {
        let (Some(0x601), &[0x40, low, high, sub, ..]) = (frame.data_id(), frame.data()) else {
            return Vec::new();
        };
        let value = match (u16::from_le_bytes([low, high]), sub) {
            (0x1008, 0) => Some((0x43, *b"MiHV")),
            (0x100A, 0 | 1) => Some((0x43, *version[usize::from(sub)])),
            (0x2000, 1 | 3 | 5) => {
                values[usize::from(sub / 2)].map(|it| (0x4B, u32::from(it).to_le_bytes()))
            }
            _ => None,
        };
        let (command, [a, b, c, d]) = value.unwrap_or((0x80, [0, 0, 2, 6]));
        vec![Frame::new(0x581, &[command, low, high, sub, a, b, c, d])]
    }));
    let mut options = Options::default();
    options.dry_run = true;
    rack.flash_all(&[1], &firmware(300, 1), &options).remove(0).warnings
}

#[test]
fn it_is_live_if_set_above_0_or_showing_more_than_50_volts_in_its_firmwares_unit() {
    let (new, old, older) = ([b"MH23", b"0001"], [b"MH23", b"0000"], [b"MH22", b"0004"]);
    for (version, values, is_live) in [
        (new, [0, 500, 500], false),
        (new, [1, 0, 0], true),
        (new, [0, 501, 0], true),
        (new, [0, 0, 501], true),
        (old, [0, 50, 0], false),
        (old, [0, 51, 0], true),
        (older, [0, 300, 0], true),
    ] {
        let warnings = dry_run(version, values.map(Some));
        assert_eq!(matches!(warnings[..], [Warning::Live(_)]), is_live, "{values:?}: {warnings:?}");
        assert!(is_live || warnings.is_empty());
    }
    assert_eq!(dry_run(new, [Some(0), None, Some(0)]), [Warning::VoltageUnread]);
}

#[test]
fn it_is_a_warning_unless_idle_is_required_and_its_voltage_is_never_written() {
    let image = firmware(300, 1);
    let mut rack = Rack::new([module(1)]);
    rack.module_mut(0).set_voltage(900);
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    let flashed = flasher.flash(&[node(1)], &image, &Options::default()).unwrap().remove(0);
    for error in [
        flashed.result.unwrap_err(),
        flasher.read_eeprom(node(1)).unwrap_err(),
        flasher.probe(node(1), false).1.unwrap_err(),
    ] {
        assert!(
            matches!(error.cause, Cause::Live(_)) && error.to_string().contains("900 V"),
            "{error}"
        );
        assert_eq!(error.state, Some(ModuleState::Untouched));
    }
    drop(flasher);
    assert!(rack.sent().all(|frame| frame.data()[0] == 0x40));
    assert_eq!(rack.module(0).voltage(), 900);

    let (backup, warnings) = rack.warned(|flasher| flasher.read_eeprom(node(1)));
    assert!(backup.is_ok() && matches!(warnings[..], [Warning::Paused(_), Warning::Live(_)]));
}

fn try_if_idle(rack: &mut Rack, image: &Image) -> Outcome {
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    flasher.flash(&[node(1)], image, &on_trial()).unwrap().remove(0)
}

#[test]
fn one_that_goes_live_on_trial_is_left_running_whatever_the_release_calls_it() {
    let image = firmware(300, 1);
    for first in [module(1), original(1)] {
        for other in [Quirk::StartsLive, Quirk::Renamed, Quirk::NoEntry] {
            let live = first.clone().quirk_of(&image, Quirk::StartsLive).quirk_of(&image, other);
            let mut rack = Rack::new([live]);
            let outcome = try_if_idle(&mut rack, &image);
            let error = outcome.result.unwrap_err();
            assert!(matches!(error.cause, Cause::Live(_)), "{other:?}: {error}");
            assert!(outcome.warnings.contains(&Warning::TrialUnfinished));
            rack.assert_runs(0, &image);
            let starts = rack.module(0).starts();
            assert_eq!(starts.iter().filter(|it| it.flash.starts_with(image.bytes())).count(), 1);
        }
    }
}

#[test]
fn a_record_can_say_that_a_renamed_module_is_one() {
    let mut rack = Rack::new([module(1).quirk(Quirk::Renamed)]);
    rack.module_mut(0).set_voltage(900);
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    flasher.remember_supply(node(1));
    assert!(matches!(flasher.read_eeprom(node(1)).unwrap_err().cause, Cause::Live(_)));
    drop(flasher);
    rack.assert_never_stopped(0);
}

#[test]
fn one_that_does_not_answer_for_its_voltage_is_refused_as_a_live_one_is() {
    let image = firmware(300, 1);
    let mut rack = Rack::new([module(1).quirk(Quirk::IgnoresVoltageRequests)]);
    let error = try_if_idle(&mut rack, &image).result.unwrap_err();
    assert!(matches!(error.cause, Cause::Live(voltages) if voltages.unanswered), "{error}");
    rack.assert_never_stopped(0);

    let outcome = rack.flash_all(&[1], &image, &Options::default()).remove(0);
    assert!(outcome.result.is_ok() && matches!(outcome.warnings[..], [Warning::Live(_)]));
}

#[test]
fn a_release_that_hangs_or_resets_is_still_taken_back() {
    let image = firmware(300, 1);
    for quirk in
        [Quirk::Hung, Quirk::Silent, Quirk::ResetsAtOnce, Quirk::ResetsLater, Quirk::NoEntry]
    {
        let mut rack = Rack::new([module(1).quirk_of(&image, quirk)]);
        let error = try_if_idle(&mut rack, &image).result.unwrap_err();
        assert_eq!(error.state, Some(ModuleState::RolledBack), "{quirk:?}: {error}");
    }
}

#[test]
fn a_hung_release_without_a_watchdog_gets_no_frame_that_would_stop_it() {
    let image = firmware(300, 1);
    let mut rack = Rack::new([original(1).quirk_of(&image, Quirk::Hung)]);
    let error = try_if_idle(&mut rack, &image).result.unwrap_err();
    let obstacle = Some(Box::new(Cause::OutOfReach));
    assert_eq!(error.cause, Cause::TrialFailed { flaw: Flaw::Silent, obstacle });
    let started = rack.module(0).starts().last().unwrap().time;
    let since = rack.bus.log().iter().filter(|logged| logged.end > started);
    assert!(!since.map(|logged| logged.frame).any(|frame| stops(&frame)));
}

fn stops(frame: &Frame) -> bool {
    matches!((frame.id(), frame.data()), (0, [NMT_RESET_NODE, _]) | (0x601, [0x2F, 0x00, 0x5E, ..]))
}

#[test]
fn an_application_that_refuses_to_stop_is_reported_and_never_reset() {
    let image = firmware(300, 1);
    let mut rack = Rack::new([module(1).quirk(Quirk::RefusesToStop)]);
    let error = try_if_idle(&mut rack, &image).result.unwrap_err();
    assert!(matches!(error.cause, Cause::StopRefused(_)) && error.to_string().contains("refuses"));
    assert_eq!(error.state, Some(ModuleState::Untouched));
    assert_eq!(rack.sent().filter(stops).count(), 1);
    rack.assert_never_stopped(0);

    let mut rack = Rack::new([module(1).quirk_of(&image, Quirk::RefusesToStop)]);
    let outcome = try_if_idle(&mut rack, &image);
    assert!(matches!(outcome.result.unwrap_err().cause, Cause::StopRefused(_)));
    assert!(outcome.warnings.contains(&Warning::TrialUnfinished));
    assert_eq!(rack.module(0).running(), Running::Application);
    assert!(rack.module(0).application_section().starts_with(image.bytes()));
}
