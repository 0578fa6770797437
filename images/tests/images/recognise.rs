//! Files for other chips, and files that are no AVR code.

use elmbflash_images::ErrorKind::{Malformed, WrongChip};
use elmbflash_images::{Image, Warning};
use elmbflash_protocol::Chip::{self, At90can64, At90can128, Atmega128};

use crate::support::{Random, code, demo, hex, image, padded, parse, refused, released, utf16};

fn with_noise(start: &[u8]) -> Vec<u8> {
    [start, &Random(1).bytes(3000)].concat()
}

fn long_words(words: &[u32]) -> Vec<u8> {
    with_noise(&words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
}

#[test]
fn a_signature_section_names_the_chip() {
    let naming = |signature: [u8; 3]| image(&[(0, &code(8)), (0x84_0000, &signature)]);
    refused(naming([0x0F, 0x95, 0x1E]).check_processor(), WrongChip, "ATmega328P");
    refused(naming([0x0B, 0x93, 0x1E]).check_processor(), WrongChip, "1E 93 0B");
    for chip in Chip::ALL {
        let [maker, size, family] = chip.signature();
        let file = naming([family, size, maker]);
        assert_eq!((file.built_for(), file.check_processor()), (Some(chip), Ok(())));
        assert_eq!(file.check_built_for(chip), Ok(None));
    }
    let can128 = naming([0x81, 0x97, 0x1E]);
    let warning = Warning::OtherSize { built_for: At90can128, chip: At90can64 };
    assert_eq!(can128.check_built_for(At90can64), Ok(Some(warning)));
    refused(can128.check_built_for(Atmega128), WrongChip, "built for the AT90CAN128");
    refused(naming([0x02, 0x97, 0x1E]).check_built_for(At90can128), WrongChip, "ATmega128");
    assert_eq!(Image::from_flash(&code(8)).built_for(), None);
}

#[test]
fn what_is_not_avr_code_is_named_and_can_still_be_sealed() {
    let latin1: String = demo().into_iter().map(char::from).collect();
    let mut unnumbered = padded(&Random(2).bytes(200), 2048);
    unnumbered[1] = 0x12;
    let mut numbered = released("eeprom-backup.bin");
    numbered[..2].copy_from_slice(&[0x0C, 0x94]);
    // Small numbers, as any processor's code has them, are reserved codes to an AVR.
    let constants: Vec<u8> = (0..900_u32).flat_map(|n| [0x48, 0x83, n as u8 | 1, 0]).collect();
    let cases: [(Vec<u8>, &str); 17] = [
        (released("eeprom-backup.bin"), "an EEPROM backup"),
        (numbered, "an EEPROM backup"),
        (unnumbered, "probably an EEPROM backup"),
        (long_words(&[0x0A32_4655, 0x9E5D_5157]), "UF2"),
        (utf16(&format!("\u{FEFF}{latin1}\r\n"), u16::to_le_bytes), "UTF-16"),
        (utf16(&latin1, u16::to_le_bytes), "UTF-16"),
        (utf16(&latin1, u16::to_be_bytes), "UTF-16"),
        (latin1.into(), "turned into text"),
        (String::from_utf8_lossy(&demo()).into_owned().into(), "turned into text"),
        (long_words(&[0x2000_5000, 0x0800_0101, 0x0800_0145, 0x0800_0147]), "ARM"),
        // This stack pointer starts with an RJMP.
        (long_words(&[0x2000_C000, 0x1C1, 0x201, 0x203]), "ARM"),
        (long_words(&[0xE59F_F018; 8]), "ARM"),
        (with_noise(b"\xE9\x03\x02\x20\x14\x06\x08\x40"), "ESP"),
        (long_words(&[0x0C00_006F]), "RISC-V"),
        (with_noise(b"MZ\x78\x00\x01\x00"), "Windows"),
        (with_noise(b"Rar!\x1A\x07\x01\x00"), "RAR"),
        (constants, "another processor"),
    ];
    for (content, words) in cases {
        let files = [Image::parse("app.bin", &content), parse(hex(&[(0, &content)]))];
        for file in files.map(|file| file.unwrap_or_else(|error| panic!("{words}: {error}"))) {
            assert!(refused(file.check_processor(), Malformed, words).help().contains("--force"));
            assert!(file.seal(At90can128).unwrap().code().starts_with(&content));
        }
    }
    refused(Image::parse("app.uf2", &long_words(&[0x0A32_4655])), Malformed, "UF2");
}

#[test]
fn an_eeprom_of_noise_is_known_by_its_size_unless_it_starts_as_code() {
    let passes = |seed: &u64| {
        let file = Image::parse("cal.bin", &Random(*seed).bytes(2048));
        file.and_then(|file| file.check_processor()).is_ok()
    };
    let passed = (0..400).filter(passes).count();
    assert!(passed <= 20, "{passed} of 400");
}

#[test]
fn a_program_passes_however_it_starts_and_whatever_data_follows() {
    let starts: [&[u8]; 6] = [
        // rjmp .
        &[0xFF, 0xCF],
        // cli; ldi r16, 8; sts 0x60, r16; rjmp .
        &[0xF8, 0x94, 0x08, 0xE0, 0x00, 0x93, 0x60, 0x00, 0xFF, 0xCF],
        // nop; nop; rcall .+2; a word of data; ret
        &[0, 0, 0, 0, 0x01, 0xD0, 0x01, 0x00, 0x08, 0x95],
        // sbis 3, 0; jmp to the bootloader; brne .-8; ijmp
        &[0x18, 0x9B, 0x0C, 0x94, 0x00, 0x70, 0xE1, 0xF7, 0x09, 0x94],
        // subi r20, 0xAD, which spells MZ; rjmp .
        &[0x4D, 0x5A, 0xFF, 0xCF],
        &[0x0C, 0x94],
    ];
    let table: Vec<u8> = (0..2048_u16).flat_map(|entry| (32 + entry % 90).to_le_bytes()).collect();
    let data =
        [table, "Some words. ".repeat(400).into(), vec![0xFF; 4096], vec![0; 4096], code(4096)];
    for (start, data) in starts.iter().flat_map(|start| data.iter().map(move |data| (start, data)))
    {
        for size in [100, 1024, 2048, 3000, 4096] {
            let program = &[start, &data[..]].concat()[..size];
            let file = Image::parse("app.bin", program).and_then(|file| file.check_processor());
            assert_eq!(file, Ok(()), "{start:02X?}, {:02X?}, {size}", &data[..4]);
        }
    }
}

#[test]
fn data_that_is_no_program_is_refused() {
    let words = |words: &[u16]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let cases: [Vec<u8>; 7] = [
        // These are parameters, as IAR's linker writes them for the EEPROM.
        words(&[1, 1000, 10_000, 100, 5, 0].repeat(2)),
        words(&[1000, 10_000]),
        words(&[0xC350, 1000]),
        [1.0_f32, 0.998, -12.5].iter().flat_map(|gain| gain.to_le_bytes()).collect(),
        b"Crate 4, slot 12".into(),
        vec![0; 64],
        vec![0; 20_000],
    ];
    for data in cases {
        let error = refused(image(&[(0, &data)]).check_processor(), Malformed, "this is data");
        assert!(error.help().contains("--force"));
    }
    for size in [24, 300, 20_000] {
        let passes =
            |seed: &u64| Image::from_flash(&Random(*seed).bytes(size)).check_processor().is_ok();
        let passed = (0..400).filter(passes).count();
        assert!(passed <= 40, "{passed} of 400 files of {size} bytes");
    }
}

#[test]
fn start_up_code_passes_although_a_path_leaves_the_file() {
    let programs: [&[u8]; 4] = [
        // cli; jmp to a routine that is not in the file
        &[0xF8, 0x94, 0x0C, 0x94, 0x00, 0x7C],
        // ldi r16, 0xFF; out SPL, r16; brne .-4, which is always taken
        &[0x0F, 0xEF, 0x0D, 0xBF, 0xF1, 0xF7],
        // sbi 4, 0; sleep
        &[0x20, 0x9A, 0x88, 0x95],
        // nop; call 0x10, where the file has only noise
        &with_noise(&[0, 0, 0x0E, 0x94, 0x08, 0x00]),
    ];
    for program in programs {
        assert_eq!(image(&[(0, program)]).check_processor(), Ok(()), "{:02X?}", &program[..4]);
    }
}
