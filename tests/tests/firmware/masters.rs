//! What other people's CANopen masters expect, by their source.

use elmbflash_protocol::object::{self, program_control};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{Chip, NMT_ID, NodeId, crc16_from};
use elmbflash_simulator::Sender;
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::download::{download_blocks, download_segments, flash_status, size_of};
use crate::host::*;

const ZEPHYR_CONFIRM: u8 = 0x80;

fn identity(rig: &mut Rig) -> u32 {
    u32::from_le_bytes(rig.read(object::PROGRAM_IDENTITY).unwrap().try_into().unwrap())
}

fn control(rig: &mut Rig, command: u8) {
    rig.write(object::PROGRAM_CONTROL, &[command]).unwrap();
}

/// Zephyr's `west flash --runner canopen`. It repeats no request, and here it takes no time between
/// them; a second node acknowledges each frame, so that CAN repeats none either.
#[test]
fn zephyrs_sequence_updates_a_running_demo() {
    for (chip, by_block) in CHIPS.into_iter().zip([false, true]) {
        let (setup, new) = (Setup::new(chip).with_demo(), firmware::extended_demo(chip, 300, 1));
        let mut rig = in_application(&setup);
        rig.bus.attach(Setup { node: NodeId::new(9).unwrap(), ..Setup::new(chip) }.module());
        rig.bus.run_for(ms(20));
        let [old_crc, new_crc] = [&firmware::demo(chip), &new].map(|i| i.seal(chip).unwrap().crc());
        let pre_operational = [0x80, rig.node.get()];

        assert_eq!(rig.read(object::FLASH_STATUS).unwrap(), [0; 4]);
        assert_eq!(identity(&mut rig), u32::from(old_crc));
        rig.send(NMT_ID, &pre_operational);
        control(&mut rig, program_control::STOP);
        control(&mut rig, program_control::CLEAR);
        assert_eq!(flash_status(&mut rig), 0);
        if by_block {
            download_blocks(&mut rig, new.bytes(), crc16_from(0, new.bytes()));
        } else {
            rig.request(0x21, object::PROGRAM_DATA, size_of(new.bytes())).unwrap();
            download_segments(&mut rig, new.bytes(), &[7]);
        }
        assert_eq!(flash_status(&mut rig), 0);
        assert_eq!(identity(&mut rig), u32::from(new_crc));
        control(&mut rig, program_control::START);
        let answered = rig.now();
        rig.boot_up();
        assert!(rig.now() - answered > ms(16), "a USB adapter would deliver both frames at once");
        assert_eq!(identity(&mut rig), u32::from(new_crc));
        rig.send(NMT_ID, &pre_operational);
        control(&mut rig, ZEPHYR_CONFIRM);

        assert_eq!(rig.read(object::PROGRAM_CONTROL).unwrap(), [program_control::START]);
        rig.assert_holds(&firmware::sealed_section(chip, &new));
    }
}

#[test]
fn stop_gets_one_reply_whichever_program_gives_it() {
    for setup in every_bootloader().chain(released_bootloaders()) {
        let mut rig = in_application(&setup);
        control(&mut rig, program_control::STOP);
        assert_eq!(rig.receive(rig.node.sdo_reply_id(), ms(50)), None);
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");

        // Nothing is left over for the next jump.
        rig.reset_node();
        rig.boot_up();
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        assert_eq!(rig.receive(rig.node.sdo_reply_id(), ms(50)), None);
    }
}

/// Lely's time-out runs from one reply to the next. Zeros have the most stuff bits.
#[test]
fn each_block_is_acknowledged_within_lelys_100_ms() {
    let chip = Chip::At90can64;
    let zeros = [firmware::demo(chip).bytes(), &[0; 2000]].concat();
    for bitrate in [10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000] {
        let mut rig = in_bootloader(&Setup::new(chip).at(4_000_000, bitrate).with_demo());
        control(&mut rig, program_control::CLEAR);
        assert_eq!(flash_status(&mut rig), 0);
        rig.bus.restart_log(true);
        assert_eq!(download_blocks(&mut rig, &zeros, crc16_from(0, &zeros))[0], 0xA1);
        let replies = rig.bus.log().iter().filter(|logged| logged.sender != Sender::Host);
        let times: Vec<_> = replies.map(|logged| logged.end).collect();
        let slowest = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
        println!("{bitrate} bit/s: {slowest:?}");
        assert!(slowest < ms(100), "{slowest:?} at {bitrate} bit/s");
    }
}

#[test]
fn an_expedited_write_to_1f50h_is_a_programming_instruction() {
    for setup in every_bootloader() {
        let mut rig = in_bootloader(&setup);
        assert_eq!(rig.write(object::PROGRAM_DATA, &ENABLE).unwrap()[2], 0x53);
        let signature = rig.write(object::PROGRAM_DATA, &[0x30, 0, 1, 0]).unwrap();
        assert_eq!(signature[3], setup.chip.signature()[1]);
        assert_eq!(rig.write(object::PROGRAM_DATA, &[0xAC, 0x80]), Err(AbortCode::WRONG_LENGTH));
        rig.assert_holds(&setup.application);

        let erased = rig.write(object::PROGRAM_DATA, &[0xAC, 0x80, 0, 0]).is_ok();
        assert_eq!(erased, setup.key.is_none());
        assert_eq!(rig.chip().application_section()[..2] == [0xFF; 2], erased);
    }
}
