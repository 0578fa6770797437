//! The demo application behaves as a NIKHEF module does.

use elmbflash_flasher::{Cause, Flasher};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, Chip, NMT_ID, NodeId, object};
use elmbflash_simulator::VirtualBus;
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset};
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::host::*;

#[test]
fn it_tells_what_it_is() {
    for chip in CHIPS {
        let mut rig = in_application(&Setup::new(chip).with_demo());
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
        assert_eq!(rig.read(object::SERIAL_NUMBER).unwrap(), firmware::SERIAL_NUMBER);
        assert_eq!(rig.read(object::CHIP).unwrap()[..3], chip.signature());
        assert_eq!(rig.read(object::CAPABILITIES), Err(AbortCode::NO_OBJECT));
        assert_eq!(rig.write(object::DEVICE_NAME, b"Boot"), Err(AbortCode::READ_ONLY));
    }
}

#[test]
fn it_knows_a_secure_bootloader_so_a_restore_is_refused_while_it_runs() {
    for setup in every_bootloader().chain(released_bootloaders()) {
        let mut rig = in_application(&with_demo(setup.clone()));
        let is_secure = setup.key.is_some();
        assert_eq!(rig.read(object::BOOTLOADER_IS_SECURE).unwrap(), [u8::from(is_secure)]);

        let (starts, backup) = (rig.chip().hand_overs().len(), rig.chip().eeprom().to_vec());
        let restored =
            Flasher::new(&mut rig.bus).restore_eeprom(setup.node, &backup, false, |_| Ok(()));
        assert_eq!(restored.err().map(|it| it.cause), is_secure.then_some(Cause::SecureEeprom));
        assert_eq!(rig.chip().hand_overs().len() == starts, is_secure);
        assert!(rig.chip().is_in_application());
    }
}

#[test]
fn object_3000h_covers_the_whole_section() {
    for chip in CHIPS {
        let full = firmware::padded_demo(chip, chip.code_capacity(), 1);
        let mut rig = in_application(&Setup::new(chip).with_watchdog_fused_on().holding(&full));
        let crc = full.seal(chip).unwrap().crc();
        assert_eq!(rig.read(object::STORED_CRC).unwrap(), crc.to_le_bytes());
        assert_eq!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);

        let last = chip.code_capacity() - 1;
        rig.chip_mut().program_flash(ByteAddress(last), &[!full.bytes()[last as usize]]);
        assert_ne!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);
        rig.chip_mut().program_flash(chip.trailer_address(), &[0xFF; 3]);
        assert_eq!(rig.read(object::FLASH_CHECK), Err(AbortCode(0x0601_0000)));
        assert_eq!(rig.chip().watchdog_resets(), 0);
    }
}

#[test]
fn it_obeys_nmt() {
    let mut rig = in_application(&Setup::new(Chip::At90can64).with_demo());
    rig.send(NMT_ID, &[0x02, rig.node.get()]);
    rig.send(rig.node.sdo_request_id(), &[0x40, 0x08, 0x10, 0, 0, 0, 0, 0]);
    assert_eq!(rig.receive(rig.node.sdo_reply_id(), ms(50)), None);
    rig.send(NMT_ID, &[0x01, 0]);
    assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
    rig.reset_node();
    rig.boot_up();
}

#[test]
fn it_reports_a_brown_out() {
    let mut rig = Setup::new(Chip::At90can64).with_demo().rig();
    rig.reset(Reset::BrownOut);
    rig.reset_node();
    assert_eq!(rig.emergency()[..5], [0x00, 0x50, 0x80, 0xF0, 0x05]);
}

#[test]
fn a_canopen_masters_stop_enters_the_bootloader() {
    for setup in every_bootloader() {
        let mut rig = in_application(&setup);
        rig.write(object::PROGRAM_CONTROL, &[object::program_control::STOP]).unwrap();
        assert_eq!(rig.emergency()[3], 0xFE);
    }
}

#[test]
fn without_a_bootloader_it_runs_and_says_so_when_asked_for_one() {
    for chip in CHIPS {
        let fuses = Fuses { boot_reset: false, ..Fuses::default() };
        let mut bare = EmulatedChip::new(chip, 4_000_000, fuses, 1);
        bare.program_flash(ByteAddress(0), firmware::demo(chip).bytes());
        bare.reset(Reset::PowerOn);
        let mut rig = Rig::new(VirtualBus::new(125_000, 1), bare, NodeId::DEFAULT);
        rig.boot_up();
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        assert_eq!(rig.emergency()[..4], [0x00, 0x50, 0x80, 0xF1]);
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
    }
}
