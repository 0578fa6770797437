//! A module that was in NMT Operational, and one that gives no sign of its state.

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Control, Options, Warning};
use elmbflash_simulator::Quirk;

use crate::rack::*;
use crate::talker::Talker;
use crate::trials::on_trial;

#[test]
fn of_many_modules_only_those_that_were_operational_are_so_again() {
    let mut rack = Rack::new((1..=16).map(module).chain([original(17)]));
    let ids: Vec<u8> = (1..=17).collect();
    ids.iter().step_by(2).for_each(|&id| rack.send(0, &[0x01, id]));
    let outcomes = rack.flash_all(&ids, &firmware(700, 1), &Options::default());
    for (index, outcome) in outcomes.into_iter().enumerate() {
        assert_eq!((outcome.result.err(), outcome.warnings), (None, Vec::new()));
        assert_eq!(rack.module(index).is_operational(), index % 2 == 0, "{index}");
    }
}

#[test]
fn one_with_life_guarding_is_never_asked_but_another_masters_guarding_tells() {
    for has_master in [false, true] {
        let mut rack = Rack::new([module(1).quirk(Quirk::LifeGuarding)]);
        rack.send(0, &[0x01, 1]);
        if has_master {
            rack.bus.attach(Talker::new(Frame::of_any_kind(0x701, false, true, &[0])));
        }
        let (backup, warnings) = rack.warned(|flasher| flasher.read_eeprom(node(1)));
        assert!(backup.is_ok() && !rack.sent().any(|frame| frame.is_remote()));
        assert_eq!(rack.module(0).is_operational(), has_master);
        assert_eq!(warnings.contains(&Warning::NmtStateUnknown), !has_master);
    }
}

/// Its boot-up message follows the announcement so closely that it might be the bootloader's.
#[test]
fn an_application_without_a_heartbeat_is_one_after_a_trial_too() {
    let mut rack = Rack::new([module(2)]);
    let mut flasher = rack.flasher();
    flasher.flash(&[node(2)], &firmware(300, 1), &on_trial()).unwrap().remove(0).result.unwrap();
    let found = flasher.scan(&[node(2)]).unwrap().modules.remove(0);
    assert_eq!((found.control, found.application_version()), (Control::Application, Some("SIM1")));
}

#[test]
fn a_bootloaders_name_and_version_are_not_the_devices() {
    let mut rack = Rack::new([module(1).flash(&[])]);
    let found = rack.flasher().scan(&[node(1)]).unwrap().modules.remove(0);
    assert_eq!(found.name.as_deref(), Some("Boot"));
    assert_eq!((found.device_name(), found.application_version()), (None, None));
}
