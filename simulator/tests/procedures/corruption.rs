//! A module whose flash is damaged while its application runs.

use elmbflash_flasher::{Cause, Error, FlashCheck, Flasher, ModuleState, Warning};
use elmbflash_protocol::Chip;
use elmbflash_simulator::{Module, Quirk, Running};

use crate::rack::*;

fn corrupt_rack() -> Rack {
    let mut rack = Rack::new([module(1)]);
    rack.module_mut(0).flash_mut()[100] ^= 0x10;
    rack
}

#[test]
fn the_flash_check_tells_each_modules_state_and_stops_none() {
    let mut rack = Rack::new([
        module(1),
        module(2),
        module(3).flash(firmware(300, 1).bytes()),
        module(4),
        module(5).quirk(Quirk::NoFlashCheck),
    ]);
    rack.module_mut(1).flash_mut()[100] ^= 0x10;
    rack.module_mut(3).set_voltage(900);
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    let checks = flasher.check_flash(&[1, 2, 3, 4, 5, 6].map(node));
    drop(flasher);
    let checks: Vec<_> = checks.into_values().map(|it| it.map_err(|error| error.cause)).collect();
    use FlashCheck::*;
    assert!(
        matches!(
            checks[..],
            [Ok(Good), Ok(Corrupt), Ok(NoCrc), Ok(Live(_)), Ok(Unsupported), Err(Cause::NoAnswer)]
        ),
        "{checks:?}"
    );
    assert!(!rack.sent().any(|it| it.id() == 0x604 && it.data()[1..4] == [0x00, 0x30, 1]));
    (0..5).for_each(|index| rack.assert_never_stopped(index));

    let (checks, warnings) = rack.warned(|flasher| flasher.check_flash(&[node(4)]));
    assert!(checks[&node(4)] == Ok(Good) && matches!(warnings[..], [Warning::Paused(_)]));
}

#[test]
fn an_elmbio_whose_length_has_flipped_past_64_kib_is_not_made_to_hang() {
    let chip = Chip::At90can128;
    let mut rack = Rack::new([Module::builder(chip, node(1)).name("ELMB")]);
    rack.module_mut(0).flash_mut()[chip.trailer_address().0 as usize] ^= 1;
    assert_eq!(rack.flasher().check_flash(&[node(1)])[&node(1)], Ok(FlashCheck::Unsupported));
    assert!(rack.flasher().info(node(1)).unwrap().module.is_device("ELMB"));
}

#[test]
fn a_command_that_would_restart_it_refuses_or_else_tells_that_it_is_left_stopped() {
    type Command = fn(&mut Flasher, &[u8]) -> Result<(), Error>;
    let commands: [Command; 6] = [
        |flasher, _| flasher.read_eeprom(node(1)).map(drop),
        |flasher, _| flasher.read_flash(node(1)).map(drop),
        |flasher, _| flasher.probe(node(1), false).1,
        |flasher, _| flasher.move_node(node(1), node(2)),
        |flasher, _| flasher.set_serial(node(1), u32::from_le_bytes(*b"M077"), true).map(drop),
        |flasher, eeprom| flasher.restore_eeprom(node(1), eeprom, false, |_| Ok(())).map(drop),
    ];
    for (number, command) in commands.into_iter().enumerate() {
        let mut rack = corrupt_rack();
        let eeprom = rack.module(0).eeprom().to_vec();
        let error = command(&mut rack.flasher(), &eeprom).unwrap_err();
        assert!(error.cause == Cause::Corrupt && error.help().contains("--force"), "{number}");
        rack.assert_never_stopped(0);

        let mut flasher = rack.flasher();
        flasher.allow_corrupt(true);
        assert_eq!(command(&mut flasher, &eeprom), Ok(()), "{number}");
        let error = flasher.left_stopped().unwrap_or_else(|| panic!("{number} hides it"));
        assert_eq!(error.state, Some(ModuleState::NoApplication), "{number}");
        drop(flasher);
        assert_eq!(rack.module(0).running(), Running::Bootloader);
    }
}
