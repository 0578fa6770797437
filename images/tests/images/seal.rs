use elmbflash_images::ErrorKind::{
    BadSeal, IncludesBootloader, NoResetVector, TooLarge, WrongChip,
};
use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::Chip::{self, At90can64, At90can128, Atmega128};
use elmbflash_protocol::{Page, Trailer, crc16};

use crate::support::{code, image, parse, refused};

fn sealed(length: usize, chip: Chip) -> SealedImage {
    Image::from_flash(&code(length)).seal(chip).unwrap()
}

/// The whole chip with `application` and a bootloader in it.
fn dump(application: &Image, chip: Chip) -> Vec<u8> {
    let mut flash = application.bytes().to_vec();
    flash.resize(chip.boot_start().0 as usize, 0xFF);
    flash.extend(code(3000));
    flash.resize(chip.flash_size() as usize, 0xFF);
    flash
}

#[test]
fn the_published_vector() {
    let sealed = image(&[(0, b"123456789")]).seal(At90can64).unwrap();
    assert_eq!(sealed.body(), b"123456789\x29\xB1");
    assert_eq!((sealed.crc(), sealed.trailer()), (0x29B1, Trailer([0x00, 0x0B, 0x00])));
    let pages: Vec<_> = sealed.pages().collect();
    assert_eq!((pages.len(), pages[0].0, pages[1].0), (2, Page(0), Page(0xDF)));
    assert_eq!(pages[1].1[252..], [0xFF, 0x00, 0x0B, 0x00]);
}

#[test]
fn sealing_twice_changes_nothing() {
    for chip in Chip::ALL {
        let capacity = chip.code_capacity() as usize;
        for length in [2, 255, 1001, capacity - 20, capacity - 1, capacity] {
            let once = sealed(length, chip);
            assert_eq!((once.code(), once.is_plain()), (&code(length)[..], true));
            let file = parse(once.to_hex()).unwrap();
            assert_eq!(file.sealed_for().map(Chip::boot_start), Some(chip.boot_start()));
            assert_eq!(file.seal(chip).unwrap().to_hex(), once.to_hex());
            assert_eq!(Image::from_flash(once.body()).seal(chip).unwrap(), once);
        }
    }
}

#[test]
fn the_crc_counts_gaps_as_blank() {
    let sealed = image(&[(0, &[1, 0xC0]), (5, &[2])]).seal(At90can64).unwrap();
    assert_eq!(sealed.crc(), crc16(&[1, 0xC0, 0xFF, 0xFF, 0xFF, 2]));
}

#[test]
fn data_after_the_crc_is_kept() {
    let plain = sealed(100, At90can64);
    let file = image(&[(0, plain.body()), (0x5000, &[7, 8]), (0xDFFD, &plain.trailer().0)]);
    let sealed = file.seal(At90can64).unwrap();
    assert_eq!(
        (sealed.is_plain(), sealed.length(), sealed.commit().end.0),
        (false, plain.length(), 0x5002)
    );
    assert_eq!(parse(sealed.to_hex()).unwrap().seal(At90can64).unwrap(), sealed);
}

#[test]
fn code_that_leaves_no_room_for_the_seal_is_too_large() {
    let capacity = At90can64.code_capacity() as usize;
    for length in (capacity + 1..capacity + 8).chain([0xF000, 0x1_0000, 0x1_8000]) {
        for image in [Image::from_flash(&code(length)), Image::from_flash(&vec![0; length])] {
            refused(image.seal(At90can64), TooLarge, "too large");
            refused(image.clone().drop_bootloader().seal(At90can64), TooLarge, "too large");
            image.check().unwrap();
        }
    }
    refused(Image::from_flash(&code(0x1_DFFC)).check(), TooLarge, "AT90CAN128");
}

#[test]
fn a_wrong_crc_is_refused_for_every_chip() {
    for length in [100, At90can64.code_capacity() as usize] {
        let good = sealed(length, At90can64);
        let mut body = good.body().to_vec();
        body[50] ^= 1;
        let damaged = Image::from_flash(&body).with_trailer(At90can64, good.trailer());
        refused(damaged.seal(At90can64), BadSeal, "wrong CRC");
        refused(damaged.seal(At90can128), BadSeal, "wrong CRC");
        refused(damaged.check(), BadSeal, "wrong CRC");
    }
    let interrupted = Image::from_flash(&code(100)).with_trailer(At90can64, Trailer::HALF_WRITTEN);
    refused(interrupted.seal(At90can64), BadSeal, "interrupted");
    refused(interrupted.check(), BadSeal, "interrupted");
}

#[test]
fn a_seal_belongs_to_its_application_section() {
    let file = |chip| parse(sealed(100, chip).to_hex()).unwrap();
    refused(file(At90can64).seal(At90can128), WrongChip, "sealed for the AT90CAN64");
    refused(file(At90can128).seal(At90can64), WrongChip, "sealed for the AT90CAN128");
    assert_eq!(file(At90can128).seal(Atmega128).unwrap().code(), code(100));
}

#[test]
fn a_large_application_may_have_anything_at_a_smaller_chips_trailer() {
    for lookalike in [[0, 0x20, 0], [0, 0, 0], [0, 0xFD, 0xDF], [0xFF; 3]] {
        for length in [0xE100, 0x1_4000] {
            let mut code = code(length);
            code[0xDF00..0xDFFD].fill(0xFF);
            code[0xDFFD..0xE000].copy_from_slice(&lookalike);
            assert_eq!(Image::from_flash(&code).seal(At90can128).unwrap().code(), code);
        }
    }
}

#[test]
fn a_dump_needs_the_flag() {
    for chip in [At90can64, At90can128] {
        let application = sealed(1000, chip);
        let dump = Image::from_flash(&dump(&parse(application.to_hex()).unwrap(), chip));
        refused(dump.seal(chip), IncludesBootloader, "--drop-bootloader");
        refused(dump.check(), IncludesBootloader, "--drop-bootloader");
        assert_eq!(dump.drop_bootloader().seal(chip).unwrap(), application);

        let merged = image(&[(0, &code(1000)), (chip.boot_start().0, &code(3000))]);
        refused(merged.seal(chip), IncludesBootloader, "--drop-bootloader");
        assert_eq!(merged.drop_bootloader().seal(chip).unwrap(), application);
    }
}

#[test]
fn a_dump_need_not_be_sealed() {
    for chip in [At90can64, At90can128] {
        let dump = Image::from_flash(&dump(&Image::from_flash(&code(1000)), chip));
        let mut padded = code(1000);
        padded.resize(chip.code_capacity().min(0xFFFD) as usize, 0xFF);
        assert_eq!(dump.drop_bootloader().seal(chip).unwrap().code(), padded);
    }
}

/// Found by fuzzing: the seal was too short to be known as one when read again.
#[test]
fn half_a_reset_vector_before_a_dropped_bootloader_is_sealed_as_a_word() {
    let dump = image(&[(0, &[0x00]), (0xE000, &code(4))]).drop_bootloader();
    let sealed = dump.seal(At90can64).unwrap();
    assert_eq!(sealed.code(), [0x00, 0xFF]);
    assert_eq!(parse(sealed.to_hex()).unwrap().seal(At90can64).unwrap(), sealed);
}

#[test]
fn padding_is_kept_because_it_may_be_data() {
    let mut padded = code(1000);
    padded.resize(0x1_0000, 0xFF);
    let sealed = Image::from_flash(&padded).seal(At90can64).unwrap();
    assert_eq!(sealed.code(), &padded[..At90can64.code_capacity() as usize]);
}

#[test]
fn an_image_needs_a_reset_vector() {
    refused(image(&[(0x100, &code(10))]).check(), NoResetVector, "address 0");
    refused(image(&[(0, &[0xFF, 0xFF, 1, 2])]).check(), NoResetVector, "address 0");
    refused(image(&[(0x1_E000, &code(10))]).drop_bootloader().check(), NoResetVector, "ISP");
    refused(Image::from_flash(&[]).check(), NoResetVector, "address 0");
}
