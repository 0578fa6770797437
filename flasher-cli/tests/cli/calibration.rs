//! `restore`, and the other commands that write the EEPROM.

use elmbflash_images::parse_eeprom;
use elmbflash_protocol::eeprom;
use elmbflash_simulator::{Quirk, Running};

use crate::rack::{Rack, module};
use crate::user::User;

#[test]
fn a_backup_of_an_earlier_release_brings_back_the_calibration_and_the_node_id() {
    let user = User::new();
    user.take_released("eeprom-backup.hex");
    let backup = user.take_released("eeprom-backup.bin");
    let mut rack = Rack::new([module(12)]);
    let line = "restore eeprom-backup.hex --node 12 --json";
    rack.run(&user, line).exits(3).says("S012").says("--force");
    assert!(rack.was_never_stopped(0));

    let before = rack.module(0).eeprom().to_vec();
    let document = rack.run(&user, &format!("{line} --force")).exits(0).json();
    let differing = before.iter().zip(&backup).filter(|(was, wanted)| was != wanted).count();
    assert_eq!((&document["written"], &document["new_node"]), (&differing.into(), &31.into()));
    assert!(rack.module(0).eeprom() == backup);
    assert_eq!(rack.module(0).running(), Running::Application);
    let saved = document["saved"].as_str().unwrap();
    assert!(parse_eeprom(saved, &user.read(saved)).unwrap() == before);
}

#[test]
fn a_flash_image_is_no_eeprom_backup() {
    let user = User::new();
    user.run("restore app.hex --bus sim").exits(3).says("EEPROM");
}

#[test]
fn a_new_node_id_counts_at_once_with_restart() {
    let user = User::new();
    let mut rack = Rack::new([module(5), module(6)]);
    rack.run(&user, "set-node-id --node 5 12 --restart").exits(0);
    rack.run(&user, "set-node-id --node 6 12").exits(5).says("in use");
    let stored = [0, 1].map(|index| rack.module(index).eeprom()[usize::from(eeprom::NODE_ID)]);
    assert_eq!(stored, [12, 6]);
    rack.run(&user, "info --node 12").exits(0).prints("S005");
}

#[test]
fn a_new_board_gets_its_serial_number_and_its_node_id_through_the_bootloader() {
    let user = User::new();
    let mut rack = Rack::new([module(31).quirk(Quirk::NodeIdBySwitches)]);
    rack.bus.device_mut(rack.modules[0]).eeprom_mut().fill(0xFF);
    user.run("set-serial --bus sim M0777").exits(2).says("four letters or digits");
    let document = rack.run(&user, "set-serial --node 31 M077 --json").exits(0).json();
    assert!(document["serial"] == "M077" && document["previous_serial"].is_null());
    rack.run(&user, "set-serial --node 31 M078").exits(5).says("M077").says("--force");
    let document = rack.run(&user, "set-node-id --node 31 12 --json").exits(0).json();
    assert_eq!(document["restarted"], true);
    rack.run(&user, "info --node 12").exits(0).prints("M077");
}

#[test]
fn a_corrupt_module_is_read_only_by_force_and_that_is_no_success() {
    let user = User::new();
    let mut rack = Rack::new([module(1)]);
    rack.bus.device_mut(rack.modules[0]).flash_mut()[100] ^= 1;
    let line = "read --eeprom --node 1 -o eeprom.bin --json";
    rack.run(&user, line).exits(5).says("corrupt").says("--force");
    assert!(rack.was_never_stopped(0));
    let document = rack.run(&user, &format!("{line} --force")).exits(5).json();
    assert_eq!(document["error"]["state"], "no-application");
    assert!(user.read("eeprom.bin") == rack.module(0).eeprom());
}
