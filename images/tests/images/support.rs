//! Makes files and firmware for the tests.

use std::ops::Range;
use std::sync::LazyLock;

use elmbflash_images::{ErrorKind, Image, ImageError, PrivateKey};

pub const END: &str = ":00000001FF\n";

pub static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());
pub static OTHER_KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());

/// A file from `tests/released`, which an earlier version wrote.
pub fn released(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../tests/released/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A compiler's output.
pub fn demo() -> Vec<u8> {
    parse(released("app.hex")).unwrap().bytes().to_vec()
}

pub fn padded(code: &[u8], length: usize) -> Vec<u8> {
    [code, &vec![0xFF; length - code.len()]].concat()
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Numbers that repeat from a seed.
pub struct Random(pub u64);

impl Random {
    pub fn within(&mut self, range: Range<usize>) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        range.start + (self.0 >> 33) as usize % range.len()
    }

    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        (0..length).map(|_| self.within(0..256) as u8).collect()
    }
}

/// A jump, then noise without FFh.
pub fn code(length: usize) -> Vec<u8> {
    let mut code: Vec<u8> = Random(length as u64).bytes(length).iter().map(|b| b % 255).collect();
    code[..2].copy_from_slice(&[0x0C, 0x94]);
    code
}

/// One line of Intel HEX, written without the library.
pub fn record(kind: u8, offset: u16, data: &[u8]) -> String {
    let mut bytes = [&[data.len() as u8], &offset.to_be_bytes()[..], &[kind], data].concat();
    bytes.push(bytes.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte)));
    format!(":{}\n", bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>())
}

/// Intel HEX for runs of bytes, with an address record before every data record.
pub fn hex(runs: &[(u32, &[u8])]) -> String {
    let mut text = String::new();
    for &(start, bytes) in runs {
        for (address, chunk) in (start..=u32::MAX).step_by(32).zip(bytes.chunks(32)) {
            text += &record(4, 0, &address.to_be_bytes()[..2]);
            text += &record(0, address as u16, chunk);
        }
    }
    text + END
}

pub fn parse(content: impl AsRef<[u8]>) -> Result<Image, ImageError> {
    Image::parse("app.hex", content.as_ref())
}

pub fn image(runs: &[(u32, &[u8])]) -> Image {
    parse(hex(runs)).unwrap()
}

/// Asserts a refusal of this `kind`, whose cause or help has these `words`.
#[track_caller]
pub fn refused<T>(result: Result<T, ImageError>, kind: ErrorKind, words: &str) -> ImageError {
    let Err(error) = result else { panic!("accepted, and should say `{words}`") };
    let message = format!("{error}; {}", error.help());
    assert_eq!(error.kind(), kind, "{message}");
    assert!(message.contains(words), "`{words}` is not in: {message}");
    error
}
