//! What the program at b95e9d1 wrote still opens: see tests/released/README.md.

use std::fs;
use std::path::{Path, PathBuf};

use elmbflash_images::{BootloaderOptions, Image, PublicKey, ready_bootloader_with};
use elmbflash_protocol::Chip;
use elmbflash_simulator::ModuleBuilder;

use crate::field::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests").join(name)
}

fn with_record(name: &str, modules: Vec<ModuleBuilder>) -> Field {
    let mut field = Field::new([modules]);
    fs::create_dir(field.folder()).unwrap();
    for (name, content) in snapshot(&fixture("released").join(name)) {
        fs::write(field.folder().join(name), content).unwrap();
    }
    field.names[0] = field.journal()["buses"][0]["name"].as_str().unwrap().into();
    field
}

fn updated(id: u8) -> ModuleBuilder {
    module(id).image(&new()).unwrap()
}

#[test]
fn a_finished_record_rolls_back() {
    for (name, count) in [("rollout", 1), ("rollout-finished", 3)] {
        for repeats in [false, true] {
            let field = with_record(name, (1..=count).map(updated).collect());
            assert!(!repeats || fates(&field.roll_out()) == "H".repeat(count.into()));
            assert_eq!(fates(&field.roll_back()), "D".repeat(count.into()));
            assert!((0..count.into()).all(|index| field.lines[0].runs(index, &old())));
        }
    }
}

#[test]
fn a_killed_record_is_finished_or_undone() {
    let modules = || vec![updated(1), module(2).flash(&[]), module(3)];
    let field = with_record("rollout-killed", modules());
    assert_eq!([fates(&field.roll_out()), fates(&field.roll_back())], ["HDD", "DDD"]);
    assert!((0..3).all(|index| field.lines[0].runs(index, &old())));

    let field = with_record("rollout-killed", modules());
    assert_eq!(fates(&field.roll_back()), "DDH");
    assert!((0..3).all(|index| field.lines[0].runs(index, &old())));
}

#[test]
fn a_killed_first_module_is_compared_with_its_backup() {
    let field = with_record("rollout-killed", vec![updated(1), updated(2), module(3)]);
    let journal = field.text("journal.json").replace("\"proven\": true", "\"proven\": false");
    fs::write(field.folder().join("journal.json"), journal).unwrap();
    let calibration = field.lines[0].eeprom(1);
    field.lines[0].module(1, wipe_calibration);
    assert_eq!(fates(&field.roll_out()), "HFP");
    assert!(field.lines[0].runs(1, &old()) && field.lines[0].eeprom(1) == calibration);
}

#[test]
fn a_manifest_keeps_its_counter() {
    let key = PublicKey::read(fixture("released/test-key.pub.pem")).unwrap();
    let image = Image::read(fixture("released/signed-counter.hex")).unwrap();
    let signed = image.verify(&[key]).unwrap();
    assert_eq!((&*signed.device, &*signed.version, signed.counter), ("MiHV", "2.0.0", 7));
}

/// While this holds, every test of the shipped bootloaders is a test of EO20, ES20 and EA20. Once they
/// change, these files need tests of their own, as EO10 and ES10 have.
#[test]
fn the_shipped_bootloaders_are_still_eo20_es20_and_ea20() {
    let key = PublicKey::read(fixture("released/test-key.pub.pem")).unwrap();
    for chip in [Chip::At90can64, Chip::At90can128] {
        for (kind, key) in [("", None), ("secure-", Some(&key)), ("anti-rollback-", Some(&key))] {
            let mut options = BootloaderOptions::default();
            options.anti_rollback = kind == "anti-rollback-";
            let ready = ready_bootloader_with(chip, 4_000_000, 125_000, key, &options).unwrap();
            let name = format!(
                "firmware/released/v20/{kind}bootloader-{}.hex",
                chip.name().to_lowercase()
            );
            assert!(Image::read(fixture(&name)).unwrap().bytes() == ready.image.bytes(), "{name}");
        }
    }
}
