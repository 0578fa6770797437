//! The burst read and the section's digest, frame by frame.

use elmbflash_protocol::burst::{Burst, End};
use elmbflash_protocol::{ByteAddress, Chip, crc16_from, crc32, object};
use elmbflash_tests::{Rig, Setup, firmware};

use crate::host::*;

fn ask(rig: &mut Rig, burst: Burst) {
    let request = [[0x23, 0x64, 0x5F, 0], burst.to_bytes()].concat();
    rig.send(rig.node.sdo_request_id(), &request);
}

#[track_caller]
fn take(rig: &mut Rig, burst: Burst) -> Vec<u8> {
    let mut data = Vec::new();
    for left in (1..=burst.frames).rev() {
        let [mark, payload @ ..] = rig.sdo_reply();
        assert_eq!(mark, 0xE0 + left % 16);
        data.extend(payload);
    }
    let [head @ .., a, b, c, d] = rig.sdo_reply();
    assert_eq!(head, [0x60, 0x64, 0x5F, 0]);
    let check = crc16_from(burst.from.0 as u16, &data);
    assert_eq!(End::parse([a, b, c, d]), End { check, tag: burst.tag });
    data
}

#[track_caller]
pub fn read(rig: &mut Rig, eeprom: bool, from: u32, frames: u8) -> Vec<u8> {
    let burst = Burst { eeprom, from: ByteAddress(from), frames, tag: frames % 64 };
    ask(rig, burst);
    take(rig, burst)
}

fn nearly_full(setup: Setup) -> Setup {
    let length = room_for_code(&setup);
    let image = suited(&setup, firmware::padded_demo(setup.chip, length, 1));
    setup.holding(&image)
}

#[test]
fn bursts_bring_any_part_of_both_memories_and_change_nothing() {
    for setup in every_bootloader().map(nearly_full) {
        let (mut rig, end) = (in_bootloader(&setup), setup.chip.boot_start().0);
        for (from, frames) in [(0, 255), (0x1FE, 1), (5, 0), (0xFFF0, 63), (end - 700, 100)] {
            if from + 7 * u32::from(frames) <= end {
                let data = read(&mut rig, false, from, frames);
                assert!(setup.application[from as usize..].starts_with(&data), "{from:X}");
            }
        }
        let eeprom = rig.chip().eeprom().to_vec();
        for from in (0..eeprom.len()).step_by(7 * 200) {
            let data = read(&mut rig, true, from as u32, 200);
            assert!(data.iter().zip(&eeprom[from..]).all(|(read, stored)| read == stored));
        }
        assert_eq!(rig.chip().flash_operations(), []);
        rig.assert_holds(&setup.application);
    }
}

#[test]
fn requests_wait_their_turn_and_keep_the_bootloader_in_control() {
    let setup = Setup::new(Chip::At90can64).with_demo();
    let mut rig = setup.rig();
    rig.emergency();
    let bursts = [1, 2, 3].map(|tag| Burst {
        eeprom: false,
        from: ByteAddress(u32::from(tag) * 100),
        frames: 31,
        tag,
    });
    bursts.into_iter().for_each(|burst| ask(&mut rig, burst));
    for burst in bursts {
        assert!(setup.application[burst.from.0 as usize..].starts_with(&take(&mut rig, burst)));
    }
    rig.bus.run_for(ms(4500));
    assert!(rig.chip().is_in_bootloader());
}

#[test]
fn one_request_gives_the_digest_of_the_whole_section() {
    for setup in every_bootloader().map(nearly_full) {
        let mut rig = in_bootloader(&setup.clone().with_watchdog_fused_on());
        let digest = rig.read(object::SECTION_DIGEST).unwrap();
        assert_eq!(digest, crc32(&setup.application).to_le_bytes());
        assert!(rig.chip().longest_watchdog_gap() < ms(7));
    }
}
