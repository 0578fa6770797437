use elmbflash_images::ErrorKind::Malformed;
use elmbflash_images::{Image, eeprom_to_hex, parse_eeprom};

use crate::elf::{AVR, EXECUTABLE, elf};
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
    let with_fuses = hex(&[(0, &[0; 2048]), (0x82_0000, &[0xFF, 0x90, 0xFD])]);
    refused(parse_eeprom("app.hex", with_fuses.as_bytes()), Malformed, "data at 820000h");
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

#[test]
fn the_eeprom_is_taken_from_a_file_with_several_memories() {
    let (flash, eeprom, fuses) = (demo(), code(2048), [0xFF, 0x90, 0xFD]);
    let file = |parts: &[(u32, &[u8])]| {
        let segments: Vec<_> = parts.iter().map(|&(at, data)| (at, at, data)).collect();
        [hex(parts).into_bytes(), elf(EXECUTABLE, AVR, &segments)]
    };
    let mut parts = [(0, &flash[..]), (0x81_0000, &eeprom), (0x82_0000, &fuses), (0x9000, &flash)];
    for _ in 0..parts.len() {
        for content in file(&parts) {
            assert!(parse_eeprom("all", &content).unwrap() == eeprom);
        }
        parts.rotate_left(1);
    }
    for (part, words) in [(&eeprom[..24], "24 bytes"), (&code(8192), "over 4 KiB")] {
        for content in file(&[(0, &flash), (0x81_0000, part)]) {
            refused(parse_eeprom("all", &content), Malformed, words);
        }
    }
    refused(parse_eeprom("app.elf", &file(&[(0, &flash)])[1]), Malformed, "no EEPROM data");
}

#[test]
fn another_format_is_named_with_its_conversion_by_both_readers() {
    let records = "S00600004844521B\r\nS1050000FFFFFC\r\nS9030000FC\r\n";
    let cases: [(Vec<u8>, &str, &str); 6] = [
        (records.into(), "S-record", "avr-objcopy -I srec"),
        (utf16(records, u16::to_le_bytes), "S-record", "avr-objcopy -I srec"),
        ("000000:940c\n000001:004a\n".into(), "Atmel's generic", "-Atmel_Generic"),
        ("0000:1F\r\n0001:FF\r\n".into(), "Atmel's generic", "xxd -r -p"),
        // This text has the size of an EEPROM.
        ("0000:FF\n".repeat(256).into(), "Atmel's generic", "xxd -r -p"),
        (b"\x1F\x8B\x08\0\0\0\0\0".into(), "gzip", "unpack"),
    ];
    for (content, format, remedy) in cases {
        for result in
            [parse_eeprom("cal", &content).map(drop), Image::parse("cal", &content).map(drop)]
        {
            assert!(refused(result, Malformed, format).help().contains(remedy), "{format}");
        }
    }
}
