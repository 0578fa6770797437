use elmbflash_images::ErrorKind::{BadSignature, Setting, TooLarge, Unsigned, WrongChip};
use elmbflash_images::{Image, ImageError, SealedImage, Signed, same_device};
use elmbflash_protocol::Chip::{self, At90can64, At90can128, Atmega128};
use elmbflash_protocol::stream::{MANIFEST, SIGNATURE};

use crate::support::{KEY, OTHER_KEY, code, image, parse, refused};

/// A manifest, a 2048-bit signature and a footer.
const ADDED: usize = 108 + 256 + 10;

fn sign(image: &Image, chip: Chip) -> Result<SealedImage, ImageError> {
    image.signing_request(chip, "MiHV", "1.2")?.sign(&KEY)
}

fn signed(length: usize) -> SealedImage {
    sign(&Image::from_flash(&code(length)), At90can64).unwrap()
}

fn file(sealed: &SealedImage) -> Image {
    parse(sealed.to_hex()).unwrap()
}

fn verify(image: &Image) -> Result<Signed, ImageError> {
    image.verify(&[KEY.public_key()])
}

#[test]
fn a_signed_image_says_what_it_is() {
    let sealed = signed(1001);
    let signed = file(&sealed).verify(&[OTHER_KEY.public_key(), KEY.public_key()]).unwrap();
    assert_eq!((signed.chip, &*signed.device, &*signed.version), (At90can64, "MiHV", "1.2"));
    assert_eq!((signed.code_length, signed.key_bits), (1001, 2048));
    assert_eq!(signed.key_id, KEY.public_key().id());
    assert_eq!(file(&sealed).signed(), Some(signed));

    let [(first, signature), (second, manifest)] = sealed.signature_records().unwrap();
    assert_eq!((first, second), (SIGNATURE, MANIFEST));
    assert_eq!(
        sealed.code()[..1001 + 108 + 256],
        [&code(1001), &manifest[..108], &signature].concat()
    );
}

#[test]
fn signing_again_replaces_seal_and_signature() {
    let plain = Image::from_flash(&code(1001));
    let by_other = plain.signing_request(At90can64, "Else", "0").unwrap().sign(&OTHER_KEY).unwrap();
    for before in [plain.seal(At90can64).unwrap(), by_other, signed(1001)] {
        assert_eq!(sign(&file(&before), At90can64).unwrap().to_hex(), signed(1001).to_hex());
    }
}

#[test]
fn code_that_ends_with_its_crc_by_chance_is_signed_whole() {
    let lucky = Image::from_flash(&code(1001)).seal(At90can64).unwrap().body().to_vec();
    let sealed = sign(&Image::from_flash(&lucky), At90can64).unwrap();
    assert!(sealed.code().starts_with(&lucky));
}

#[test]
fn a_backup_verifies_with_or_without_its_trailer() {
    let sealed = signed(500);
    let backup = Image::from_flash(sealed.body());
    verify(&backup).unwrap();
    verify(&backup.with_trailer(At90can64, sealed.trailer())).unwrap();
}

#[test]
fn no_byte_can_change_even_with_a_new_crc() {
    let sealed = signed(40);
    for at in 0..sealed.code().len() {
        let mut code = sealed.code().to_vec();
        code[at] ^= 0x01;
        let resealed = Image::from_flash(&code).seal(At90can64);
        assert!(resealed.and_then(|sealed| verify(&file(&sealed))).is_err(), "byte {at}");
    }
}

#[test]
fn no_byte_can_be_added() {
    let sealed = signed(40);
    let beyond = image(&[(0, sealed.body()), (0x4000, &[0]), (0xDFFD, &sealed.trailer().0)]);
    refused(verify(&beyond), BadSignature, "beyond the signature");
    refused(beyond.seal(At90can64).unwrap().signature_records(), BadSignature, "beyond");

    let (code, tail) = sealed.code().split_at(40);
    refused(verify(&Image::from_flash(&[code, &[0], tail].concat())), BadSignature, "manifest");
    refused(verify(&Image::from_flash(&[code, tail, &[1]].concat())), Unsigned, "not signed");
}

#[test]
fn data_after_an_old_crc_is_signed_in_place() {
    let old = Image::from_flash(&code(40)).seal(At90can64).unwrap();
    let with_table = image(&[(0, old.body()), (0x400, &[7]), (0xDFFD, &old.trailer().0)]);
    let sealed = sign(&with_table, At90can64).unwrap();
    assert_eq!((verify(&file(&sealed)).unwrap().code_length, sealed.body()[0x400]), (0x401, 7));
}

#[test]
fn other_keys_and_unsigned_images_are_refused() {
    refused(signed(40).verify(&[OTHER_KEY.public_key()]), BadSignature, "another key");
    refused(signed(40).verify(&[]), BadSignature, "another key");
    refused(verify(&Image::from_flash(&code(4000))), Unsigned, "elmbflash sign");
}

#[test]
fn a_signature_names_one_chip() {
    let for_atmega = file(&sign(&Image::from_flash(&code(40)), Atmega128).unwrap());
    assert_eq!(for_atmega.sealed_for(), Some(Atmega128));
    assert_eq!(verify(&for_atmega).unwrap().chip, Atmega128);
    refused(for_atmega.seal(At90can128), WrongChip, "signed for the ATmega128");
    refused(Image::from_flash(signed(40).code()).seal(At90can128), WrongChip, "AT90CAN64");
}

#[test]
fn a_detached_signature_is_checked_and_gives_the_same_image() {
    let sealed = signed(40);
    let [(_, signature), (_, manifest)] = sealed.signature_records().unwrap();
    let request =
        |version| Image::from_flash(&code(40)).signing_request(At90can64, "MiHV", version).unwrap();
    assert_eq!(request("1.2").bytes_to_sign(), &manifest[..108]);
    assert_eq!(request("1.2").attach(&signature, &KEY.public_key()).unwrap(), sealed);
    refused(request("1.3").attach(&signature, &KEY.public_key()), BadSignature, "same image");
    refused(request("1.2").attach(&signature[1..], &KEY.public_key()), BadSignature, "255 bytes");
}

#[test]
fn the_signature_has_to_fit() {
    let most = At90can64.code_capacity() as usize - ADDED;
    assert_eq!(signed(most).length(), At90can64.trailer_address());
    refused(sign(&Image::from_flash(&code(most + 1)), At90can64), TooLarge, "with its signature");

    let mut padded = code(1000);
    padded.resize(0x1_0000, 0xFF);
    verify(&file(&sign(&Image::from_flash(&padded), At90can64).unwrap())).unwrap();
}

#[test]
fn names_have_to_fit() {
    let image = Image::from_flash(&code(40));
    for device in ["", "a\nb", "a\0", &"x".repeat(33)] {
        refused(image.signing_request(At90can64, device, "1"), Setting, "device name");
    }
    let longest = "é".repeat(16);
    let sealed = image.signing_request(At90can64, "MiHV", &longest).unwrap().sign(&KEY).unwrap();
    assert_eq!(sealed.signed().unwrap().version, longest);
}

#[test]
fn padding_around_a_name_does_not_count() {
    let request = |device| Image::from_flash(&code(40)).signing_request(At90can64, device, "1");
    assert_eq!(
        request("MiHV  ").unwrap().bytes_to_sign(),
        request("MiHV").unwrap().bytes_to_sign()
    );
    assert!(same_device("MiHV \0", " MiHV") && !same_device("MiHV", "mihv"));
    assert!(!same_device("Mi HV", "MiHV") && !same_device("MiHV", "MiHV2"));
}

#[test]
fn the_counter_is_the_manifests_last_byte() {
    let request = |version: &str, counter| {
        Image::from_flash(&code(40))
            .signing_request(At90can64, "MiHV", version)?
            .with_counter(counter)
    };
    for (length, counter) in [(1, 1), (30, 255), (30, 0), (31, 0), (32, 0)] {
        let version = "7".repeat(length);
        let request = request(&version, counter).unwrap();
        let last = if length == 32 { b'7' } else { counter };
        assert_eq!(request.bytes_to_sign()[107], last);
        let signed = verify(&file(&request.sign(&KEY).unwrap())).unwrap();
        assert_eq!((signed.version, signed.counter), (version, counter));
    }
    refused(request(&"7".repeat(31), 1), Setting, "at most 30 bytes");
}

#[test]
fn the_hash_is_checked_without_a_key() {
    let sealed = signed(40);
    file(&sealed).check().unwrap();
    let (code, tail) = sealed.code().split_at(40);
    for altered in [[&code[..39], &[!code[39]], tail].concat(), [code, &[0, 0], tail].concat()] {
        let image = Image::from_flash(&altered);
        refused(image.check(), BadSignature, "SHA-256");
        refused(file(&image.seal(At90can64).unwrap()).check(), BadSignature, "SHA-256");
    }
}
