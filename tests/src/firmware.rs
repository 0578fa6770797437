//! Applications and EEPROM contents for tests.

use std::path::{Path, PathBuf};

use elmbflash_images::{Image, PrivateKey, SealedImage};
use elmbflash_protocol::{Chip, ERASED, NodeId, Page, crc16, eeprom};
use fastrand::Rng;

/// The serial number in [`calibrated_eeprom`].
pub const SERIAL_NUMBER: [u8; 4] = *b"A123";

/// A path within the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The demo application as it ships: unsealed.
pub fn demo(chip: Chip) -> Image {
    let name = if chip == Chip::At90can64 { "demo.hex" } else { "demo-at90can128.hex" };
    Image::read(repository("images/prebuilt").join(name)).expect("the prebuilt demo")
}

/// The key of the released secure bootloaders in `tests/firmware/released`.
pub fn test_key() -> PrivateKey {
    PrivateKey::read(repository("tests/firmware/released/test-key.pem")).expect("the test key")
}

/// EO10 or ES10, as the `bootloader` command wrote it for 4 MHz and 125 kbit/s.
pub fn released_bootloader(chip: Chip, secure: bool) -> Image {
    let (kind, chip) = (if secure { "secure-" } else { "" }, chip.name().to_lowercase());
    let path = repository(&format!("tests/firmware/released/{kind}bootloader-{chip}.hex"));
    Image::read(path).expect("a released bootloader")
}

/// The demo followed by random data, `length` bytes in all.
pub fn padded_demo(chip: Chip, length: u32, seed: u64) -> Image {
    let mut bytes = demo(chip).bytes().to_vec();
    assert!(bytes.len() < length as usize, "the demo alone has {} bytes", bytes.len());
    let mut rng = Rng::with_seed(seed);
    bytes.resize_with(length as usize, || rng.u8(..));
    Image::from_flash(&bytes)
}

/// The demo followed by `extra` bytes of random data.
pub fn extended_demo(chip: Chip, extra: u32, seed: u64) -> Image {
    padded_demo(chip, demo(chip).bytes().len() as u32 + extra, seed)
}

/// The whole application section once `image` is in it.
pub fn section(image: &SealedImage) -> Vec<u8> {
    (0..=image.chip().last_page().0).flat_map(|page| image.page(Page(page))).collect()
}

/// The whole application section once `image` is in it, sealed if it was not.
pub fn sealed_section(chip: Chip, image: &Image) -> Vec<u8> {
    section(&image.seal(chip).expect("an image that fits"))
}

/// The whole application section with `image` in it as it is.
pub fn bare_section(chip: Chip, image: &Image) -> Vec<u8> {
    let mut bytes = image.bytes().to_vec();
    bytes.resize(chip.boot_start().0 as usize, ERASED);
    bytes
}

/// An EEPROM with a serial number and a node-ID, and noise for a calibration everywhere else.
pub fn calibrated_eeprom(chip: Chip, node: NodeId) -> Vec<u8> {
    let mut bytes = vec![0; chip.eeprom_size().into()];
    Rng::with_seed(node.get().into()).fill(&mut bytes);
    let record = [&SERIAL_NUMBER[..], &crc16(&SERIAL_NUMBER).to_be_bytes(), b"V"].concat();
    bytes[eeprom::SERIAL_NUMBER.into()..][..record.len()].copy_from_slice(&record);
    bytes[usize::from(eeprom::NODE_ID)] = node.get();
    bytes
}
