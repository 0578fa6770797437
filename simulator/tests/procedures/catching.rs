//! Recovering several modules in one power cycle.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Cause, Event, ModuleState, Options};
use elmbflash_simulator::{ModuleBuilder, Quirk, ResetCause, Running, When};

use crate::rack::*;

const WAIT: Duration = Duration::from_secs(120);

fn hung(module: ModuleBuilder) -> ModuleBuilder {
    let bad = firmware(400, 9);
    module.image(&bad).unwrap().quirk_of(&bad, Quirk::Hung)
}

fn power_up_at(rack: &mut Rack, index: usize, seconds: u64) {
    let id = rack.ids[index];
    let at = When::Time(Duration::from_secs(seconds));
    rack.bus.schedule(at, move |bus| bus.device_mut(id).reset(ResetCause::PowerOn));
}

#[test]
fn a_crate_is_recovered_in_one_cycle_and_its_healthy_modules_are_left_alone() {
    let image = firmware(700, 1);
    let taciturn = original(4).quirk(Quirk::IgnoresUnknownObjects);
    let crate_ = [hung(module(1)), hung(module(2)), hung(original(3)), hung(taciturn)];
    // Node 5 waits already, and is reset with the others.
    let mut rack = Rack::new(crate_.into_iter().chain([original(5).flash(&[]), module(6)]));
    for (index, seconds) in [20, 28, 20, 21, 22, 20].into_iter().enumerate() {
        power_up_at(&mut rack, index, seconds);
    }
    let mut asked = 0;
    let mut flasher =
        rack.flasher().on_event(|event| asked += u32::from(*event == Event::AwaitingPowerCycle));
    let outcomes =
        flasher.recover_all(&[1, 2, 3, 4, 5].map(node), WAIT, &image, &Options::default());
    drop(flasher);
    assert_eq!(asked, 1);
    for (index, outcome) in outcomes.unwrap().into_iter().enumerate() {
        outcome.result.unwrap();
        rack.assert_runs(index, &image);
        assert_eq!(rack.module(index).starts().len(), 1, "the hung application was started");
    }
    assert!(!rack.sent().any(|it| it.id() == 0x606 || it.id() == 0 && it.data()[1] == 6));
    assert_eq!(rack.module(5).running(), Running::Application);
}

#[test]
fn one_that_does_not_appear_is_given_up_soon_after_the_others_and_is_not_stopped() {
    let mut rack = Rack::new([hung(module(1)), module(2)]);
    power_up_at(&mut rack, 0, 5);
    let caught = rack.flasher().catch(&[node(1), node(2)], WAIT);
    assert_eq!(caught[&node(1)].as_ref().unwrap().serial, Some(u32::from_le_bytes(*b"S001")));
    assert_eq!(caught[&node(2)].as_ref().unwrap_err().cause, Cause::NoneAppeared);
    assert!(rack.bus.now() < Duration::from_secs(16));
    assert_eq!(rack.module(0).running(), Running::Bootloader);
    rack.assert_never_stopped(1);
}

#[test]
fn a_held_module_that_the_update_refuses_is_reported_as_stopped() {
    let mut rack = Rack::new([module(1), module(2)]);
    (0..2).for_each(|index| power_up_at(&mut rack, index, 5));
    let (nodes, too_long) = ([node(1), node(2)], firmware(60_000, 1));
    for outcome in rack.flasher().recover_all(&nodes, WAIT, &too_long, &Options::default()).unwrap()
    {
        assert_eq!(outcome.result.unwrap_err().state, Some(ModuleState::Stopped));
    }
}
