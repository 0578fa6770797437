//! SDO servers that stray from CiA 301 neither hang a command nor mislead it.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{Options, StoredCrc};
use elmbflash_protocol::Chip;

use crate::rack::*;
use crate::talker::Talker;

fn served_by(mut serve: impl FnMut(&[u8]) -> Vec<u8> + 'static) -> Rack {
    let mut rack = Rack::new([]);
    rack.bus.attach(Talker::answering(move |frame| match frame.data_id() {
        Some(0x601) if frame.data()[0] != 0x80 => vec![Frame::new(0x581, &serve(frame.data()))],
        _ => Vec::new(),
    }));
    rack
}

fn reply(command: u8, request: &[u8], data: &[u8]) -> Vec<u8> {
    [&[command], &request[1..4], data].concat()
}

#[test]
fn segments_that_never_end_are_given_up() {
    for unused in [0, 7] {
        let mut rack = served_by(move |request| match request[0] {
            0x40 => reply(0x40, request, &[0; 4]),
            toggle => [&[toggle & 0x10 | unused << 1], &b"endless"[..]].concat(),
        });
        let module = rack.flasher().info(node(1)).unwrap().module;
        assert_eq!((module.serial, module.stored_crc), (None, StoredCrc::Unknown));
        assert!(rack.bus.now() < Duration::from_secs(10));
    }
}

#[test]
fn an_abort_that_names_no_object_is_an_answer() {
    let mut rack = served_by(|_| vec![0x80, 0, 0, 0, 0, 0, 2, 6]);
    assert_eq!(rack.flasher().scan(&[node(1)]).unwrap().modules.len(), 1);
}

#[test]
fn a_reply_without_its_data_is_not_a_good_flash_check() {
    let image = firmware(700, 1);
    let crc = image.seal(Chip::At90can64).unwrap().crc().to_le_bytes();
    for (command, data) in [(0x4B, &[][..]), (0x41, &[0; 4])] {
        let mut rack = served_by(move |request| match request[1..4] {
            [0x08, 0x10, 0] => reply(0x43, request, b"ABCD"),
            [0x00, 0x30, 3] => reply(0x4B, request, &crc),
            [0x00, 0x30, 1] => reply(command, request, data),
            _ => reply(0x80, request, &[0, 0, 2, 6]),
        });
        assert!(!rack.flasher().verify(node(1), &image).unwrap().flash_checked);
    }
}

#[test]
fn a_name_is_cut_at_its_end_and_its_controls_are_escaped() {
    let mut rack = Rack::new([module(1).name("Mi\u{1b}[2J\0rest")]);
    assert_eq!(rack.flasher().info(node(1)).unwrap().module.name.unwrap(), "Mi\\u{1b}[2J");
}

#[test]
fn random_replies_end_every_command_and_never_in_a_flashed_module() {
    let image = firmware(300, 1);
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rack = served_by(move |request| {
            let command = [0x43, 0x4F, 0x41, 0x42, 0x60, 0x80, 0x00, 0x10, 0x01, random.u8(..)]
                [random.usize(..10)];
            let mut frame = reply(command, request, &random.u32(..).to_le_bytes());
            frame.truncate(random.usize(..24));
            frame
        });
        let _ = rack.flasher().info(node(1));
        let _ = rack.flasher().start(node(1));
        assert!(rack.flasher().read_eeprom(node(1)).is_err(), "{seed}");
        assert!(rack.flash(&image, &Options::default()).is_err(), "{seed}");
        assert!(rack.bus.now() < Duration::from_secs(600), "{seed}");
    }
}
