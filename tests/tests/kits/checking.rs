//! The flash check, 3000h.

use elmbflash_images::Image;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, Trailer, crc16, object};

use crate::application::*;

const CHECK: [u8; 8] = [0x40, 0x00, 0x30, 1, 0, 0, 0, 0];

/// The application's flash, continued with noise up to `length`.
fn padded(application: &Application, length: u32) -> Vec<u8> {
    let mut bytes = application.image.bytes().to_vec();
    let mut rng = fastrand::Rng::with_seed(1);
    bytes.resize_with(length as usize, || rng.u8(..));
    bytes
}

#[test]
fn it_covers_the_whole_section_and_never_pauses_for_1_ms() {
    for application in applications() {
        let chip = application.chip;
        let full = padded(application, chip.code_capacity());
        let mut rig = running(&setup_holding(chip, &Image::from_flash(&full)));
        report(&mut rig);
        assert_eq!(rig.read(object::STORED_CRC).unwrap(), crc16(&full).to_le_bytes());
        let began = rig.now();
        assert_eq!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);
        let (time, pause) = (rig.now() - began, report(&mut rig).longest_pause);
        println!("{} bytes in {time:?}; the longest pause is {pause:?}", full.len());
        assert!((ms(1) / 2..ms(1)).contains(&pause));

        let last = full.len() - 1;
        rig.chip_mut().program_flash(ByteAddress(last as u32), &[full[last] ^ 1]);
        assert_ne!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);
    }
}

/// The CRC's own two bytes lie on either side of the border, or across it.
#[test]
fn it_reads_a_crc_at_the_64_kib_border() {
    for application in applications().filter(|it| is_large(it.chip)) {
        // The C application's bytes there belong to a table that nothing reads.
        let mut rig = application.running();
        for length in 0xFFFE..=0x1_0000 {
            let crc = crc16(&rig.chip().flash()[..length as usize]);
            let trailer = Trailer::sealed(ByteAddress(length + 2));
            rig.chip_mut().program_flash(ByteAddress(length), &crc.to_be_bytes());
            rig.chip_mut().program_flash(application.chip.trailer_address(), &trailer.0);
            assert_eq!(rig.read(object::STORED_CRC).unwrap(), crc.to_le_bytes());
            assert_eq!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0], "{length:X}h");
        }
    }
}

#[test]
fn a_missing_or_impossible_seal_is_an_abort() {
    for application in applications() {
        let (mut rig, at) = (application.running(), application.chip.trailer_address());
        let impossible = [0, 1, at.0 + 1, 0x1_FFFF]
            .map(|length| (Trailer::sealed(ByteAddress(length)), AbortCode::HARDWARE));
        let missing = [Trailer::ABSENT, Trailer([2, 9, 9])].map(|it| (it, AbortCode::UNSUPPORTED));
        for (trailer, code) in impossible.into_iter().chain(missing) {
            rig.chip_mut().program_flash(at, &trailer.0);
            assert_eq!(rig.read(object::FLASH_CHECK), Err(code), "{trailer:?}");
            assert_eq!(rig.read(object::STORED_CRC), Err(code), "{trailer:?}");
            assert_eq!(rig.read(object::PROGRAM_IDENTITY).unwrap(), [0; 4]);
        }
    }
}

#[test]
fn a_repeat_lets_a_slow_check_go_on_and_any_other_request_ends_it() {
    for application in applications().filter(|it| !is_large(it.chip)) {
        let mut rig = application.running();
        let (request_id, reply_id) = (rig.node.sdo_request_id(), rig.node.sdo_reply_id());
        order(&mut rig, Order { loop_ms: 5, ..Order::default() });
        let repeats = (0..50).position(|_| {
            rig.send(request_id, &CHECK);
            rig.receive(reply_id, ms(30))
                .is_some_and(|reply| reply == [0x4B, 0, 0x30, 1, 0, 0, 0, 0])
        });
        assert!(repeats.expect("a reply") > 2, "the check was too quick for this test");

        // A check that was ended must not vouch for what it had passed.
        rig.bus.run_for(ms(20));
        rig.send(request_id, &CHECK);
        rig.bus.run_for(ms(60));
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), NAME.as_bytes());
        assert_eq!(rig.receive(reply_id, ms(400)), None);
        let unused_vector = ByteAddress(8);
        rig.chip_mut().program_flash(unused_vector, &[0, 0]);
        assert_ne!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);
    }
}
