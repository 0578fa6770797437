//! Giving a board its serial number, its node-ID, and a dead board's settings.

use elmbflash_flasher::{Cause, ModuleState};
use elmbflash_simulator::{ModuleBuilder, Quirk, Running};

use crate::rack::*;

const M077: u32 = u32::from_le_bytes(*b"M077");

fn new_board(module: ModuleBuilder) -> Rack {
    let mut rack = Rack::new([module]);
    rack.module_mut(0).eeprom_mut().fill(0xFF);
    rack
}

#[test]
fn a_serial_number_is_stored_as_the_application_reads_it() {
    for board in [module(31), original(31)] {
        let mut rack = new_board(board);
        assert_eq!(rack.flasher().set_serial(node(31), M077, false), Ok(None));
        assert_eq!(rack.flasher().info(node(31)).unwrap().module.serial, Some(M077));
        let mut others = rack.module(0).eeprom().to_vec();
        others.drain(0x100..0x107);
        assert!(others.iter().all(|&byte| byte == 0xFF));
        assert_eq!(rack.flasher().set_serial(node(31), M077, false), Ok(Some(M077)));
    }
}

#[test]
fn a_valid_one_is_replaced_only_on_request() {
    let old = u32::from_le_bytes(*b"S001");
    for (board, state) in [
        (module(1), ModuleState::Untouched),
        (module(1).quirk(Quirk::NoSerialNumber), ModuleState::Restarted),
    ] {
        let mut rack = Rack::new([board]);
        let error = rack.flasher().set_serial(node(1), M077, false).unwrap_err();
        assert_eq!((error.cause, error.state), (Cause::HasSerial(old), Some(state)));
        assert_eq!(rack.flasher().set_serial(node(1), M077, true), Ok(Some(old)));
        assert_eq!(&rack.module(0).eeprom()[0x100..0x104], b"M077");
        assert_eq!(rack.module(0).running(), Running::Application);
    }
}

#[test]
fn our_bootloader_stores_the_node_id_of_an_application_without_3301h() {
    let mut rack = new_board(module(31).quirk(Quirk::NodeIdBySwitches));
    let error = rack.flasher().set_node_id(node(31), node(12)).unwrap_err();
    assert_eq!(error.cause, Cause::NoNodeIdObject);
    rack.assert_never_stopped(0);
    rack.flasher().move_node_by_bootloader(node(31), node(12)).unwrap();
    assert!(rack.flasher().info(node(12)).unwrap().module.is_device("MiHV"));
}

#[test]
fn an_application_that_needs_a_serial_number_for_that_says_so() {
    let error = new_board(original(31)).flasher().set_node_id(node(31), node(12)).unwrap_err();
    assert_eq!(error.cause, Cause::NoSerial);
}

#[test]
fn a_node_id_that_switches_set_is_explained_and_the_stored_one_stays() {
    for board in [module(31), original(31)] {
        for is_new in [false, true] {
            let board = board.clone().quirk(Quirk::ReadsSwitches);
            let mut rack = if is_new { new_board(board) } else { Rack::new([board]) };
            let error = rack.flasher().move_node_by_bootloader(node(31), node(12)).unwrap_err();
            let expected = (Cause::NodeIdBySwitches, Some(ModuleState::Restarted));
            assert_eq!((error.cause, error.state), expected);
            assert!([31, 0xFF].contains(&rack.module(0).eeprom()[0x107]));
        }
    }
}

#[test]
fn a_spare_gets_the_settings_and_the_node_id_and_keeps_its_calibration() {
    let dead = module(12).running().eeprom().to_vec();
    let mut rack = Rack::new([module(31), module(30).name("BATC")]);
    let mut expected = rack.module(0).eeprom().to_vec();
    expected[0x01..=0xA0].copy_from_slice(&dead[0x01..=0xA0]);
    expected[0x107] = 12;

    let error = rack.flasher().restore_settings(node(30), &dead, |_| Ok(())).unwrap_err();
    assert_eq!(error.cause, Cause::UnknownEepromMap(Some("BATC".into())));
    rack.assert_never_stopped(1);
    let restored = rack.flasher().restore_settings(node(31), &dead, |_| Ok(())).unwrap();
    assert!(restored.node == node(12) && rack.module(0).eeprom() == expected);
}
