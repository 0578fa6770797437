use elmbflash_images::ErrorKind::Malformed;
use elmbflash_images::{Format, Image, Warning};

use crate::support::{code, refused};

pub const AVR: u16 = 83;
pub const EXECUTABLE: u16 = 2;

/// An ELF file with no section table. Each segment has a run address, a load address and data.
pub fn elf(kind: u16, machine: u16, segments: &[(u32, u32, &[u8])]) -> Vec<u8> {
    let count = segments.len() as u16;
    let mut file = b"\x7FELF\x01\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    file.extend([kind, machine].map(u16::to_le_bytes).concat());
    file.extend([1, 0, 52, 0, 0].map(u32::to_le_bytes).concat());
    file.extend([52, 32, count, 40, 0, 0].map(u16::to_le_bytes).concat());
    let mut offset = 52 + 32 * u32::from(count);
    for &(run, load, data) in segments {
        let size = data.len() as u32;
        file.extend([1, offset, run, load, size, size + 9, 4, 1].map(u32::to_le_bytes).concat());
        offset += size;
    }
    file.extend(segments.iter().flat_map(|segment| segment.2));
    file
}

fn program() -> Vec<u8> {
    let segments: [(u32, u32, &[u8]); 4] = [
        (0, 0, &code(10)),
        (0x80_0100, 10, &[1, 2]),
        (0x80_0102, 0x80_0102, &[]),
        (0x81_0000, 0x81_0000, &[3]),
    ];
    elf(EXECUTABLE, AVR, &segments)
}

#[test]
fn segments_go_to_their_load_addresses() {
    let image = Image::parse("app", &program()).unwrap();
    assert_eq!(
        (image.format(), image.bytes()),
        (Format::Elf, &[code(10), vec![1, 2]].concat()[..])
    );
    assert_eq!(
        image.warnings(),
        [Warning::LeftOut { memory: "EEPROM", address: 0x81_0000, bytes: 1 }]
    );
}

#[test]
fn other_architectures_and_object_files_are_refused() {
    let segments: [(u32, u32, &[u8]); 1] = [(0, 0, &code(10))];
    refused(Image::parse("app.elf", &elf(EXECUTABLE, 40, &segments)), Malformed, "ARM");
    refused(Image::parse("app.o", &elf(1, AVR, &segments)), Malformed, "object file");
}

#[test]
fn every_truncation_is_refused() {
    let file = program();
    for length in 4..file.len() {
        refused(Image::parse("app.bin", &file[..length]), Malformed, "truncated");
    }
}
