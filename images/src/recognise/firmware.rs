//! Knows other processors' firmware, and other kinds of file, by how they start.

use super::may_be_code;

/// How files start that the readers would take for a raw binary.
const MAGIC: [(&[u8], &str); 20] = [
    (b"UF2\n", "a UF2 file"),
    (b"DfuSe", "an STM32 DFU file"),
    (b"\x3D\xB8\xF3\x96", "an MCUboot image"),
    (b"\x27\x05\x19\x56", "a U-Boot image"),
    (b"\xD0\x0D\xFE\xED", "a device tree or a FIT image"),
    (b"FCFB", "an i.MX RT image"),
    (b"MZ", "a Windows or DOS program"),
    (b"\xCF\xFA\xED\xFE", "a macOS program"),
    (b"\xCE\xFA\xED\xFE", "a macOS program"),
    (b"\xCA\xFE\xBA\xBE", "a macOS or Java program"),
    (b"\0asm", "a WebAssembly module"),
    (b"Rar!", "a RAR archive"),
    (b"MSCF", "a cabinet archive"),
    (b"\x04\x22\x4D\x18", "an LZ4 archive"),
    (b"PK\x05\x06", "a ZIP archive"),
    (b"\xD0\xCF\x11\xE0", "an Office document"),
    (b"SQLite format", "a database"),
    (b"GIF8", "a picture"),
    (b"RIFF", "a sound or a picture"),
    (b"Salted__", "an encrypted file"),
];

/// What `bytes` are, in words.
pub(super) fn other_firmware(bytes: &[u8]) -> Option<&'static str> {
    // Its first word, the stack pointer, can read as an AVR's jump.
    if has_cortex_vectors(bytes) {
        return Some("firmware for an ARM processor");
    }
    if let Some((magic, what)) = MAGIC.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return (magic.len() >= 4 || !may_be_code(bytes)).then_some(what);
    }
    match bytes {
        _ if may_be_code(bytes) => None,
        // An RP2040's vectors follow its second-stage loader.
        _ if bytes.get(0x100..).is_some_and(has_cortex_vectors)
            || has_classic_arm_vectors(bytes) =>
        {
            Some("firmware for an ARM processor")
        }
        // The number of segments, the flash mode, and the entry point's top byte.
        [0xE9, 1..=16, 0..=5, _, _, _, _, 0x40 | 0x42 | 0x4F, ..] => {
            Some("firmware for an ESP8266 or ESP32")
        }
        // `j`, or `auipc` or `csrw mie` as start-up code begins.
        [0x6F, 0x00, _, _, ..]
        | [0x97, 0x01 | 0x11, 0, _, ..]
        | [0x73, 0x10 | 0x50, 0x40, 0x30, ..] => Some("firmware for a RISC-V processor"),
        // `LJMP` at reset and at the first interrupts.
        [2, _, _, 2, _, _, _, _, _, _, _, 2, ..] => Some("firmware for an 8051"),
        // `INT` at reset, to an address in its flash.
        [0x82, 0x00, 0x80..=0xFF, _, 0x82, 0x00, ..] => Some("firmware for an STM8"),
        [0x30, 0x82, _, _, 0x02, 0x01, 0x00, ..] | [0x30, 0x82, _, _, 0x30, 0x0D | 0x82, ..] => {
            Some("a key or a certificate")
        }
        _ if bytes.get(510..512) == Some(b"\x55\xAA") => Some("a PC's boot sector or disk image"),
        _ => None,
    }
}

fn long_words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes)
}

/// A stack pointer in SRAM, then the reset, NMI and fault handlers: odd addresses near one another.
fn has_cortex_vectors(bytes: &[u8]) -> bool {
    let [stack, reset, nmi, fault] = long_words(bytes).take(4).collect::<Vec<_>>()[..] else {
        return false;
    };
    let is_stack = stack % 4 == 0 && matches!(stack >> 20, 0x100 | 0x1FF..=0x202 | 0x240 | 0x300);
    let is_handler = |address: u32| address % 2 == 1 && address >> 20 == reset >> 20;
    // Without handlers to compare, the reset must lie where flash usually does.
    let is_usual = matches!(reset >> 20, 0x000 | 0x080 | 0x100) && !may_be_code(bytes);
    is_stack && is_handler(reset) && ((is_handler(nmi) && is_handler(fault)) || is_usual)
}

/// Eight slots of `B` or `LDR PC`, of which one is reserved.
fn has_classic_arm_vectors(bytes: &[u8]) -> bool {
    let is_vector = |word: &u32| matches!(word >> 16, 0xEA00 | 0xEAFF | 0xE59F | 0xE51F);
    long_words(bytes).take(8).filter(is_vector).count() >= 6
}
