//! The start, and the objects that each kit serves.

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{NMT_ID, NodeId, eeprom};
use elmbflash_tests::chip::{Reset, register};
use elmbflash_tests::{Setup, firmware};

use crate::application::*;

#[test]
fn it_clears_the_reset_cause_and_boots_up_after_20_ms() {
    for application in applications() {
        let mut rig = application.setup().with_watchdog_fused_on().rig();
        rig.reset(Reset::BrownOut);
        rig.reset_node();
        rig.boot_up();
        let delay = rig.now() - rig.chip().hand_overs()[0].at;
        assert!((ms(20)..ms(25)).contains(&delay), "{delay:?}");
        assert_eq!(rig.chip().register(register::MCUSR), 0);
        assert_eq!(report(&mut rig).reset_cause, 0x05);
        assert_eq!(rig.chip().watchdog_resets(), 0);
    }
}

#[test]
fn it_takes_the_node_id_that_the_bootloader_takes() {
    for application in applications() {
        let mut rig = application.running();
        for (stored, expected) in [(0, 31), (1, 1), (128, 31), (127, 127), (0xFF, 31)] {
            rig.chip_mut().program_eeprom(eeprom::NODE_ID, &[stored]);
            rig.reset_node();
            rig.node = NodeId::new(expected).unwrap();
            rig.boot_up();
            assert_eq!(report(&mut rig).node_id, expected);
        }
    }
}

#[test]
fn it_serves_what_the_manual_lists() {
    for application in applications() {
        let mut rig = application.running();
        let [low, high] = application.image.seal(application.chip).unwrap().crc().to_le_bytes();
        let [maker, size, family] = application.chip.signature();
        let values: [(u16, u8, &[u8]); 18] = [
            (0x1000, 0, &[0; 4]),
            (0x1001, 0, &[0]),
            (0x1008, 0, NAME.as_bytes()),
            (0x1018, 0, &[1]),
            (0x1018, 1, &[0; 4]),
            (0x1F51, 0, &[1]),
            (0x1F51, 1, &[1]),
            (0x1F56, 0, &[1]),
            (0x1F56, 1, &[low, high, 0, 0]),
            (0x1F57, 0, &[1]),
            (0x1F57, 1, &[0; 4]),
            (0x3000, 0, &[3]),
            (0x3000, 1, &[0, 0]),
            (0x3000, 2, &[0, 0]),
            (0x3000, 3, &[low, high]),
            (0x3100, 0, &firmware::SERIAL_NUMBER),
            (0x5F61, 0, &[maker, size, family, 0]),
            (0x5F65, 0, &[0]),
        ];
        for (index, sub, value) in values {
            let object = Object { index, sub };
            assert_eq!(rig.read(object).as_deref(), Ok(value), "{object}");
            if object != object::PROGRAM_CONTROL {
                assert_eq!(rig.write(object, value), Err(AbortCode::READ_ONLY), "{object}");
            }
        }
        for object in [object::NODE_ID, object::UNLOCK_NODE_ID, object::ENTER_BOOTLOADER] {
            assert_eq!(rig.read(object), Err(AbortCode::WRITE_ONLY), "{object}");
        }
        for object in [object::CAPABILITIES, object::PROGRAMMING, Object { index: 0x5E00, sub: 1 }]
        {
            assert_eq!(rig.read(object), Err(AbortCode::NO_OBJECT), "{object}");
            assert_eq!(rig.write(object, &[0]), Err(AbortCode::NO_OBJECT), "{object}");
        }
        for command in [0x00, 0x21, 0x60, 0xA0, 0xC2, 0xE0] {
            let reply = rig.request(command, object::ENTER_BOOTLOADER, [0; 4]);
            assert_eq!(reply, Err(AbortCode::BAD_COMMAND), "{command:02X}h");
        }
        let wrong_state = Err(AbortCode::WRONG_STATE);
        for (command, reply) in [(1, Ok([0; 4])), (0x80, Ok([0; 4])), (3, wrong_state)] {
            assert_eq!(rig.write(object::PROGRAM_CONTROL, &[command]), reply);
        }
        assert_eq!(report(&mut rig).times_asked_to_stop, 0);
        rig.assert_holds(&application.setup().application);
    }
}

#[test]
fn it_knows_a_secure_bootloader() {
    let key = firmware::test_key();
    for Application { chip, image, .. } in applications() {
        let signed = image.signing_request(*chip, NAME, VERSION).unwrap().sign(&key).unwrap();
        let (key, application) = (Some(key.public_key()), firmware::section(&signed));
        let mut rig = running(&Setup { key, application, ..setup_holding(*chip, image) });
        assert_eq!(rig.read(object::BOOTLOADER_IS_SECURE).unwrap(), [1]);
        // This bootloader does not reply for the application.
        rig.write(object::PROGRAM_CONTROL, &[0]).unwrap();
        assert_eq!(rig.emergency()[3], 0xFE);
    }
}

#[test]
fn a_long_text_comes_in_segments_and_only_in_order() {
    let segment = |toggle| [sdo::UPLOAD_SEGMENT | toggle, 0, 0, 0, 0, 0, 0, 0];
    for application in applications() {
        let mut rig = application.running();
        let begin = |rig: &mut elmbflash_tests::Rig| {
            let reply = rig.request(sdo::UPLOAD, object::SOFTWARE_VERSION, [0; 4]);
            assert_eq!(reply, Ok((0x41, [16, 0, 0, 0])));
            assert_eq!(&rig.sdo(segment(0)), b"\x001.2.3-r");
        };
        begin(&mut rig);
        assert_eq!(&rig.sdo(segment(sdo::TOGGLE)), b"\x10c4+5678");
        assert_eq!(&rig.sdo(segment(0)), b"\x0B90\0\0\0\0\0");
        assert_eq!(rig.sdo(segment(sdo::TOGGLE))[0], sdo::ABORT);

        begin(&mut rig);
        assert_eq!(rig.sdo(segment(0))[0], sdo::ABORT);
        begin(&mut rig);
        rig.read(object::DEVICE_TYPE).unwrap();
        assert_eq!(rig.sdo(segment(sdo::TOGGLE))[0], sdo::ABORT);
    }
}

#[test]
fn the_serial_number_allows_one_write_of_the_node_id_while_an_interrupt_uses_the_eeprom() {
    for application in applications() {
        let mut rig = application.running();
        let mut expected = rig.chip().eeprom().to_vec();
        order(&mut rig, Order { writes_eeprom: true, ..Order::default() });
        assert_eq!(rig.write(object::NODE_ID, &[9]), Err(AbortCode::WRONG_STATE));
        for wrong in [b"B123", b"A124"] {
            rig.write(object::UNLOCK_NODE_ID, &firmware::SERIAL_NUMBER).unwrap();
            assert_eq!(rig.write(object::UNLOCK_NODE_ID, wrong), Err(AbortCode::BAD_VALUE));
            assert_eq!(rig.write(object::NODE_ID, &[9]), Err(AbortCode::WRONG_STATE));
        }
        for id in [0, 128].into_iter().chain(1..=9) {
            assert_eq!(rig.read(object::SERIAL_NUMBER).unwrap(), firmware::SERIAL_NUMBER);
            rig.write(object::UNLOCK_NODE_ID, &firmware::SERIAL_NUMBER).unwrap();
            let refusal = NodeId::new(id).is_none().then_some(AbortCode::BAD_VALUE);
            assert_eq!(rig.write(object::NODE_ID, &[id]).err(), refusal);
            assert_eq!(rig.write(object::NODE_ID, &[20]), Err(AbortCode::WRONG_STATE));
        }

        rig.send(NMT_ID, &[0x82, 0]);
        rig.node = NodeId::new(9).unwrap();
        rig.boot_up();
        assert!(rig.chip().eeprom_writes() > 9, "the interrupt wrote nothing");
        expected[usize::from(eeprom::NODE_ID)] = 9;
        expected[0x300] = rig.chip().eeprom()[0x300];
        assert!(rig.chip().eeprom() == expected);
    }
}
