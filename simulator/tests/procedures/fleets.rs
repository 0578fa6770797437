//! Many modules in one run.

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Action, Cause, ModuleState, Options, Outcome, Protocol};
use elmbflash_protocol::stream::Report;
use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::{BootloaderKind, Faults, Module, When};

use crate::rack::*;

fn causes(outcomes: Vec<Outcome>) -> Vec<Option<Cause>> {
    outcomes.into_iter().map(|outcome| outcome.result.err().map(|error| error.cause)).collect()
}

#[test]
fn data_is_sent_once_and_only_what_is_lost_again() {
    let (image, options) = (firmware(20_000, 1), Options::default());
    let mut alone = Rack::new([module(1)]);
    alone.flash(&image, &options).unwrap();
    let once = alone.stream_frames();

    let ids: Vec<u8> = (1..=32).collect();
    for (loss, frames) in [(0.0, once..=once), (0.001, once + 1..=once + once / 16)] {
        let mut rack = Rack::new(ids.iter().map(|&id| module(id)));
        rack.bus.set_faults(Faults::loss(loss));
        assert_eq!(causes(rack.flash_all(&ids, &image, &options)), vec![None; 32]);
        (0..32).for_each(|index| rack.assert_runs(index, &image));
        assert!(frames.contains(&rack.stream_frames()), "{} of {once}", rack.stream_frames());
    }
}

fn full_bus() -> (Rack, Vec<u8>) {
    let ids: Vec<u8> = (1..=127).collect();
    (Rack::new(ids.iter().map(|&id| module(id))), ids)
}

#[test]
fn a_full_bus_that_loses_nothing_reports_less_often_than_once_a_window() {
    let (image, (mut rack, ids)) = (firmware(20_000, 1), full_bus());
    assert_eq!(causes(rack.flash_all(&ids, &image, &Options::default())), vec![None; 127]);
    (0..127).for_each(|index| rack.assert_runs(index, &image));
    let is_report = |frame: &Frame| frame.id() == 0x5C0 && Report::parse(frame.data()).is_some();
    let reports = rack.bus.log().iter().filter(|logged| is_report(&logged.frame)).count();
    assert!((1..rack.stream_frames() / 150).contains(&reports), "{reports} reports");
}

#[test]
fn a_full_bus_is_updated_whenever_it_begins_to_lose_frames() {
    let image = firmware(12_000, 1);
    for (loss, frames) in
        [0.000_02, 0.002].into_iter().flat_map(|it| [0, 1500, 2000].map(|n| (it, n)))
    {
        let (mut rack, ids) = full_bus();
        rack.bus.schedule(When::HostFrames(frames), move |bus| bus.set_faults(Faults::loss(loss)));
        assert_eq!(causes(rack.flash_all(&ids, &image, &Options::default())), vec![None; 127]);
        (0..127).for_each(|index| rack.assert_runs(index, &image));
        let stream = rack.bus.log().iter().filter(|logged| logged.frame.id() == 0x6D0);
        let polls = stream.filter(|logged| logged.frame.data().len() < 8).count();
        assert!(polls < 600, "{polls} polls: a module that was left behind held up the others");
    }
}

#[test]
fn a_slow_module_on_a_full_bus_is_updated_with_the_others() {
    let image = grown(&firmware(12_000, 1));
    let ids: Vec<u8> = (1..=127).collect();
    let clock = |id| if id == 90 { 1_000_000 } else { 4_000_000 };
    let mut rack = Rack::new(ids.iter().map(|&id| module(id).clock_hz(clock(id))));
    assert_eq!(causes(rack.flash_all(&ids, &image, &Options::default())), vec![None; 127]);
    (0..127).for_each(|index| rack.assert_runs(index, &image));
}

#[test]
fn chips_bootloaders_and_states_mix_and_a_module_not_named_is_left_alone() {
    let (old, image) = (firmware(1500, 1), grown(&firmware(1500, 1)));
    let mut rack = Rack::new([
        module(1).image(&old).unwrap(),
        Module::builder(Chip::At90can128, node(2)).clock_hz(16_000_000),
        Module::builder(Chip::Atmega128, node(3)).bootloader(BootloaderKind::Nikhef),
        module(4).flash(&[]),
        module(5).image(&image).unwrap(),
        module(6),
    ]);
    let outcomes = rack.flash_all(&[5, 4, 3, 2, 1, 1], &image, &from(&old));
    let updates: Vec<_> = outcomes.into_iter().map(|outcome| outcome.result.unwrap()).collect();
    assert_eq!(updates.len(), 5);
    assert_eq!(updates[1].protocol, Some(Protocol::Stream));
    assert_eq!(updates[2].protocol, Some(Protocol::Elmb));
    assert_eq!(updates[4].action, Action::AlreadyHeld);
    (0..5).for_each(|index| rack.assert_runs(index, &image));
    rack.assert_restarted_unchanged(4);
    rack.assert_never_stopped(5);
}

#[test]
fn modules_that_are_absent_die_or_are_worn_stop_no_other() {
    let image = firmware(6000, 1);
    for protocol in PROTOCOLS {
        let mut rack = Rack::new([1, 3, 4, 5].map(module));
        let (dying, cell) = (rack.ids[0], ByteAddress(3000));
        rack.bus.schedule(When::HostFrames(300), move |bus| bus.device_mut(dying).power_off());
        let held = rack.module(1).application_section()[3000];
        rack.module_mut(1).stick_cell(cell, held);

        let outcomes = rack.flash_all(&[1, 2, 3, 4, 5], &image, &by(protocol));
        let states: Vec<_> =
            outcomes[..3].iter().map(|it| it.result.clone().unwrap_err().state).collect();
        let (half_written, untouched) = (ModuleState::HalfWritten, ModuleState::Untouched);
        assert_eq!(states, [half_written, untouched, half_written].map(Some), "{protocol}");
        let causes = causes(outcomes);
        assert!(matches!(causes[0], Some(Cause::FellSilent(_))), "{causes:?}");
        assert_eq!(causes[1..], [Some(Cause::NoAnswer), Some(Cause::FlashCell(cell)), None, None]);
        (2..4).for_each(|index| rack.assert_runs(index, &image));
    }
}

#[test]
fn two_modules_with_one_node_id_are_refused_and_the_others_updated() {
    let image = firmware(900, 1);
    let mut rack = Rack::new([module(1), module(1).serial(*b"TWIN"), module(2)]);
    let outcomes = rack.flash_all(&[1, 2], &image, &Options::default());
    assert_eq!(causes(outcomes), [Some(Cause::SharedNodeId), None]);
    (0..2).for_each(|index| rack.assert_never_stopped(index));
    rack.assert_runs(2, &image);
}
