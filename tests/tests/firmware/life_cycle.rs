//! From reset to the application's start.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{ByteAddress, Chip, NMT_ID, NodeId, Trailer, eeprom, object};
use elmbflash_simulator::{Port, VirtualBus};
use elmbflash_tests::chip::Reset;
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::host::*;

const CANNOT_START: [u8; 8] = [0x00, 0x60, 0x80, 0xFE, 0xAA, 0xAA, 0, 0];
const AFTER_WINDOW: Duration = ms(4300);

fn announcement(chip: Chip, reset_flags: u8) -> [u8; 8] {
    let [family, size] = if chip == Chip::At90can64 { [0x80, 0x64] } else { [0x81, 0x28] };
    [0x00, 0x50, 0x80, 0xFE, family, size, reset_flags, 0x00]
}

#[track_caller]
fn assert_starts_after_window(mut rig: Rig) {
    rig.bus.run_until(AFTER_WINDOW);
    let start = rig.chip().hand_overs().first().expect("the application starts").at;
    assert!((ms(3800)..=ms(4200)).contains(&start), "it starts after {start:?}");
    assert_eq!(rig.chip().flash_operations(), []);
    rig.assert_rest_untouched();
}

#[test]
fn every_kind_of_reset_is_announced_with_its_flags() {
    for setup in every_bootloader() {
        let mut rig = setup.rig();
        assert_eq!(rig.emergency(), announcement(setup.chip, 0x01));
        assert_eq!(rig.reset(Reset::External), announcement(setup.chip, 0x03));
        assert_eq!(rig.reset(Reset::BrownOut), announcement(setup.chip, 0x07));
        assert_eq!(rig.reset(Reset::Watchdog), announcement(setup.chip, 0x0F));
    }
}

#[test]
fn nothing_depends_on_what_the_chip_powers_up_with() {
    for setup in every_bootloader() {
        let mut rig = setup.rig();
        for _ in 0..20 {
            assert!(starts_after_power_cycle(&mut rig));
            rig.boot_up();
        }
        let sent = |frame: Frame| [0x000, 0x085, 0x705].contains(&frame.id());
        assert!(rig.bus.log().iter().all(|logged| sent(logged.frame)));
    }
}

#[test]
fn the_window_lasts_four_seconds() {
    every_bootloader().for_each(|setup| assert_starts_after_window(setup.rig()));
}

#[test]
fn the_window_is_the_same_at_other_clocks() {
    for (clock_hz, bitrate) in [(1_000_000, 50_000), (12_000_000, 250_000), (16_000_000, 1_000_000)]
    {
        let mut rig = Setup::new(Chip::At90can64).at(clock_hz, bitrate).with_demo().rig();
        assert_eq!(rig.emergency(), announcement(Chip::At90can64, 0x01));
        assert_starts_after_window(rig);
    }
}

#[test]
fn the_largest_application_starts_no_later() {
    for chip in CHIPS {
        let full = firmware::padded_demo(chip, chip.code_capacity(), 1);
        assert_starts_after_window(Setup::new(chip).holding(&full).rig());
    }
}

#[test]
fn alone_on_the_bus_the_application_still_starts() {
    for setup in every_bootloader() {
        let mut rig = setup.rig();
        rig.bus.set_port(Port::Absent);
        assert_starts_after_window(rig);
    }
}

#[test]
fn at_the_wrong_bit_rate_the_application_still_starts() {
    for setup in CHIPS.map(|chip| Setup::new(chip).with_demo()) {
        let mut rig = Rig::new(VirtualBus::new(250_000, 1), setup.module(), setup.node);
        // Errors at the wrong rate also take the controller off the bus.
        rig.bus.run_for(ms(10));
        rig.chip_mut().go_bus_off(ms(5000));
        assert_starts_after_window(rig);
    }
}

#[test]
fn reading_objects_and_refused_requests_leave_the_window_running() {
    for chip in CHIPS {
        let mut rig = Setup::new(chip).with_demo().rig();
        while rig.now() < ms(3700) {
            for object in [object::DEVICE_NAME, object::FLASH_CHECK, object::CAPABILITIES] {
                rig.read(object).unwrap();
            }
            rig.instruct([0x77, 0, 0, 0]).unwrap_err();
            rig.bus.run_for(ms(100));
        }
        assert_starts_after_window(rig);
    }
}

#[test]
fn a_programming_command_holds_the_bootloader_for_good() {
    for setup in every_bootloader() {
        let mut rig = setup.at(1_000_000, 50_000).rig();
        rig.bus.run_for(ms(3700));
        rig.instruct(ENABLE).unwrap();
        // Long enough for a byte of ticks to wrap, and reach the window's end again.
        rig.bus.run_for(ms(9000));
        assert!(rig.chip().hand_overs().is_empty());
        rig.reset_node();
        rig.boot_up();
    }
}

#[test]
fn after_a_jump_there_is_no_time_out() {
    for setup in every_bootloader() {
        let mut rig = in_application(&setup);
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        assert_eq!(rig.emergency(), announcement(setup.chip, 0));
        rig.bus.run_for(AFTER_WINDOW);
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
        rig.reset_node();
        rig.boot_up();
    }
}

#[test]
fn reset_node_for_this_node_or_all_starts_at_once_and_no_other_command_does() {
    for setup in every_bootloader() {
        for addressee in [setup.node.get(), 0] {
            let mut rig = setup.rig();
            rig.emergency();
            for other in [&[0x81, 6][..], &[0x01, 5], &[0x02, 0], &[0x80, 5], &[0x81], &[]] {
                rig.send(NMT_ID, other);
            }
            rig.bus.run_for(ms(100));
            assert!(rig.chip().is_in_bootloader());
            rig.send(NMT_ID, &[0x81, addressee]);
            rig.bus.run_for(ms(10));
            assert!(rig.chip().is_in_application());
            rig.boot_up();
        }
    }
}

#[test]
fn without_an_application_it_says_so_and_stays() {
    for setup in CHIPS.into_iter().flat_map(|chip| [Setup::new(chip), secure(chip)]) {
        let mut rig = setup.at(1_000_000, 50_000).rig();
        rig.emergency();
        assert_eq!(rig.emergency(), CANNOT_START);
        assert!((ms(3800)..=ms(4200)).contains(&rig.now()));
        assert_eq!(rig.receive(rig.node.emergency_id(), ms(9000)), None);
        rig.reset_node();
        assert_eq!(rig.emergency(), CANNOT_START);
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
    }
}

#[test]
fn an_application_without_a_crc_starts_unless_it_is_half_written() {
    for chip in CHIPS {
        let application = firmware::bare_section(chip, &firmware::demo(chip));
        let mut rig = Setup { application, ..Setup::new(chip) }.rig();
        assert!(starts_after_power_cycle(&mut rig));
        rig.boot_up();

        let too_long = Trailer::sealed(ByteAddress(0x1_FFFF));
        for trailer in [Trailer::HALF_WRITTEN, too_long, Trailer::sealed(ByteAddress(1))] {
            rig.chip_mut().program_flash(chip.trailer_address(), &trailer.0);
            assert!(!starts_after_power_cycle(&mut rig), "{trailer:?}");
        }
    }
}

#[test]
fn the_node_id_comes_from_the_eeprom_or_is_31() {
    for setup in every_bootloader() {
        let mut rig = setup.rig();
        for (stored, node) in [(1, 1), (127, 127), (0, 31), (128, 31), (0xFF, 31)] {
            rig.chip_mut().program_eeprom(eeprom::NODE_ID, &[stored]);
            rig.node = NodeId::new(node).unwrap();
            rig.reset(Reset::PowerOn);
            assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
            rig.reset_node();
            rig.boot_up();
        }
    }
}
