//! What keeps NIKHEF's ELMBio from hanging: less padding, or no CRC.

use elmbflash_images::ErrorKind::{BadSeal, TooLarge};
use elmbflash_images::Image;
use elmbflash_protocol::Chip::{self, At90can64, At90can128};
use elmbflash_protocol::{Trailer, crc16, crc32};

use crate::support::{code, image, padded, parse, refused, released};

#[test]
fn padding_alone_never_takes_a_seal_to_64_kib() {
    // The code, the code with its padding, and what the CRC then covers.
    for (used, given, kept) in [
        (1000, 0xFFFD, 0xFFFD),
        (1000, 0xFFFE, 0xFFFD),
        (1000, 0x1_0000, 0xFFFD),
        (1000, 0x2_0000, 0xFFFD),
        (0xFFFD, 0x1_4000, 0xFFFD),
        (0xFFFE, 0xFFFE, 0xFFFE),
        (0xFFFE, 0x1_4000, 0x1_4000),
    ] {
        let file = Image::from_flash(&padded(&code(used), given));
        let sealed = file.seal(At90can128).unwrap();
        assert!(sealed.code() == padded(&code(used), kept), "{used:X} padded to {given:X}");
        assert_eq!(sealed.hangs_elmbio(), kept > 0xFFFD);

        let earlier = file.earlier_seals(At90can128);
        let lengths: Vec<_> = earlier.iter().map(|sealed| sealed.code().len()).collect();
        let whole = given.min(At90can128.code_capacity() as usize);
        assert_eq!(lengths, if kept < given { vec![whole] } else { vec![] });
        for sealed in earlier {
            assert!(parse(sealed.to_hex()).unwrap().seal(At90can128).unwrap() == sealed);
            assert!(Image::from_flash(sealed.body()).seal(At90can128).unwrap() == sealed);
        }
    }
}

#[test]
fn the_version_text_is_found() {
    let version =
        |text: &str| Image::from_flash(&[&code(99), text.as_bytes()].concat()).elmbio_version();
    assert_eq!(version(" ELMBio v4.3.3, 18 May").as_deref(), Some("ELMBio v4.3.3"));
    assert_eq!(version("ELMBio variant of ELMBio v4.4").as_deref(), Some("ELMBio v4.4"));
    assert_eq!(version("ELMBio v"), None);
}

#[test]
fn without_a_crc_every_byte_of_an_unsealed_image_stays() {
    for chip in Chip::ALL {
        let room = chip.trailer_address().0 as usize;
        let lucky = Image::from_flash(&code(100)).seal(chip).unwrap().body().to_vec();
        for bytes in [code(2), code(1001), lucky, code(room), padded(&code(100), room)] {
            let bare = Image::from_flash(&bytes).without_crc().seal(chip).unwrap();
            assert!(bare.body() == bytes && bare.code() == bytes, "{chip}, {}", bytes.len());
            assert!(!bare.has_crc() && !bare.is_plain() && !bare.hangs_elmbio());
            assert_eq!((bare.length().0 as usize, bare.crc()), (bytes.len(), crc16(&bytes)));
            let commit = bare.commit();
            assert_eq!((commit.trailer, commit.digest), (Trailer::ABSENT, crc32(&bytes)));
            assert!(parse(bare.to_hex()).unwrap().bytes() == bytes);

            let mut flash = vec![0xFF; room + 3];
            for (page, data) in bare.pages() {
                flash[page.start().0 as usize..][..256].copy_from_slice(&data);
            }
            assert!(flash == padded(&bytes, room + 3));
        }
        refused(Image::from_flash(&code(room + 1)).without_crc().seal(chip), TooLarge, "too large");
    }
}

#[test]
fn a_seal_comes_off_unless_data_follows_it_or_the_image_is_signed() {
    let bare = |file: Image| file.without_crc().seal(At90can64);
    let sealed = Image::from_flash(&code(100)).seal(At90can64).unwrap();
    assert_eq!(bare(parse(sealed.to_hex()).unwrap()).unwrap().body(), code(100));

    let with_table = image(&[(0, sealed.body()), (200, &[7]), (0xDFFD, &sealed.trailer().0)]);
    assert_eq!(bare(with_table).unwrap().body(), [padded(sealed.body(), 200), vec![7]].concat());

    let file = parse(released("signed.hex")).unwrap();
    let signed = file.seal(At90can64).unwrap();
    for file in [file, Image::from_flash(signed.body()), Image::from_flash(signed.code())] {
        refused(file.clone().without_crc().check(), BadSeal, "is signed");
        refused(bare(file), BadSeal, "is signed");
    }
}
