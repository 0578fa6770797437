//! PyPI's `canopen` as an outside judge, with the EDS file that we ship.

use std::path::Path;

use elmbflash_protocol::Chip;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_tests::firmware::{self, repository};
use elmbflash_tests::{Rig, Setup, python};

use crate::host::*;
use crate::process::{assert_succeeded, on_both_chips_at_once};

/// The numbers that the client prints.
fn run_client(rig: &mut Rig, task: &str, binary: Option<&Path>) -> Vec<u16> {
    let node = rig.node.to_string();
    let output = rig.serve(|terminal| {
        let mut command = python();
        command.arg(repository("tests/tests/firmware/canopen_client.py")).args([terminal, &node]);
        command.arg(repository("docs/elmbflash-bootloader.eds")).arg(task).args(binary);
        command
    });
    assert_succeeded(&output);
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn canopen_updates_both_chips_by_segmented_and_by_block_transfer() {
    on_both_chips_at_once(|chip| {
        let directory = tempfile::tempdir().unwrap();
        let binary = directory.path().join("program.bin");
        for transfer in ["segmented", "block"] {
            let new = firmware::extended_demo(chip, 2000, 1).seal(chip).unwrap();
            std::fs::write(&binary, new.code()).unwrap();
            let mut rig = in_bootloader(&Setup::new(chip).with_demo());
            assert_eq!(run_client(&mut rig, transfer, Some(&binary)), [new.crc()]);
            rig.bus.run_for(ms(100));
            rig.assert_holds(&firmware::section(&new));
            assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
        }
    });
}

#[test]
fn zephyrs_sequence_runs_from_the_old_application_to_the_new() {
    let chip = Chip::At90can64;
    let [old, new] = [firmware::demo(chip), firmware::extended_demo(chip, 300, 1)]
        .map(|image| image.seal(chip).unwrap());
    let directory = tempfile::tempdir().unwrap();
    let binary = directory.path().join("program.bin");
    std::fs::write(&binary, new.code()).unwrap();
    let mut rig = in_application(&Setup::new(chip).with_demo());
    assert_eq!(run_client(&mut rig, "zephyr", Some(&binary)), [old.crc(), new.crc(), new.crc()]);
    rig.assert_holds(&firmware::section(&new));
}

#[test]
fn the_eds_file_describes_every_object_and_no_other() {
    let mut rig = in_bootloader(&Setup::new(Chip::At90can128).with_demo());
    let described = run_client(&mut rig, "dictionary", None);

    // A page's digest has the page in its sub-index, 0 included, which no EDS can express.
    let mut rig = in_bootloader(&Setup::new(Chip::At90can128).at(8_000_000, 1_000_000));
    rig.bus.restart_log(false);
    let present: Vec<u16> = (0x1000..0x6000)
        .filter(|index| index & !1 != object::PAGE_DIGESTS)
        .filter(|&index| rig.read(Object { index, sub: 0 }) != Err(AbortCode::NO_OBJECT))
        .collect();
    assert_eq!(described, present);
}
