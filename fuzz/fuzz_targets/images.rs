//! Any file is refused or read, and what is read survives sealing, writing and reading again.
#![no_main]

use arbitrary::{Arbitrary, Unstructured};
use elmbflash_images::{Image, PrivateKey, PublicKey, decode_text, parse_eeprom};
use elmbflash_protocol::{Chip, crc16};

/// Chance would hardly ever get a checksum right.
#[derive(Arbitrary)]
enum Line<'a> {
    Record { kind: u8, offset: u16, data: &'a [u8] },
    Trailer { chip: u8, bytes: [u8; 3] },
    Text(&'a [u8]),
}

fn record(kind: u8, offset: u16, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&[data.len() as u8], &offset.to_be_bytes()[..], &[kind], data].concat();
    bytes.push(bytes.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte)));
    format!(":{}\n", bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>()).into()
}

fn hex(lines: Vec<Line>) -> Vec<u8> {
    let lines = lines.into_iter().flat_map(|line| match line {
        Line::Record { kind, offset, data } => record(kind % 6, offset, data),
        Line::Trailer { chip, bytes } => {
            let at = Chip::ALL[usize::from(chip % 4)].trailer_address().0;
            [record(4, 0, &at.to_be_bytes()[..2]), record(0, at as u16, &bytes)].concat()
        }
        Line::Text(text) => text.to_vec(),
    });
    lines.chain(record(1, 0, &[])).collect()
}

fn check(name: &str, content: &[u8], chip: Chip) {
    if let Ok(eeprom) = parse_eeprom(name, content) {
        assert!([1024, 2048, 4096].contains(&eeprom.len()));
    }
    let Ok(image) = Image::parse(name, content) else { return };
    assert!(image.bytes().len() <= 0x2_0000);
    let image = image.drop_bootloader();
    drop((image.check_processor(), image.check_built_for(chip), image.elmbio_version()));
    if let Ok(bare) = image.clone().without_crc().seal(chip) {
        assert!(bare.body().iter().zip(image.bytes()).all(|(kept, given)| kept == given));
    }
    let Ok(sealed) = image.seal(chip) else { return };
    assert_eq!(crc16(&sealed.body()[..sealed.length().0 as usize]), 0);
    assert!(sealed.body().len() <= chip.trailer_address().0 as usize);

    // Only the CRC may take the place of what the file gave, and only of FFh.
    let given = image.bytes().iter().take(chip.trailer_address().0 as usize);
    for (at, &byte) in given.enumerate().filter(|&(_, &byte)| byte != 0xFF) {
        assert_eq!(sealed.body()[at], byte);
    }
    let again = Image::parse("again.hex", sealed.to_hex().as_bytes()).unwrap();
    assert_eq!(again.seal(chip).unwrap(), sealed);
}

libfuzzer_sys::fuzz_target!(|content: &[u8]| {
    let chip = Chip::ALL[content.len() % 4];
    check("app.bin", content, chip);
    if let Ok(lines) = Vec::arbitrary_take_rest(Unstructured::new(content)) {
        check("app.hex", &hex(lines), chip);
    }
    drop((PrivateKey::from_pem("key", content), decode_text(content)));
    assert!(!PublicKey::all_from_pem("key", content).is_empty());
});
