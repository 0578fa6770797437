//! Object 5F50h, with the instructions spelt out as the chip's datasheet has them.

use elmbflash_images::Image;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{Chip, PAGE_SIZE, Page, object};
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::host::*;

const ERASE: [u8; 4] = [0xAC, 0x80, 0, 0];
const END: [u8; 4] = [0xBB, 0, 0, 0];

fn fast(chip: Chip) -> Setup {
    Setup::new(chip).at(4_000_000, 500_000)
}

/// `opcode`, or for an odd `address` its high-byte form, with the word's address.
fn at(opcode: u8, address: u32, data: u8) -> [u8; 4] {
    let [high, low] = ((address / 2) as u16).to_be_bytes();
    [opcode | (address as u8 & 1) << 3, high, low, data]
}

/// Loads with the full word address, as a host may, and leaves out FFh.
fn write_page(rig: &mut Rig, page: Page, data: &[u8]) -> Result<[u8; 4], AbortCode> {
    for (address, &byte) in (page.start().0..).zip(data).filter(|&(_, &byte)| byte != 0xFF) {
        assert_eq!(rig.instruct(at(0x40, address, byte))?, at(0x40, address, byte));
    }
    rig.instruct(at(0x4C, page.start().0, 0))
}

fn write_unsealed(rig: &mut Rig, image: &Image) {
    for (page, data) in (0..).map(Page).zip(image.bytes().chunks(PAGE_SIZE)) {
        write_page(rig, page, data).unwrap();
    }
}

#[test]
fn enable_is_echoed_and_signature_flash_and_eeprom_can_be_read() {
    for setup in every_bootloader() {
        let chip = setup.chip;
        let mut rig = in_bootloader(&setup);
        assert_eq!(rig.instruct(ENABLE).unwrap()[2], 0x53);
        let signature = [0, 1, 2].map(|n| rig.instruct([0x30, 0, n, 0]).unwrap()[3]);
        assert_eq!(signature, [0x1E, if chip == Chip::At90can64 { 0x96 } else { 0x97 }, 0x81]);

        let flash = rig.chip().flash().to_vec();
        for address in [0, 1, 0x101].into_iter().chain(chip.trailer_address().0..).take(9) {
            let expected = at(0x20, address, flash[address as usize]);
            assert_eq!(rig.instruct(at(0x20, address, 0)), Ok(expected));
        }
        for address in [0, 0x107, chip.eeprom_size() - 1] {
            let ([high, low], byte) =
                (address.to_be_bytes(), rig.chip().eeprom()[usize::from(address)]);
            assert_eq!(rig.instruct([0xA0, high, low, 0]), Ok([0xA0, high, low, byte]));
        }
        rig.instruct(END).unwrap();
        rig.assert_holds(&setup.application);
    }
}

#[test]
fn nothing_changes_before_enable_or_after_end() {
    for setup in CHIPS.map(|chip| fast(chip).with_demo()) {
        let mut rig = in_bootloader(&setup);
        for _ in 0..2 {
            for instruction in [ERASE, at(0x40, 0, 0), at(0x4C, 0, 0), [0xC0, 0, 0, 0]] {
                assert_eq!(rig.instruct(instruction), Err(AbortCode::WRONG_STATE));
            }
            rig.instruct(ENABLE).unwrap();
            rig.instruct(END).unwrap();
        }
        rig.assert_holds(&setup.application);
    }
}

#[test]
fn a_sealed_image_goes_in_instruction_by_instruction() {
    for chip in CHIPS {
        let old = firmware::padded_demo(chip, chip.code_capacity(), 1);
        let mut rig = in_bootloader(&fast(chip).holding(&old));
        rig.instruct(ENABLE).unwrap();
        rig.instruct(ERASE).unwrap();
        let code = &rig.chip().application_section()[..chip.trailer_address().0 as usize];
        assert!(code.iter().all(|&byte| byte == 0xFF));

        let new = firmware::demo(chip).seal(chip).unwrap();
        for (page, data) in new.pages() {
            write_page(&mut rig, page, &data).unwrap();
            // CAN may deliver a frame twice.
            rig.instruct(at(0x4C, page.start().0, 0)).unwrap();
        }
        rig.instruct(END).unwrap();
        assert_eq!(rig.read(object::FLASH_CHECK), Ok(vec![0, 0]));
        rig.assert_holds(&firmware::section(&new));
        rig.reset_node();
        rig.boot_up();
    }
}

#[test]
fn an_image_without_a_crc_starts_only_once_programming_has_ended() {
    for chip in CHIPS {
        let new = firmware::extended_demo(chip, 10, 1);
        let mut rig = in_bootloader(&fast(chip).with_demo());
        for ends in [false, true] {
            rig.instruct(ENABLE).unwrap();
            rig.instruct(ERASE).unwrap();
            write_unsealed(&mut rig, &new);
            if ends {
                rig.instruct(END).unwrap();
            }
            assert_eq!(starts_after_power_cycle(&mut rig), ends);
        }
        rig.assert_holds(&firmware::bare_section(chip, &new));
    }
}

#[test]
fn pages_on_both_sides_of_64_kib_are_told_apart() {
    let mut rig = in_bootloader(&fast(Chip::At90can128));
    rig.instruct(ENABLE).unwrap();
    let pages = [(Page(0x001), 1), (Page(0x0FF), 2), (Page(0x100), 3), (Page(0x101), 4)];
    for (page, byte) in pages {
        write_page(&mut rig, page, &[byte]).unwrap();
    }
    for (page, byte) in pages {
        assert_eq!(rig.chip().flash()[page.start().0 as usize], byte);
        assert_eq!(rig.instruct(at(0x20, page.start().0, 0)).unwrap()[3], byte);
    }
}

#[test]
fn no_address_reaches_the_boot_section() {
    for setup in CHIPS.map(|chip| fast(chip).with_demo()) {
        let mut rig = in_bootloader(&setup);
        rig.instruct(ENABLE).unwrap();
        for page in (setup.chip.boot_start().page().0..0x200).map(Page) {
            assert_eq!(write_page(&mut rig, page, &[0]), Err(AbortCode::BAD_VALUE), "{page:?}");
        }
        // Fuses and lock bits.
        for instruction in [[0xAC, 0xA0, 0, 0], [0xAC, 0xA8, 0, 0], [0xAC, 0xE0, 0, 0]] {
            rig.instruct(instruction).unwrap_err();
        }
        rig.assert_holds(&setup.application);
    }
}

#[test]
fn an_eeprom_write_changes_one_byte_and_spares_a_half_loaded_page() {
    for chip in CHIPS {
        let mut rig = in_bootloader(&fast(chip));
        let mut expected = rig.chip().eeprom().to_vec();
        let [high, low] = (chip.eeprom_size() - 1).to_be_bytes();
        let byte = expected.last_mut().unwrap();
        *byte = !*byte;

        rig.instruct(ENABLE).unwrap();
        rig.instruct(at(0x40, 0, 0x12)).unwrap();
        rig.instruct([0xC0, high, low, *byte]).unwrap();
        write_page(&mut rig, Page(1), &[0xFF, 0x34]).unwrap();
        rig.instruct([0xC0, high + 1, 0, 0]).unwrap_err();
        assert!(rig.chip().eeprom() == expected);
        assert_eq!(rig.chip().flash()[0x100..0x103], [0x12, 0x34, 0xFF]);
    }
}

/// End completes an image that has no CRC, so a host that is cut off must have left a trailer.
#[test]
fn with_the_last_page_first_a_stray_end_starts_no_half_image() {
    let open = every_bootloader().chain(released_bootloaders()).filter(|setup| setup.key.is_none());
    for setup in open {
        let chip = setup.chip;
        let new = firmware::extended_demo(chip, 300, 1).seal(chip).unwrap();
        let mut pages: Vec<_> = new.pages().collect();
        pages.rotate_right(1);
        assert_eq!(pages[0].0, chip.last_page());
        for written in [1, 2, pages.len() - 1, pages.len()] {
            let mut rig = in_bootloader(&setup.clone().at(4_000_000, 500_000));
            rig.instruct(ENABLE).unwrap();
            rig.instruct(ERASE).unwrap();
            for (page, data) in &pages[..written] {
                write_page(&mut rig, *page, data).unwrap();
            }
            rig.instruct(END).unwrap();
            assert_eq!(starts_after_power_cycle(&mut rig), written == pages.len());
        }
    }
}
