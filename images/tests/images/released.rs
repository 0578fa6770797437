//! What an earlier version wrote opens whole, and is still written byte for byte.

use elmbflash_images::{Image, PrivateKey, PublicKey, eeprom_to_hex, parse_eeprom, same_device};
use elmbflash_protocol::Chip::{At90can64, At90can128};

use crate::support::{demo, padded, released};

fn open(name: &str) -> Image {
    let image = Image::parse(name, &released(name)).unwrap();
    image.check().and(image.check_processor()).unwrap();
    image
}

fn key() -> PrivateKey {
    PrivateKey::from_pem("key", &released("test-key.pem")).unwrap()
}

#[test]
fn sealed_images_and_flash_backups() {
    let sealed = open("app.hex").seal(At90can64).unwrap();
    assert_eq!((sealed.length().0, sealed.crc()), (2968, 0x79FA));
    for name in ["sealed.hex", "sealed.bin", "flash-backup.hex", "flash-backup.bin"] {
        assert!(open(name).seal(At90can64).unwrap() == sealed, "{name}");
    }
    assert!(sealed.to_hex().as_bytes() == released("sealed.hex"));
    let section = Image::from_flash(sealed.body()).with_trailer(At90can64, sealed.trailer());
    assert!(section.bytes() == released("sealed.bin"));
}

#[test]
fn keys_and_signed_images() {
    let public = [PublicKey::from_pem("key", &released("test-key.pub.pem")).unwrap()];
    assert_eq!(key().public_key(), public[0]);
    assert!(key().to_pem().as_bytes() == released("test-key.pem"));
    for (name, version) in
        [("signed.hex", "1.0.0"), ("signed-long.hex", &"0123456789abcdef".repeat(2))]
    {
        let signed = open(name).verify(&public).unwrap();
        assert_eq!((&*signed.device, &*signed.version, signed.counter), ("MiHV", version, 0));
        assert!(same_device(&signed.device, "MiHV"));
    }
    let request = open("app.hex").signing_request(At90can64, "MiHV", "1.0.0").unwrap();
    for request in [request.clone(), request.with_counter(0).unwrap()] {
        assert!(request.sign(&key()).unwrap().to_hex().as_bytes() == released("signed.hex"));
    }
}

/// The figures are what that release printed for this file.
#[test]
fn a_file_that_is_padded_to_128_kib() {
    let file = Image::from_flash(&padded(&demo(), 0x2_0000));
    let [earlier] = &file.earlier_seals(At90can128)[..] else { panic!("not one earlier seal") };
    assert_eq!((earlier.length().0, earlier.crc()), (122_877, 0x23D8));
    let signed = file.signing_request(At90can128, "MiHV", "1.0.0").unwrap().sign(&key()).unwrap();
    assert_eq!((signed.length().0, signed.crc()), (122_109, 0x23A9));
}

#[test]
fn eeprom_backups() {
    let eeprom = released("eeprom-backup.bin");
    for name in ["eeprom-backup.hex", "eeprom-backup.bin"] {
        assert!(parse_eeprom(name, &released(name)).unwrap() == eeprom, "{name}");
    }
    assert!(eeprom_to_hex(&eeprom).as_bytes() == released("eeprom-backup.hex"));
}
