//! The watchdog, worn flash and a damaged EEPROM.

use elmbflash_flasher::{Cause, Protocol};
use elmbflash_protocol::{ByteAddress, Chip, NodeId, eeprom, object};
use elmbflash_tests::chip::Reset;
use elmbflash_tests::{CHIPS, Setup, firmware};

use crate::host::*;

/// The CPU has eight cycles for each bit, the fewest that the CAN controller allows.
#[test]
fn a_watchdog_that_is_fused_on_never_bites_even_a_slow_cpu() {
    for (setup, protocol) in every_way_to_update() {
        let chip = setup.chip;
        let old = suited(&setup, firmware::padded_demo(chip, room_for_code(&setup), 1));
        let new = suited(&setup, firmware::extended_demo(chip, 4000, 2));
        let setup = setup.at(1_000_000, 125_000).with_watchdog_fused_on().holding(&old);
        let mut rig = in_application(&setup);
        assert_updates(&mut rig, &new, &options(protocol));
        assert_eq!(rig.chip().watchdog_resets(), 0);
    }
}

#[test]
fn the_watchdog_is_fed_through_the_window_the_crc_and_an_eeprom_write() {
    for setup in every_bootloader() {
        let full = firmware::padded_demo(setup.chip, room_for_code(&setup), 1);
        let full = suited(&setup, full);
        let mut rig = setup.with_watchdog_fused_on().holding(&full).rig();
        assert_eq!(rig.read(object::FLASH_CHECK), Ok(vec![0, 0]));
        rig.write(object::UNLOCK_NODE_ID, &firmware::SERIAL_NUMBER).unwrap();
        rig.write(object::NODE_ID, &[rig.node.get()]).unwrap();
        rig.boot_up();
        assert_eq!(rig.chip().watchdog_resets(), 0);
    }
}

#[test]
fn a_cell_that_will_not_program_is_reported_with_its_address() {
    for chip in CHIPS {
        let new = firmware::extended_demo(chip, 1000, 1);
        let cell = ByteAddress(new.size() - 300);
        let wanted = new.bytes()[cell.0 as usize];
        // One bit that stays set, and one that no erase sets.
        for mask in [!wanted & wanted.wrapping_add(1), wanted & wanted.wrapping_neg()] {
            for protocol in PROTOCOLS {
                let mut rig = in_application(&Setup::new(chip).at(4_000_000, 500_000).with_demo());
                rig.chip_mut().stick_cell(cell, mask, !wanted);
                let error = flash(&mut rig, &new, &options(protocol)).unwrap_err();
                assert_eq!(error.cause, Cause::FlashCell(cell), "{chip}, {protocol}");
                assert!(!starts_after_power_cycle(&mut rig));
                rig.assert_rest_untouched();
            }
        }
    }
}

#[test]
fn a_bad_cell_above_64_kib_is_reported_with_all_of_its_address() {
    let chip = Chip::At90can128;
    for setup in [Setup::new(chip), secure(chip)] {
        let mut rig = in_bootloader(&setup);
        let cell = ByteAddress(chip.trailer_address().0 + 1);
        rig.chip_mut().stick_cell(cell, 0xFF, 0xFF);
        let new = suited(&setup, firmware::demo(chip));
        let error = flash(&mut rig, &new, &options(Protocol::Stream)).unwrap_err();
        assert_eq!(error.cause, Cause::FlashCell(cell));
    }
}

#[test]
fn a_flipped_bit_keeps_the_application_from_starting_until_it_is_mended() {
    for setup in every_bootloader() {
        let chip = setup.chip;
        let image = suited(&setup, firmware::demo(chip));
        let length = image.seal(chip).unwrap().length().0;
        let mut rig = setup.rig();
        let mut flip = |address: u32| {
            rig.chip_mut().program_flash(ByteAddress(0), &setup.application);
            let flipped = setup.application[address as usize] ^ 0x01;
            rig.chip_mut().program_flash(ByteAddress(address), &[flipped]);
            assert!(!starts_after_power_cycle(&mut rig), "a bit flipped at {address:04X}h");
            assert_ne!(rig.read(object::FLASH_CHECK), Ok(vec![0, 0]));
        };
        let trailer = chip.trailer_address().0;
        [trailer, trailer + 1, trailer + 2, 0, length - 1, 0x300].into_iter().for_each(&mut flip);
        assert_updates(&mut rig, &image, &options(Protocol::Stream));
    }
}

#[test]
fn a_module_with_a_corrupt_node_id_and_serial_number_is_node_31_and_can_be_mended() {
    for chip in CHIPS {
        let mut rig = Setup::new(chip).with_demo().rig();
        rig.chip_mut().program_eeprom(eeprom::SERIAL_NUMBER, &[0xC3; 8]);
        let damaged = rig.chip().eeprom().to_vec();
        rig.node = NodeId::DEFAULT;
        rig.reset(Reset::PowerOn);

        let new = firmware::extended_demo(chip, 300, 1);
        assert!(flash(&mut rig, &new, &options(Protocol::Stream)).unwrap().confirmed);
        assert!(rig.chip().eeprom() == damaged);

        rig.reset(Reset::PowerOn);
        let serial = rig.read(object::SERIAL_NUMBER).unwrap();
        rig.write(object::UNLOCK_NODE_ID, &serial).unwrap();
        rig.write(object::NODE_ID, &[9]).unwrap();
        rig.node = NodeId::new(9).unwrap();
        assert!(starts_after_power_cycle(&mut rig));
    }
}
