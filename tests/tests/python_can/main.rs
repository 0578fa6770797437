//! The real `elmbflash` through the real python-can: with its slcan interface, with its vendors'
//! interfaces where no driver is installed, with stand-ins for those, and with
//! stand-ins for the libraries beneath them.

mod bench;
mod drivers;
mod installation;
mod libraries;
mod lifetime;

use elmbflash_protocol::Chip;
use elmbflash_tests::{Setup, elmbflash, firmware, python};

const VENDORS: [&str; 7] = ["kvaser", "pcan", "systec", "nican", "nixnet", "vector", "ixxat"];

#[test]
fn the_emulated_chip_is_updated_through_the_slcan_interface() {
    let chip = Chip::At90can64;
    let image = firmware::extended_demo(chip, 4000, 1);
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("new.hex"), image.to_hex()).unwrap();
    let mut rig = Setup::new(chip).with_demo().rig();
    rig.emergency();
    rig.reset_node();
    rig.boot_up();

    let mut command = elmbflash();
    command.env("ELMBFLASH_PYTHON", python().get_program()).current_dir(&directory);
    command.args(["flash", "new.hex", "--protocol", "stream", "--node", &rig.node.to_string()]);
    let output = rig.serve(|terminal| {
        command.arg(format!("--bus=python-can:slcan:{terminal}"));
        command
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    rig.assert_holds(&firmware::sealed_section(chip, &image));
    assert!(rig.chip().is_in_application());
}
