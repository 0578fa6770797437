//! Today's flasher with bootloaders EO10 and ES10, and the flasher of their time with today's.

use std::path::{Path, PathBuf};
use std::process::Command;

use elmbflash_flasher::{Flasher, Protocol};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, settings};
use elmbflash_tests::firmware::{self, repository};
use elmbflash_tests::{CHIPS, Rig, Setup};

use crate::anti_rollback::{counted, shown};
use crate::host::*;
use crate::process::{assert_succeeded, on_both_chips_at_once};

const FIRST_RELEASE: &str = "a3d1c29";

#[test]
fn the_fixtures_are_the_released_files_with_their_settings_filled_in() {
    for (chip, secure) in CHIPS.into_iter().flat_map(|chip| [(chip, false), (chip, true)]) {
        let (kind, name) = (if secure { "secure-" } else { "" }, chip.name().to_lowercase());
        let path = format!("tests/firmware/released/prebuilt/{kind}bootloader-{name}.hex");
        let code = (chip.boot_start().0 + settings::pins(secure)) as usize;
        let ready = firmware::released_bootloader(chip, secure);
        assert!(Image::read(repository(&path)).unwrap().bytes()[code..] == ready.bytes()[code..]);
    }
}

#[test]
fn every_protocol_updates_the_released_bootloaders() {
    for setup in released_bootloaders().map(|setup| setup.at(4_000_000, 500_000)) {
        for protocol in PROTOCOLS {
            if setup.key.is_none() || protocol == Protocol::Stream {
                let new = suited(&setup, firmware::extended_demo(setup.chip, 300, 1));
                assert_updates(&mut in_application(&setup), &new, &options(protocol));
            }
        }
    }
}

#[test]
fn a_released_bootloader_is_backed_up_without_bursts() {
    let setup = Setup::new(Chip::At90can64).at(4_000_000, 500_000).with_demo();
    let mut rig = in_application(&Setup { first_release: true, ..setup.clone() });
    rig.forget_frames();
    let flash = Flasher::new(&mut rig.bus).read_flash(setup.node).unwrap();
    let eeprom = Flasher::new(&mut rig.bus).read_eeprom(setup.node).unwrap();
    assert!(flash.bytes == firmware::demo(setup.chip).seal(setup.chip).unwrap().body());
    assert!(eeprom.bytes == rig.chip().eeprom());
    assert!(rig.chip().is_in_application());
}

/// `$ELMBFLASH_FIRST_RELEASE`, or else a build of that commit.
fn released_flasher() -> PathBuf {
    if let Some(path) = std::env::var_os("ELMBFLASH_FIRST_RELEASE") {
        return path.into();
    }
    let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join("first-release");
    std::fs::create_dir_all(&source).unwrap();
    let archive = source.join("source.tar");
    let run = |command: &mut Command| assert_succeeded(&command.output().unwrap());
    run(Command::new("git")
        .args(["archive", FIRST_RELEASE, "-o"])
        .arg(&archive)
        .current_dir(repository("")));
    run(Command::new("tar").arg("xf").arg(&archive).current_dir(&source));
    let build = "build --locked --bin elmbflash --target-dir target";
    run(Command::new(env!("CARGO")).args(build.split(' ')).current_dir(&source));
    source.join("target/debug/elmbflash")
}

#[test]
#[ignore = "builds the first release, and takes minutes of real time"]
fn the_released_flasher_updates_and_reads_every_bootloader_of_today() {
    let flasher = released_flasher();
    on_both_chips_at_once(|chip| {
        let directory = tempfile::tempdir().unwrap();
        let run = |rig: &mut Rig, arguments: &str| {
            assert_succeeded(&rig.serve(|terminal| {
                let mut command = Command::new(&flasher);
                command.args(arguments.split(' ')).args(["--node", "5", "--bitrate", "500k"]);
                command.arg(format!("--bus=slcan:{terminal}")).current_dir(&directory);
                command
            }));
            assert!(rig.chip().is_in_application());
        };
        for (setup, protocol) in every_way_to_update().filter(|(setup, _)| setup.chip == chip) {
            let setup = setup.at(8_000_000, 500_000);
            let mut rig = in_application(&setup);
            let old = firmware::extended_demo(chip, 600, 1);
            // The second update is a delta, and finds the counter's page in use.
            for (counter, code, name) in [(1, &old, "old"), (2, &grown(&old, chip), "new")] {
                let image = match setup.key {
                    Some(_) => counted(chip, code, counter),
                    None => code.seal(chip).unwrap(),
                };
                std::fs::write(directory.path().join(format!("{name}.hex")), image.to_hex())
                    .unwrap();
                let is_delta = name == "new" && protocol == Protocol::Stream;
                let from = if is_delta { " --from old.hex" } else { "" };
                run(&mut rig, &format!("flash {name}.hex --protocol {protocol}{from}"));
                assert!(shown(&rig) == firmware::section(&image), "{}", kind(&setup));
            }
            let operations = rig.chip().flash_operations().len();
            run(&mut rig, "flash new.hex");
            assert_eq!(rig.chip().flash_operations().len(), operations);
            run(&mut rig, "read -o backup.hex");
            let backup = Image::read(directory.path().join("backup.hex")).unwrap();
            assert!(firmware::sealed_section(chip, &backup) == shown(&rig));
            rig.assert_rest_untouched();
        }
    });
}
