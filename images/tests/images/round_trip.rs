//! Whatever we write, we read.

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::Chip;

use crate::support::{KEY, Random, code, demo, hex, padded, parse};

/// A compiler's output, alone and with data that looks like other files.
fn programs(seed: u64) -> Vec<Vec<u8>> {
    let prebuilt = concat!(env!("CARGO_MANIFEST_DIR"), "/prebuilt/demo-at90can128.hex");
    let strings = "Channel out of range\r\n".repeat(800);
    let table: Vec<u8> = (0..9000_u16).flat_map(|entry| (32 + entry % 90).to_le_bytes()).collect();
    let mut random = Random(seed);
    vec![
        demo(),
        Image::read(prebuilt).unwrap().bytes().to_vec(),
        [demo(), strings.clone().into()].concat(),
        [demo(), table].concat(),
        padded(&demo(), random.within(3000..24_000)),
        code(random.within(2..24_000)),
        vec![0xFF, 0xCF],
        [&[0xF8, 0x94, 0xFF, 0xCF], strings.as_bytes()].concat(),
    ]
}

/// As `seal` and `sign` write it, and as `read` does.
fn files(sealed: &SealedImage) -> [(&'static str, Vec<u8>); 4] {
    let section = Image::from_flash(sealed.body()).with_trailer(sealed.chip(), sealed.trailer());
    [
        ("out.hex", sealed.to_hex().into()),
        ("out.bin", section.bytes().into()),
        ("stdin", section.bytes().into()),
        ("backup.bin", sealed.body().into()),
    ]
}

#[track_caller]
fn read(name: &str, content: &[u8], what: &str) -> Image {
    let file = Image::parse(name, content).and_then(|file| file.check_processor().map(|()| file));
    file.unwrap_or_else(|error| panic!("{what}: {error}"))
}

#[test]
fn every_format_gives_back_the_image_for_every_chip() {
    for (seed, chip) in (0..).zip(Chip::ALL) {
        for (index, program) in programs(seed).into_iter().enumerate() {
            let (image, what) = (Image::from_flash(&program), format!("{chip}, program {index}"));
            for (name, content) in [("a.hex", image.to_hex().as_bytes()), ("a.bin", &program)] {
                assert!(read(name, content, &what).bytes() == program, "{what}, {name}");
            }
            let request = image.signing_request(chip, "MiHV", "1").unwrap();
            for sealed in [image.seal(chip).unwrap(), request.sign(&KEY).unwrap()] {
                for (name, content) in files(&sealed) {
                    assert!(
                        read(name, &content, &what).seal(chip) == Ok(sealed.clone()),
                        "{what}, {name}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_binary_may_carry_intel_hex_as_data() {
    let carrier = [demo(), hex(&[(0, &code(200))]).into()].concat();
    assert!(read("backup.bin", &carrier, "unsealed").bytes() == carrier);
    let sealed = parse(hex(&[(0, &carrier)])).unwrap().seal(Chip::At90can64).unwrap();
    for (name, content) in files(&sealed) {
        assert!(read(name, &content, name).seal(Chip::At90can64) == Ok(sealed.clone()), "{name}");
    }
}
