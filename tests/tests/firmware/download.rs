//! The CiA 302-3 objects, driven as any CANopen master would.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_protocol::object::{self, program_control};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{Chip, crc16_from};
use elmbflash_simulator::Sender;
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::host::*;

pub fn segment(first: u8, data: &[u8]) -> [u8; 8] {
    let mut frame = [first, 0, 0, 0, 0, 0, 0, 0];
    frame[1..=data.len()].copy_from_slice(data);
    frame
}

pub fn size_of(code: &[u8]) -> [u8; 4] {
    (code.len() as u32).to_le_bytes()
}

/// Segments take their lengths from `lengths`, over and over. Returns the last reply.
pub fn download_segments(rig: &mut Rig, mut code: &[u8], lengths: &[usize]) -> [u8; 8] {
    let mut steps = lengths.iter().cycle().zip([0x00, 0x10].into_iter().cycle());
    loop {
        let (&length, toggle) = steps.next().unwrap();
        let data = code.split_off(..length.min(code.len())).unwrap();
        let first = toggle | (7 - data.len() as u8) << 1 | u8::from(code.is_empty());
        let reply = rig.sdo(segment(first, data));
        if code.is_empty() {
            return reply;
        }
        assert_eq!(reply[0], 0x20 | toggle);
    }
}

/// Sends each block back to back, and repeats nothing. Returns the last reply.
pub fn download_blocks(rig: &mut Rig, code: &[u8], crc: u16) -> [u8; 8] {
    let (reply, [block_size, ..]) = rig.request(0xC6, object::PROGRAM_DATA, size_of(code)).unwrap();
    assert_eq!(reply, 0xA4);
    let segments: Vec<&[u8]> = code.chunks(7).collect();
    let mut left = segments.len();
    for block in segments.chunks(block_size.into()) {
        for (number, data) in (1..).zip(block) {
            left -= 1;
            rig.send(rig.node.sdo_request_id(), &segment(number | u8::from(left == 0) << 7, data));
        }
        assert_eq!(rig.sdo_reply()[..3], [0xA2, block.len() as u8, block_size], "{left} to go");
    }
    let unused = (7 * segments.len() - code.len()) as u8;
    rig.sdo(segment(0xC1 | unused << 2, &crc.to_le_bytes()))
}

/// 1F57h, once it no longer says "in progress".
pub fn flash_status(rig: &mut Rig) -> u8 {
    let mut statuses = (0..200).map(|_| {
        rig.bus.run_for(ms(30));
        rig.read(object::FLASH_STATUS).unwrap()[0]
    });
    statuses.find(|status| status & 1 == 0).expect("the work ends")
}

/// The longest that the host has waited for a reply to its latest frame.
fn slowest_reply(rig: &Rig) -> Duration {
    let pairs = rig.bus.log().windows(2);
    let replies = pairs.filter(|pair| pair[1].frame.data_id() == Some(rig.node.sdo_reply_id()));
    replies.map(|pair| pair[1].end - pair[0].end).max().unwrap()
}

fn start(rig: &mut Rig) {
    rig.write(object::PROGRAM_CONTROL, &[program_control::START]).unwrap();
    rig.boot_up();
}

#[test]
fn segments_of_any_length_make_a_sealed_application() {
    for chip in CHIPS {
        let demo = firmware::demo(chip);
        let sealed = demo.seal(chip).unwrap();
        for command in [0x21, 0x20] {
            let mut rig = in_bootloader(&Setup::new(chip));
            rig.request(command, object::PROGRAM_DATA, size_of(demo.bytes())).unwrap();
            assert_eq!(
                download_segments(&mut rig, demo.bytes(), &[7, 1, 0, 7, 4, 6])[0] & 0xEF,
                0x20
            );
            assert_eq!(flash_status(&mut rig), 0);
            let identity = u32::from(sealed.crc()).to_le_bytes();
            assert_eq!(rig.read(object::PROGRAM_IDENTITY).unwrap(), identity);
            start(&mut rig);
            rig.assert_holds(&firmware::section(&sealed));
        }
    }
}

#[test]
fn the_crc_may_fall_anywhere_around_a_page_boundary() {
    let chip = Chip::At90can64;
    let mut rig = in_bootloader(&Setup::new(chip).at(4_000_000, 500_000));
    let boundary = firmware::demo(chip).size().next_multiple_of(256) + 256;
    for length in boundary - 4..boundary + 3 {
        let image = firmware::padded_demo(chip, length, length.into());
        assert_eq!(download_blocks(&mut rig, image.bytes(), crc16_from(0, image.bytes()))[0], 0xA1);
        assert_eq!(flash_status(&mut rig), 0);
        rig.assert_holds(&firmware::sealed_section(chip, &image));
    }
}

#[test]
fn every_request_is_answered_within_300_ms_also_over_a_full_flash() {
    for chip in CHIPS {
        let old = firmware::padded_demo(chip, chip.code_capacity(), 1);
        let new = firmware::extended_demo(chip, 2000, 2);
        for clears in [true, false] {
            let mut rig = Setup::new(chip).holding(&old).rig();
            rig.emergency();
            rig.write(object::PROGRAM_CONTROL, &[program_control::STOP]).unwrap();
            rig.read(object::PROGRAM_IDENTITY).unwrap();
            if clears {
                rig.write(object::PROGRAM_CONTROL, &[program_control::CLEAR]).unwrap();
                assert_eq!(rig.read(object::FLASH_STATUS).unwrap()[0] & 1, 1);
                assert_eq!(flash_status(&mut rig), 0);
            }
            download_blocks(&mut rig, new.bytes(), crc16_from(0, new.bytes()));
            rig.read(object::FLASH_STATUS).unwrap();
            start(&mut rig);
            rig.assert_holds(&firmware::sealed_section(chip, &new));
            println!("{chip}: slowest reply {:?}", slowest_reply(&rig));
            assert!(slowest_reply(&rig) < ms(300));
        }
    }
}

#[test]
fn the_reply_to_start_leaves_the_wire_before_the_jump() {
    for setup in every_bootloader() {
        let mut rig = in_bootloader(&setup);
        rig.send(rig.node.sdo_request_id(), &[0x2F, 0x51, 0x1F, 1, 1, 0, 0, 0]);
        // These win arbitration against the reply, and hold it back for 50 ms.
        (0..50).for_each(|_| rig.send(0x181, &[0; 8]));
        rig.boot_up();
        let reply = rig.bus.log().iter().rfind(|logged| logged.frame.id() == 0x585).unwrap();
        assert_eq!(reply.frame.data()[..4], [0x60, 0x51, 0x1F, 1]);
        assert!(reply.end <= rig.chip().hand_overs()[0].at);
    }
}

#[test]
fn blocks_at_the_full_rate_of_the_wire_keep_their_order() {
    for (clock_hz, bitrate) in
        [(16_000_000, 1_000_000), (4_000_000, 500_000), (8_000_000, 1_000_000)]
    {
        for chip in CHIPS {
            let old = firmware::extended_demo(chip, 8000, 1);
            let mut rig = in_bootloader(&Setup::new(chip).at(clock_hz, bitrate).holding(&old));
            let new = firmware::extended_demo(chip, 8000, 2);
            assert_eq!(download_blocks(&mut rig, new.bytes(), crc16_from(0, new.bytes()))[0], 0xA1);
            assert_eq!(flash_status(&mut rig), 0);
            assert_eq!(rig.chip().can_overruns(), 0);
            rig.assert_holds(&firmware::sealed_section(chip, &new));
        }
    }
}

#[test]
fn a_missing_segment_is_asked_for_again() {
    let mut rig = in_bootloader(&Setup::new(Chip::At90can64));
    let (_, [block_size, ..]) = rig.request(0xC4, object::PROGRAM_DATA, [0; 4]).unwrap();
    for number in (1..=block_size).filter(|&number| number != 40) {
        rig.send(rig.node.sdo_request_id(), &[number; 8]);
    }
    assert_eq!(rig.sdo_reply()[..2], [0xA2, 39]);
}

#[test]
fn a_download_that_goes_wrong_is_aborted_and_never_starts() {
    let abort = |code: u32| [[0x80, 0x50, 0x1F, 1], code.to_le_bytes()].concat();
    for chip in CHIPS {
        let new = firmware::extended_demo(chip, 600, 1);
        let (code, setup) = (new.bytes(), Setup::new(chip).at(4_000_000, 500_000).with_demo());

        let mut rig = in_bootloader(&setup);
        let too_long = (chip.code_capacity() + 1).to_le_bytes();
        assert_eq!(rig.request(0x21, object::PROGRAM_DATA, too_long), Err(AbortCode::TOO_LONG));
        rig.request(0x21, object::PROGRAM_DATA, size_of(code)).unwrap();
        assert_eq!(rig.sdo(segment(0x10, &code[..7]))[..], abort(0x0503_0000));
        rig.assert_holds(&setup.application);

        rig.request(0x21, object::PROGRAM_DATA, size_of(code)).unwrap();
        let short = &code[..code.len() - 1];
        assert_eq!(download_segments(&mut rig, short, &[7])[..], abort(0x0607_0010));
        assert!(!starts_after_power_cycle(&mut rig));

        assert_eq!(download_blocks(&mut rig, code, !crc16_from(0, code))[..], abort(0x0504_0004));
        assert_ne!(flash_status(&mut rig), 0);
        assert!(!starts_after_power_cycle(&mut rig));
        rig.write(object::PROGRAM_CONTROL, &[program_control::START]).unwrap_err();
    }
}

#[test]
fn a_download_without_a_size_stops_short_of_the_trailer() {
    let chip = Chip::At90can64;
    let mut rig = in_bootloader(&Setup::new(chip).at(4_000_000, 500_000));
    rig.request(0x20, object::PROGRAM_DATA, [0; 4]).unwrap();
    let code = vec![0x55; chip.code_capacity() as usize + 1];
    assert_eq!(download_segments(&mut rig, &code, &[7])[4..], AbortCode::TOO_LONG.0.to_le_bytes());
    assert!(!starts_after_power_cycle(&mut rig));
    rig.assert_rest_untouched();
}

#[test]
fn a_block_transfer_whose_client_died_expires() {
    let mut rig = in_bootloader(&Setup::new(Chip::At90can64));
    rig.request(0xC4, object::PROGRAM_DATA, [0; 4]).unwrap();
    rig.send(rig.node.sdo_request_id(), &[1; 8]);
    rig.bus.flush().unwrap();
    rig.bus.run_for(ms(3200));
    assert_eq!(rig.bus.log().last().unwrap().sender, Sender::Host);
    assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
}
