//! Modules whose bootloader, or whose next application, has another node-ID.

use std::time::Duration;

use elmbflash_flasher::{Cause, Doubt, ModuleState, Options, Warning};
use elmbflash_simulator::{ModuleBuilder, Quirk};

use crate::rack::*;

fn early(id: u8) -> ModuleBuilder {
    original(id).quirk(Quirk::IgnoresStoredNodeId)
}

fn answers_at(rack: &mut Rack, id: u8) -> bool {
    rack.flasher().scan(&[node(id)]).unwrap().modules.iter().any(|module| module.is_device("MiHV"))
}

#[test]
fn flash_and_read_follow_a_module_to_its_pending_node_id() {
    let image = firmware(700, 1);
    for first in [module(1), original(1)] {
        let pending = || {
            let mut rack = Rack::new([first.clone(), module(2)]);
            let (set, warnings) = rack.warned(|flasher| flasher.set_node_id(node(1), node(12)));
            assert_eq!((set, warnings), (Ok(()), vec![Warning::PendingNodeId(node(12))]));
            rack
        };
        for trial in [false, true] {
            let (mut rack, mut options) = (pending(), Options::default());
            options.trial = trial;
            let outcome = rack.flash_all(&[1, 2], &image, &options).remove(0);
            assert_eq!(outcome.result.unwrap().new_node, Some(node(12)));
            assert!(outcome.warnings.contains(&Warning::Moved(node(12))));
            (0..2).for_each(|index| rack.assert_runs(index, &image));
        }
        let mut rack = pending();
        let backup = rack.flasher().read_eeprom(node(1)).unwrap();
        assert!(backup.bytes == rack.module(0).eeprom());
        assert!(answers_at(&mut rack, 12));
    }
}

#[test]
fn a_restart_makes_a_node_id_count_now_so_that_it_is_not_given_twice() {
    for first in [module(5), original(5), early(5), module(5).flash(&[])] {
        let mut rack = Rack::new([first, module(6)]);
        rack.flasher().move_node(node(5), node(12)).unwrap();
        let error = rack.flasher().move_node(node(6), node(12)).unwrap_err();
        assert_eq!(error.cause, Cause::NodeIdInUse(node(12)));
        rack.assert_never_stopped(1);
    }
}

#[test]
fn early_bootloaders_that_all_come_to_node_31_are_updated_in_turn() {
    let image = firmware(700, 1);
    for count in [1, 2, 4] {
        let ids: Vec<u8> = (1..=count).collect();
        let mut rack = Rack::new(ids.iter().map(|&id| early(id)));
        for (index, outcome) in
            rack.flash_all(&ids, &image, &Options::default()).into_iter().enumerate()
        {
            assert_eq!(outcome.result.unwrap().new_node, None);
            rack.assert_runs(index, &image);
        }
    }
}

#[test]
fn a_bootloader_that_may_be_another_modules_is_restarted_and_not_written() {
    let mut rack = Rack::new([early(1).quirk(Quirk::NoSerialNumber)]);
    let error = rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
    assert_eq!(error.cause, Cause::Displaced { at: node(31), doubt: Doubt::NoSerial });
    assert_eq!(error.state, Some(ModuleState::Restarted));
    rack.assert_restarted_unchanged(0);
}

#[test]
fn a_module_that_runs_where_the_bootloader_appears_is_left_alone() {
    for first in [early(1), module(1)] {
        let mut rack = Rack::new([first, module(31)]);
        rack.module_mut(0).eeprom_mut()[0x107] = 31;
        let error = rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
        assert_eq!(error.cause, Cause::Displaced { at: node(31), doubt: Doubt::Occupied });
        assert_eq!(error.state, Some(ModuleState::PerhapsStopped));
        rack.bus.run_for(Duration::from_secs(1));
        rack.assert_never_stopped(1);
        assert_eq!(rack.module(0).flash_operations(), 0);
        assert!(
            !rack
                .sent()
                .any(|frame| frame.data().get(1..3) == Some(&[0x50, 0x5F]) && frame.id() == 0x61F)
        );
    }
}
