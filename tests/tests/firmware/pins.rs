//! The pins that a board needs driven, such as a CAN transceiver's standby input.

use elmbflash_protocol::object;
use elmbflash_tests::chip::EmulatedChip;
use elmbflash_tests::{Rig, Setup};

use crate::hand_over::assert_handed_over_clean;
use crate::host::*;

/// DDRA and PORTA, and so on to port G.
fn ports(chip: &EmulatedChip) -> [[u8; 2]; 7] {
    std::array::from_fn(|port| [0x21, 0x22].map(|first| chip.register(first + 3 * port as u8)))
}

fn driving(mut setup: Setup, pins: &str) -> Rig {
    setup.options.pins = pins.split_whitespace().map(|pin| pin.parse().unwrap()).collect();
    in_bootloader(&setup)
}

#[test]
fn pins_are_driven_after_a_reset_and_after_a_jump_and_released_for_the_application() {
    let pins = "PA0=high PB1=low PC2=high PD7=low PD4=high PE3=low PF7=high PG4=high PG0=low";
    let expected = [
        [0x01, 0x01],
        [0x02, 0x00],
        [0x04, 0x04],
        [0x90, 0x10],
        [0x08, 0x00],
        [0x80, 0x80],
        [0x11, 0x10],
    ];
    for setup in every_bootloader() {
        let mut rig = driving(setup, pins);
        assert_eq!(ports(rig.chip()), expected);
        rig.reset_node();
        rig.boot_up();
        assert_handed_over_clean(&rig, 0x01);
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        rig.emergency();
        assert_eq!(ports(rig.chip()), expected);
    }
}

#[test]
fn without_pins_every_one_is_an_input() {
    for setup in every_bootloader() {
        assert_eq!(ports(driving(setup, "").chip()), [[0; 2]; 7]);
    }
}
