//! `rollout`, `rollback` and `restore` as the real program does them, on the emulated chip.

use std::path::Path;
use std::process::Output;

use elmbflash_flasher::{Cause, Flasher, ModuleState};
use elmbflash_images::{Image, parse_eeprom};
use elmbflash_protocol::{Chip, NodeId, eeprom};
use elmbflash_tests::{Rig, Setup, elmbflash, firmware};

use crate::host::*;
use crate::process::{assert_succeeded, on_both_chips_at_once};
use crate::trial::hanging;

const ROLLOUT: &str = "rollout new.hex --device Demo --record record --node 5,6 --yes --soak 0";

fn run(rig: &mut Rig, folder: &Path, arguments: &str) -> Output {
    rig.serve(|port| {
        let mut command = elmbflash();
        command.current_dir(folder).args(arguments.split(' ')).arg(format!("--bus=slcan:{port}"));
        command
    })
}

fn folder_with(image: &Image) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("new.hex"), image.to_hex()).unwrap();
    folder
}

#[test]
fn a_rollout_to_an_old_and_a_new_bootloader_is_rolled_back() {
    on_both_chips_at_once(|chip| {
        let setup = Setup::new(chip).with_demo();
        let released =
            Setup { first_release: true, node: NodeId::new(6).unwrap(), ..setup.clone() };
        let mut rig = setup.rig();
        let other = rig.bus.attach(released.module());
        rig.bus.run_for(ms(4500));
        let new = firmware::extended_demo(chip, 600, 1);
        let folder = folder_with(&new);

        let rollback = "rollback record --yes";
        let sealed = firmware::sealed_section(chip, &new);
        for (arguments, expected) in [(ROLLOUT, &sealed), (rollback, &setup.application)] {
            assert_succeeded(&run(&mut rig, folder.path(), arguments));
            rig.assert_holds(expected);
            let other = rig.bus.device(other);
            assert!(other.application_section() == *expected && other.eeprom_writes() == 0);
            assert!(other.is_in_application() && rig.chip().is_in_application());
        }
        let backup = std::fs::read(folder.path().join("record/eeprom-bus1-node5.hex")).unwrap();
        assert!(parse_eeprom("", &backup).unwrap() == rig.chip().eeprom());
    });
}

#[test]
fn an_image_that_hangs_reaches_only_the_first_module_and_is_taken_back() {
    let setup = Setup::new(Chip::At90can64).with_demo();
    let mut rig = setup.rig();
    let other = rig.bus.attach(Setup { node: NodeId::new(6).unwrap(), ..setup.clone() }.module());
    rig.bus.run_for(ms(4500));
    let output = run(&mut rig, folder_with(&hanging()).path(), &format!("{ROLLOUT} --no-test"));
    assert_eq!(output.status.code(), Some(5), "{output:?}");
    rig.assert_holds(&setup.application);
    assert!(rig.chip().is_in_application());
    assert_eq!(rig.bus.device(other).hand_overs().len(), 1, "the second module was stopped");
}

#[test]
fn a_wiped_eeprom_is_restored_by_old_and_new_bootloaders() {
    let open = every_bootloader().chain(released_bootloaders()).filter(|it| it.key.is_none());
    for setup in open.filter(|setup| setup.chip == Chip::At90can64) {
        let mut rig = setup.rig();
        let backup = rig.chip().eeprom().to_vec();
        // The first 300 bytes have the serial number and the node-ID.
        rig.chip_mut().program_eeprom(0, &[0xFF; 300]);
        rig.node = NodeId::DEFAULT;
        rig.reset(elmbflash_tests::chip::Reset::PowerOn);
        rig.reset_node();
        rig.boot_up();

        let mut flasher = Flasher::new(&mut rig.bus);
        let restored = flasher.restore_eeprom(rig.node, &backup, false, |_| Ok(())).unwrap();
        let differing = backup[..300].iter().filter(|&&byte| byte != 0xFF).count();
        assert_eq!((restored.written, restored.running), (differing, true));
        assert_eq!(restored.node.get(), backup[usize::from(eeprom::NODE_ID)]);
        drop(flasher);
        assert!(rig.chip().eeprom() == backup && rig.chip().is_in_application());
        assert_eq!(rig.chip().eeprom_writes(), differing);
    }
}

#[test]
fn a_restore_is_refused_before_the_demo_on_a_secure_bootloader_is_stopped() {
    let mut rig = in_application(&with_demo(secure(Chip::At90can128)));
    let backup = rig.chip().eeprom().to_vec();
    let refusal = Flasher::new(&mut rig.bus).restore_eeprom(rig.node, &backup, false, |_| Ok(()));
    let error = refusal.unwrap_err();
    assert_eq!((error.cause, error.state), (Cause::SecureEeprom, Some(ModuleState::Untouched)));
    assert_eq!(rig.chip().hand_overs().len(), 1);
}
