//! `restore`, and the other command that writes the EEPROM.

use elmbflash_images::parse_eeprom;
use elmbflash_protocol::eeprom;
use elmbflash_simulator::Running;

use crate::rack::{Rack, module};
use crate::user::User;

#[test]
fn a_backup_of_the_first_release_brings_back_the_calibration_and_the_node_id() {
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
