//! Image files, by srecord and the AVR toolchain.

use elmbflash_protocol::Chip;
use serde_json::Value;

use crate::desk::{Desk, flag};

/// With data for every memory that avr-gcc knows.
const PROGRAM: &str = r#"
#include <avr/eeprom.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/signature.h>
FUSES = {0xDF, 0x90, 0xFF};
LOCKBITS = 0xEF;
uint8_t EEMEM calibration[5] = {1, 2, 3, 4, 5};
const char greeting[] PROGMEM = "hello";
const uint8_t table[3] __attribute__((section(".table"), used)) = {7, 8, 9};
volatile int16_t initialised[3] = {300, 400, -1}, zeroed[50];
volatile uint8_t kept __attribute__((section(".noinit")));
int main(void) { return pgm_read_byte(greeting + kept) + initialised[zeroed[1]]; }
"#;

#[test]
fn srec_cat_seals_alike() {
    let desk = Desk::new();
    for chip in Chip::ALL {
        let lengths = [2, 255, 4096, 0xFFFD, 0xFFFE, 0xFFFF, 0x1_0001, chip.code_capacity()];
        for length in lengths.into_iter().filter(|&length| length <= chip.code_capacity()) {
            desk.application(length);
            let judged = desk.seal_by_srec_cat("app.hex", length, chip);
            let crc = u16::from_be_bytes([judged[length as usize], judged[length as usize + 1]]);
            for file in ["app.hex", "app.bin", "judged.hex"] {
                desk.report(&format!("seal {file} {} -o sealed.hex", flag(chip)));
                assert!(desk.section("sealed.hex", chip) == judged, "{file}, {chip}, {length}");
                let report = desk.report(&format!("inspect {file} {}", flag(chip)));
                assert_eq!(
                    (&report["crc"], &report["length"]),
                    (&crc.into(), &(length + 2).into())
                );
                assert_eq!(report["sealed_for"].is_null(), file != "judged.hex");
            }
        }
    }
}

#[test]
fn every_style_of_srec_cat_gives_the_same_ranges_and_crc() {
    let (desk, chip, length) = (Desk::new(), Chip::At90can128, 0x1_2345);
    desk.application(length);
    desk.run("srec_cat app.hex -intel -exclude 0x123 0x456 0xFFF0 0xFFF7 -o gaps.hex -intel");
    let judged = desk.seal_by_srec_cat("gaps.hex", length, chip);
    let ranges = [(0, 0x123), (0x456, 0xFFF0), (0xFFF7, length)]
        .map(|(start, end)| serde_json::json!({ "start": start, "end": end }));
    for style in [
        "-address-length=3 -execution-start-address=0x100",
        "-address-length=4 -execution-start-address=0x100",
        "-output-block-size=255",
        "-output-block-size=1 -line-termination=crlf",
        "-line-termination=cr",
    ] {
        desk.run(&format!("srec_cat gaps.hex -intel -o styled.hex -intel {style}"));
        assert_eq!(
            desk.report("inspect styled.hex")["ranges"],
            Value::from(&ranges[..]),
            "{style}"
        );
        desk.report(&format!("seal styled.hex {} -o sealed.hex", flag(chip)));
        assert!(desk.section("sealed.hex", chip) == judged, "{style}");
    }
    desk.run("srec_cat app.hex -intel -o app.srec");
    assert!(desk.refusal("inspect app.srec").contains("S-record"));
}

#[test]
fn an_elf_file_reads_as_avr_objcopy_converts_it() {
    let desk = Desk::new();
    desk.write("app.c", PROGRAM);
    for (chip, table) in [(Chip::At90can64, 0x8000), (Chip::At90can128, 0x1_8000)] {
        let mcu = chip.name().to_lowercase();
        desk.run(&format!(
            "avr-gcc -mmcu={mcu} -Os -g app.c -Wl,--section-start=.table={table:#x} -o app.elf"
        ));
        desk.run("avr-strip app.elf -o stripped");
        desk.run("avr-objcopy -O ihex app.elf everything.hex");
        desk.run("avr-objcopy -O ihex -j .text -j .data -j .table app.elf flash.hex");
        let judged = desk.seal_by_srec_cat("flash.hex", table + 3, chip);
        for file in ["app.elf", "stripped", "everything.hex"] {
            let report = desk.report(&format!("seal {file} {} -o sealed.hex", flag(chip)));
            assert!(desk.section("sealed.hex", chip) == judged, "{file}, {chip}");
            for left_out in ["5 bytes of EEPROM", "3 bytes of fuse", "1 byte of lock", "signature"]
            {
                assert!(report["warnings"].to_string().contains(left_out), "{file}: {report}");
            }
        }
    }
}

#[test]
fn a_build_for_another_chip_is_known_by_its_note_its_architecture_or_its_signature() {
    let desk = Desk::new();
    desk.write("app.c", "int main(void) {}");
    let build = |mcu: &str| {
        desk.run(&format!("avr-gcc -mmcu={mcu} app.c -o noted.elf"));
        desk.run("avr-objcopy -R .note.gnu.avr.deviceinfo noted.elf bare.elf");
        desk.run(&format!("avr-gcc -mmcu={mcu} -include avr/signature.h app.c -o signed.elf"));
        desk.run("avr-objcopy -O ihex signed.elf signed.hex");
    };
    for (mcu, name, architecture) in [
        ("atmega328p", "ATmega328P", None),
        ("atmega2560", "ATmega2560", Some("avr6")),
        ("atmega8", "ATmega8", Some("avr4")),
    ] {
        build(mcu);
        for file in ["noted.elf", "signed.hex"] {
            assert!(desk.refusal(&format!("flash {file} --bus sim")).contains(name), "{mcu}");
        }
        if let Some(architecture) = architecture {
            assert!(desk.refusal("inspect bare.elf").contains(architecture), "{mcu}");
        }
    }
    for chip in Chip::ALL {
        build(&chip.name().to_lowercase());
        assert_eq!(desk.report("inspect bare.elf")["built_for"], Value::Null);
        for file in ["noted.elf", "signed.hex"] {
            assert_eq!(desk.report(&format!("inspect {file}"))["built_for"], chip.name());
            let seal = format!("seal {file} --chip at90can64 -o out.hex");
            if chip == Chip::Atmega128 {
                assert!(desk.refusal(&seal).contains("built for the ATmega128"));
            } else {
                let warns = desk.report(&seal)["warnings"].to_string().contains("built for");
                assert_eq!(warns, chip != Chip::At90can64, "{file}, {chip}");
            }
        }
    }
}

/// Without start-up files, a program starts with whatever its first function does.
#[test]
fn the_compilers_code_is_taken_as_avr_code_and_the_hosts_is_not() {
    let desk = Desk::new();
    let source = "#include <stdio.h>\n volatile float level; char text[20];\n\
        int main(void) { for (;;) if (level > 2) sprintf(text, \"%d V\", (int)(level / 3)); }";
    desk.write("app.c", source);
    for options in ["-Os", "-Os -mrelax", "-Os -nostartfiles", "-O0 -nostartfiles"] {
        desk.run(&format!("avr-gcc -mmcu=at90can64 {options} app.c -o app.elf"));
        desk.run("avr-objcopy -O binary --pad-to 4096 --gap-fill 0xFF app.elf app.bin");
        assert_eq!(desk.report("inspect app.bin")["size"], 4096, "{options}");
        desk.report("seal app.elf --chip at90can64 -o sealed.bin");
        assert_eq!(desk.report("inspect sealed.bin")["sealed_for"], "AT90CAN64", "{options}");
    }
    desk.run("cc -static app.c -o host.elf");
    desk.run("objcopy -O binary -j .text host.elf host.bin");
    desk.write("host.bin", &desk.read("host.bin")[..30_000]);
    assert!(desk.refusal("inspect host.bin").contains("not AVR code"));
}

#[test]
fn other_products_of_a_build_are_refused() {
    let desk = Desk::new();
    desk.write("app.c", PROGRAM);
    desk.write("host.c", "int main(void) {}");
    desk.run("avr-gcc -mmcu=at90can64 -c app.c -o app.o");
    desk.run("avr-gcc -mmcu=at90can64 app.o -Wl,-Map=app.map -o app.elf");
    desk.run("avr-ar rc app.a app.o");
    desk.run("avr-objcopy -O ihex -j .eeprom --change-section-lma .eeprom=0 app.elf app.eep");
    desk.run("avr-objcopy -O ihex -j .eeprom app.elf eeprom.hex");
    desk.run("cc host.c -o host.elf");
    for (file, words) in [
        ("app.o", "object file"),
        ("app.a", "library"),
        ("app.map", "text"),
        ("app.eep", "EEPROM"),
        ("eeprom.hex", "EEPROM"),
        ("host.elf", "another architecture"),
    ] {
        let refusal = desk.refusal(&format!("inspect {file}"));
        assert!(refusal.contains(file) && refusal.contains(words), "{refusal}");
    }
}

#[test]
fn an_eeprom_backup_stands_at_address_0_and_is_never_flashed() {
    let desk = Desk::new();
    desk.report("read --bus sim --eeprom -o eeprom.bin");
    desk.report("read --bus sim --eeprom -o eeprom.hex");
    desk.run("srec_cat eeprom.hex -intel -o judged.bin -binary");
    assert_eq!(desk.read("judged.bin").len(), 2048);
    assert_eq!(desk.read("judged.bin"), desk.read("eeprom.bin"));
    assert!(desk.refusal("flash eeprom.hex --bus sim").contains("only EEPROM data"));
    desk.run("srec_cat eeprom.bin -binary -o unmarked.hex -intel");
    for file in ["eeprom.bin", "unmarked.hex"] {
        assert!(desk.refusal(&format!("flash {file} --bus sim")).contains("EEPROM backup"));
    }
}

#[test]
fn the_advised_conversions_give_the_same_code() {
    let desk = Desk::new();
    let code = desk.application(600);
    desk.run("srec_cat app.bin -binary -o records -motorola");
    // Each line of Atmel's format has a word's address, and the instruction as a number.
    let line = |(at, word): (usize, &[u8])| format!("{at:06x}:{:02x}{:02x}\n", word[1], word[0]);
    desk.write("generic", code.chunks(2).enumerate().map(line).collect::<String>());
    for name in ["records", "generic"] {
        let refusal = desk.refusal(&format!("inspect {name}"));
        desk.run(&refusal.split('`').nth(1).unwrap().replace("IN", name));
        assert!(desk.section("OUT.hex", Chip::At90can64).starts_with(&code), "{name}");
    }
}
