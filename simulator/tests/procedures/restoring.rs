//! Writing an EEPROM backup.

use std::cell::RefCell;

use elmbflash_flasher::{Backup, Cause, Error, ModuleState, Restored};
use elmbflash_simulator::{Quirk, Running};

use crate::rack::*;

fn restore(rack: &mut Rack, id: u8, backup: &[u8], force: bool) -> Result<Restored, Error> {
    rack.flasher().restore_eeprom(node(id), backup, force, |_| Ok(()))
}

fn writes(rack: &Rack) -> usize {
    rack.sent().filter(|frame| matches!(frame.data(), [0x23, 0x50, _, 1, 0xC0, ..])).count()
}

#[test]
fn only_what_differs_is_written_after_the_present_eeprom_is_saved() {
    for first in [module(1), original(1), original(1).quirk(Quirk::InstructionsAt1F50)] {
        let mut rack = Rack::new([first]);
        let backup = rack.module(0).eeprom().to_vec();
        rack.module_mut(0).eeprom_mut()[0x200..0x20A].iter_mut().for_each(|byte| *byte = !*byte);
        let damaged = rack.module(0).eeprom().to_vec();

        let full_disk = |_: &Backup| Err(Cause::NotSaved("the disk is full".into()));
        let error = rack.flasher().restore_eeprom(node(1), &backup, false, full_disk).unwrap_err();
        assert_eq!((error.state, writes(&rack)), (Some(ModuleState::Restarted), 0));

        let saved = RefCell::new(Vec::<u8>::new());
        let save = |present: &Backup| {
            saved.borrow_mut().extend(&present.bytes);
            Ok(())
        };
        let restored = rack.flasher().restore_eeprom(node(1), &backup, false, save).unwrap();
        assert_eq!((restored.written, writes(&rack), restored.running), (10, 10, true));
        assert!(rack.module(0).eeprom() == backup && saved.take() == damaged);
    }
}

#[test]
fn a_wiped_module_gets_its_node_id_back_unless_that_is_in_use() {
    for first in [module(7), original(7)] {
        let mut rack = Rack::new([first, module(8)]);
        let backup = rack.module(0).eeprom().to_vec();
        rack.module_mut(0).eeprom_mut().fill(0xFF);
        rack.module_mut(0).reset(elmbflash_simulator::ResetCause::PowerOn);
        let neighbours = rack.module(1).eeprom().to_vec();
        assert_eq!(
            restore(&mut rack, 31, &neighbours, true).unwrap_err().cause,
            Cause::NodeIdInUse(node(8))
        );

        let restored = restore(&mut rack, 31, &backup, false).unwrap();
        assert_eq!((restored.node, restored.running), (node(7), true));
        assert!(rack.module(0).eeprom() == backup);
        assert!(rack.flasher().info(node(7)).unwrap().module.is_device("MiHV"));
        rack.assert_never_stopped(1);
    }
}

#[test]
fn another_modules_backup_is_refused_unless_forced() {
    let other = module(1).serial(*b"M016").seed(5).running().eeprom().to_vec();
    for (first, state) in [
        (module(1), ModuleState::Untouched),
        (module(1).quirk(Quirk::NoSerialNumber), ModuleState::Restarted),
    ] {
        let mut rack = Rack::new([first]);
        let error = restore(&mut rack, 1, &other, false).unwrap_err();
        assert!(
            error.to_string().contains("M016") && error.to_string().contains("S001"),
            "{error}"
        );
        assert_eq!((error.state, writes(&rack)), (Some(state), 0));
        assert!(matches!(
            restore(&mut rack, 1, &other.repeat(2), true).unwrap_err().cause,
            Cause::UnfitImage { .. }
        ));
        restore(&mut rack, 1, &other, true).unwrap();
        assert!(
            rack.module(0).eeprom() == other && rack.module(0).running() == Running::Application
        );
    }
}
