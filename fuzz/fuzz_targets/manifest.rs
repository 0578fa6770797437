//! No change to a signed image passes, though it is sealed again with a good CRC.
#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use elmbflash_images::{Image, PrivateKey, PublicKey, SealedImage};
use elmbflash_protocol::Chip;

static GENUINE: LazyLock<(SealedImage, PublicKey)> = LazyLock::new(|| {
    let key = PrivateKey::generate().unwrap();
    let image = Image::from_flash(b"\x0C\x94 some code");
    let request = image.signing_request(Chip::At90can128, "MiHV", "1.0").unwrap();
    (request.sign(&key).unwrap(), key.public_key())
});

#[derive(Arbitrary, Debug)]
struct Edit<'a> {
    at: u16,
    removed: u8,
    inserted: &'a [u8],
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit>)| {
    let (genuine, key) = &*GENUINE;
    let (chip, edits) = input;
    let mut code = genuine.code().to_vec();
    for Edit { at, removed, inserted } in edits {
        let at = usize::from(at) % (code.len() + 1);
        code.splice(at..code.len().min(at + usize::from(removed)), inserted.iter().copied());
    }

    let image = Image::from_flash(&code);
    if let Some(signed) = image.signed() {
        assert!(!(signed.device + &signed.version).contains(char::is_control));
    }
    drop((image.check(), image.clone().without_crc().check()));
    let chip = Chip::ALL[usize::from(chip % 4)];
    drop(image.signing_request(chip, "MiHV", "2.0"));
    let Ok(sealed) = image.seal(chip) else { return };
    let accepted = sealed.verify(std::slice::from_ref(key)).is_ok();
    assert_eq!(accepted, sealed == *genuine);
    assert!(sealed.signature_records().is_ok() || !accepted);
});
