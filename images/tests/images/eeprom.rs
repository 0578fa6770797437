use elmbflash_images::ErrorKind::Malformed;
use elmbflash_images::{Image, eeprom_to_hex, parse_eeprom};

use crate::support::{Random, code, demo, hex, refused, released, utf16};

#[test]
fn a_backup_opens_in_every_form() {
    for (seed, size) in (0..60).zip([1024, 2048, 4096].into_iter().cycle()) {
        let eeprom = match seed {
            0 => vec![0xFF; size],
            1 => vec![0; size],
            2 => vec![b':'; size],
            _ => Random(seed).bytes(size),
        };
        let marked = eeprom_to_hex(&eeprom);
        let forms: [Vec<u8>; 6] = [
            eeprom.clone(),
            hex(&[(0, &eeprom)]).into(),
            hex(&[(0x81_0000, &eeprom)]).into(),
            format!("\u{FEFF}; crate 4\n{marked}\u{1A}").replace('\n', "\r\n").into(),
            utf16(&format!("\u{FEFF}{}", marked.to_lowercase()), u16::to_le_bytes),
            marked.into(),
        ];
        for (index, form) in forms.iter().enumerate() {
            assert!(parse_eeprom("cal", form).unwrap() == eeprom, "seed {seed}, form {index}");
        }
    }
}

#[test]
fn an_incomplete_backup_is_refused() {
    let eeprom = released("eeprom-backup.bin");
    let marked = eeprom_to_hex(&eeprom);
    let cases: [(Vec<u8>, &str); 7] = [
        (eeprom[..2047].into(), "2047 bytes"),
        (Vec::new(), "0 bytes"),
        (hex(&[(0, &eeprom[..0x200]), (0x210, &eeprom[0x210..])]).into(), "no data for 0200h"),
        (hex(&[(0, &eeprom), (5, &[!eeprom[5]])]).into(), "0005h has two values"),
        (marked[..2048].into(), "truncated"),
        (marked.replacen(":10", ":11", 1).into(), "line 3"),
        ("some notes now.\n".repeat(64).into(), "text"),
    ];
    for (content, words) in cases {
        assert_eq!(refused(parse_eeprom("cal", &content), Malformed, words).file(), Some("cal"));
    }
}

#[test]
fn a_flash_image_is_refused_whatever_its_size() {
    let spinning = [&[0xFF, 0xCF][..], &[0; 1022]].concat();
    for flash in [demo(), demo()[..2048].to_vec(), code(4096), code(9000), spinning] {
        refused(parse_eeprom("app.bin", &flash), Malformed, "flash image");
        let text = Image::from_flash(&flash).to_hex();
        refused(parse_eeprom("app.hex", text.as_bytes()), Malformed, "flash image");
    }
    refused(parse_eeprom("app.hex", &released("sealed.hex")), Malformed, "flash image");
    let both = hex(&[(0, &code(8)), (0x81_0000, &code(2048))]);
    refused(parse_eeprom("app.hex", both.as_bytes()), Malformed, "flash image");
}

#[test]
fn an_eeprom_may_start_as_a_program_does_if_something_else_tells() {
    let mut eeprom = released("eeprom-backup.bin");
    eeprom[..2].copy_from_slice(&[0x0C, 0x94]);
    assert!(parse_eeprom("cal.bin", &eeprom).unwrap() == eeprom, "its serial number");
    let unnumbered = code(2048);
    assert!(parse_eeprom("cal.eep", &unnumbered).unwrap() == unnumbered);
    assert!(parse_eeprom("cal", eeprom_to_hex(&unnumbered).as_bytes()).unwrap() == unnumbered);
}
