//! Chips and fuses, by avrdude.

use elmbflash_protocol::{Chip, ERASED};
use elmbflash_tests::CHIPS;

use crate::desk::{Desk, flag};

/// The numbers in `field` of a part in avrdude's table, or of one of its memories.
fn part_table(table: &str, memory: Option<&str>, field: &str) -> Vec<u32> {
    let entry = match memory {
        Some(memory) => table.split_once(&format!("memory \"{memory}\"")).unwrap().1,
        None => table,
    };
    let value = entry.lines().find_map(|line| {
        line.split_once('=').filter(|(name, _)| name.trim() == field).map(|(_, value)| value)
    });
    let number = |word: &str| match word.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).unwrap(),
        None => word.parse().unwrap(),
    };
    value.unwrap().split(';').next().unwrap().split_whitespace().map(number).collect()
}

#[test]
fn avrdude_describes_the_chips_alike() {
    let desk = Desk::new();
    for chip in Chip::ALL {
        let table = desk.run(&format!("avrdude -p {}/A", chip.name()));
        assert_eq!(part_table(&table, None, "signature"), chip.signature().map(u32::from));
        assert_eq!(part_table(&table, Some("flash"), "size"), [chip.flash_size()]);
        assert_eq!(part_table(&table, Some("flash"), "page_size"), [256]);
        assert_eq!(part_table(&table, Some("eeprom"), "size"), [u32::from(chip.eeprom_size())]);
    }
}

/// avrdude's table has the parts and their boot sections, and avr-libc names the bits.
#[test]
fn the_printed_command_sets_the_right_fuses_of_the_right_part() {
    let desk = Desk::new();
    desk.write(
        "fuses.c",
        "#include <avr/io.h>
         FUSES = {.high = HFUSE_DEFAULT & FUSE_BOOTRST & FUSE_BOOTSZ0 & FUSE_BOOTSZ1 & FUSE_EESAVE};
         LOCKBITS = LB_MODE_1 & BLB0_MODE_1 & BLB1_MODE_2;
         int main(void) {}",
    );
    for chip in CHIPS {
        let report = desk.report(&format!("bootloader {} -o boot.hex", flag(chip)));
        let words: Vec<&str> = report["avrdude"].as_str().unwrap().split(' ').collect();
        let values = |option| words.windows(2).filter(move |w| w[0] == option).map(|w| w[1]);

        let mcu = chip.name().to_lowercase();
        desk.run(&format!("avr-gcc -mmcu={mcu} fuses.c -o fuses.elf"));
        desk.run("avr-objcopy -O binary -j .fuse fuses.elf fuses");
        desk.run("avr-objcopy -O binary -j .lock fuses.elf lock");
        let high = format!("hfuse:w:{:#04X}:m", desk.read("fuses")[1]);
        let lock = format!("lock:w:{:#04X}:m", desk.read("lock")[0]);
        assert_eq!(values("-U").collect::<Vec<_>>(), [&high, "flash:w:boot.hex:i", &lock]);

        assert_eq!(values("-p").count(), 2);
        for part in values("-p") {
            let table = desk.run(&format!("avrdude -p {part}/A"));
            assert_eq!(part_table(&table, None, "signature"), chip.signature().map(u32::from));
            let sections = part_table(&table, None, "n_boot_sections")[0];
            let largest = part_table(&table, None, "boot_section_size")[0] << (sections - 1);
            let end = chip.flash_size();
            desk.run(&format!("srec_cat boot.hex -intel -fill 0xFF 0 {end} -o boot.bin -binary"));
            let first = desk.read("boot.bin").iter().position(|&byte| byte != ERASED);
            assert_eq!(first, Some((end - largest) as usize));
        }
    }
}

#[test]
fn a_board_that_has_jtag_off_keeps_it_off_and_others_are_warned() {
    let desk = Desk::new();
    desk.write(
        "fuses.c",
        "#include <avr/io.h>
         #define BOARD (FUSE_SPIEN & FUSE_WDTON & FUSE_BOOTSZ1)
         FUSES = {.low = BOARD, .high = BOARD & FUSE_BOOTRST & FUSE_BOOTSZ0 & FUSE_EESAVE};
         int main(void) {}",
    );
    desk.run("avr-gcc -mmcu=at90can64 fuses.c -o fuses.elf");
    desk.run("avr-objcopy -O binary -j .fuse fuses.elf fuses");
    let [present, wanted, _] = desk.read("fuses")[..] else { panic!("three fuses") };

    let write = "bootloader --chip at90can64 -o boot.hex";
    for spelling in [format!("{present:#X}"), format!("{present:x}"), format!("{present:X}h")] {
        let report = desk.report(&format!("{write} --high-fuse {spelling}"));
        assert_eq!(report["high_fuse"], wanted);
        assert!(report["avrdude"].as_str().unwrap().contains(&format!("hfuse:w:{wanted:#04X}:m")));
    }
    let warnings = |options: &str| {
        let output = desk.attempt(&format!("elmbflash {write} {options}"));
        assert!(String::from_utf8_lossy(&output.stdout).contains("before 6.4"));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warnings("").contains("turns JTAG on"));
    assert!(!warnings("--high-fuse 0xD9 --pin PF4=low").contains("JTAG"));
    assert!(warnings("--high-fuse 0x99 --pin PF4=low").contains("PF4=low has no effect"));
    assert!(warnings("--high-fuse 0xFF").contains("SPIEN"));
    for wrong in [
        "--high-fuse 217",
        "--high-fuse +1",
        "--pin PD5=low",
        "--pin PD7=low --pin PD7=low",
        "--anti-rollback",
    ] {
        let status = desk.attempt(&format!("elmbflash {write} {wrong}")).status;
        assert_eq!(status.code(), Some(2), "{wrong}");
    }
}
