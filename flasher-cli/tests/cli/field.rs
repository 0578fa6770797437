//! Finding, checking, backing up and recovering modules.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, eeprom};
use elmbflash_simulator::{Neighbour, ResetCause, Running};
use serde_json::json;

use crate::rack::{BITRATE, Rack, module};
use crate::user::{Ran, User};

/// Runs a command while the first module is reset over and over, until the host answers it.
fn run_while_resetting(rack: &mut Rack, user: &User, line: &str, cause: ResetCause) -> Ran {
    let (module, frames) = (rack.modules[0], rack.bus.host_frame_count());
    let (mut child, mut due) = (rack.start(user, line), Duration::ZERO);
    rack.serve_until(|bus| {
        if bus.now() >= due && bus.host_frame_count() == frames {
            bus.device_mut(module).reset(cause);
            due = bus.now() + Duration::from_millis(100);
        }
        bus.host_frame_count() > frames || child.try_wait().unwrap().is_some()
    });
    rack.finish(child)
}

#[test]
fn scan_lists_applications_and_bootloaders_and_changes_nothing() {
    let user = User::new();
    let mut rack = Rack::new([module(5).serial(*b"M016").version("MH12"), module(127).flash(&[])]);
    let table = rack.run(&user, "scan").exits(0).stdout;
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows[1][..5], ["5", "application", "MiHV", "MH12", "M016"]);
    assert_eq!(rows[2][..2], ["127", "bootloader"]);

    let modules = &rack.run(&user, "scan --node 1-10 --json").exits(0).json()["modules"];
    assert_eq!(modules.as_array().unwrap().len(), 1);
    assert_eq!(format!("{:04X}h", modules[0]["crc"].as_u64().unwrap()), rows[1][5]);
    assert_eq!((rack.module(0).starts().len(), rack.module(0).flash_operations()), (0, 0));
}

#[test]
fn listening_names_the_neighbours_and_sends_nothing() {
    let mut rack = Rack::new([module(31)]);
    rack.bus.attach(Neighbour::iseg_ebs(BITRATE, 3, Duration::ZERO));
    let document = rack.run(&User::new(), "scan --listen --timeout 2 --json").exits(0).json();
    assert_eq!(document["neighbours"], json!([{ "kind": "iseg EBS", "address": 3 }]));
    assert_eq!(rack.bus.host_frame_count(), 0);
}

#[test]
fn info_puts_the_reset_cause_in_words() {
    let mut rack = Rack::new([module(31)]);
    let ran = run_while_resetting(&mut rack, &User::new(), "info --node 31", ResetCause::Watchdog);
    ran.exits(0).prints("the bootloader is in control").prints("watchdog").prints("AT90CAN64");
}

#[test]
fn verify_follows_what_is_flashed_and_a_dry_run_or_a_repeat_erases_nothing() {
    let user = User::new();
    let mut rack = Rack::new([module(31)]);
    rack.run(&user, "flash app.hex --node 31 --dry-run").exits(0).prints("dry run");
    rack.run(&user, "verify app.hex --node 31").exits(6).says("another image");
    assert_eq!((rack.module(0).starts().len(), rack.module(0).flash_operations()), (0, 0));

    rack.run(&user, "flash app.hex --node 31 --device MiHV --max-load 50").exits(0);
    rack.run(&user, "verify app.hex --node 31").exits(0).prints("node 31 holds app.hex");
    let operations = rack.module(0).flash_operations();
    rack.run(&user, "flash app.hex --node 31").exits(0).prints("already holds");
    assert_eq!(rack.module(0).flash_operations(), operations);
}

#[test]
fn a_delta_on_another_identifier_sends_less() {
    let user = User::new();
    let mut code = user.make_image("old.hex", 6000);
    code.insert(100, 0x55);
    user.write("new.bin", &code);
    let old = Image::read(user.path("old.hex")).unwrap();
    let mut rack = Rack::new([module(31).image(&old).unwrap()]);
    rack.run(&user, "flash new.bin --node 31 --from old.hex --stream-id 6A0 --trace log").exits(0);
    rack.assert_runs(0, &code);
    let log = user.text("log");
    assert!((1..code.len() / 14).contains(&log.matches(" 6A0#").count()) && !log.contains("6D0#"));
}

#[test]
fn backups_hold_what_the_module_holds_and_leave_it_running() {
    let user = User::new();
    let image = Image::read(user.path("app.hex")).unwrap();
    let sealed = image.seal(Chip::At90can64).unwrap();
    let server = elmbflash_simulator::SlcanServer::on_loopback(0, &[]).unwrap();
    let module = module(31).clock_hz(16_000_000).image(&image).unwrap();
    let mut rack = Rack::behind(server, 1_000_000, [module]);

    rack.run(&user, "read --node 31 --bitrate 1M -o flash.hex").exits(0).prints("702 bytes");
    assert_eq!(user.text("flash.hex"), sealed.to_hex());
    rack.run(&user, "read --node 31 --bitrate 1M --eeprom -o eeprom.bin").exits(0);
    assert_eq!(user.read("eeprom.bin"), rack.module(0).eeprom());
    rack.assert_runs(0, sealed.body());
}

#[test]
fn a_backup_survives_its_folder() {
    let user = User::new();
    std::fs::create_dir(user.path("gone")).unwrap();
    let image = Image::from_flash(b"\x0C\x94code");
    let mut rack = Rack::new([module(31).image(&image).unwrap()]);
    let mut command = rack.command(&user, "read --node 31 -o gone/flash.bin");
    let child = command.envs(["TMPDIR", "TMP"].map(|name| (name, user.path("")))).spawn().unwrap();
    let refuge = format!("elmbflash-{}-flash.bin", child.id());
    rack.serve_until(|bus| bus.host_frame_count() > 0);
    std::fs::remove_dir(user.path("gone")).unwrap();
    rack.finish(child).exits(1).says(&refuge);
    assert!(user.read(&refuge).starts_with(image.bytes()));
}

#[test]
fn recover_takes_the_module_that_appears_and_gives_up_when_none_does() {
    let user = User::new();
    let code = user.make_image("app.hex", 700);
    let mut rack = Rack::new([module(9), module(10)]);
    rack.run(&user, "recover app.hex --timeout 200ms").exits(5).says("power off and on");
    let ran = run_while_resetting(&mut rack, &user, "recover app.hex", ResetCause::PowerOn);
    ran.exits(0).prints("node 9: flashed");
    rack.assert_runs(0, &code);
    assert_eq!(rack.module(1).flash_operations(), 0);
    user.run("recover app.hex --bus sim").exits(0).prints("flashed");
}

#[test]
fn start_starts_a_waiting_module_and_leaves_a_running_one() {
    let user = User::new();
    let mut rack = Rack::new([module(31)]);
    let ran = run_while_resetting(&mut rack, &user, "start --node 31 --json", ResetCause::PowerOn);
    assert_eq!(ran.exits(0).json()["result"], "running");
    assert_eq!(rack.module(0).running(), Running::Application);
    rack.run(&user, "start --node 31").exits(0).prints("running already");
    assert_eq!(rack.module(0).starts().len(), 1);
}

#[test]
fn set_node_id_takes_only_a_free_one() {
    let user = User::new();
    let mut rack = Rack::new([module(31), module(32)]);
    let stored = |rack: &Rack| rack.module(0).eeprom()[usize::from(eeprom::NODE_ID)];
    rack.run(&user, "set-node-id --node 31 32").exits(5).says("in use");
    assert_eq!(stored(&rack), 31);
    rack.run(&user, "set-node-id --node 31 40").exits(0).prints("node 40");
    assert_eq!(stored(&rack), 40);
}

#[test]
fn the_trace_holds_both_directions_even_of_a_failed_command() {
    let user = User::new();
    let mut rack = Rack::new([module(31)]);
    rack.run(&user, "verify app.hex --node 31 --trace log").exits(6);
    let log = user.text("log");
    assert_eq!(log.matches(" can0 61F#").count() as u64, rack.bus.host_frame_count());
    assert!(log.contains(" can0 59F#"));
}

#[test]
fn recover_takes_several_named_modules_and_reports_one_that_does_not_appear() {
    let user = User::new();
    let code = user.make_image("app.hex", 700);
    let mut rack = Rack::new([module(1).flash(&[]), module(2).flash(&[]), module(3)]);
    let document = rack.run(&user, "recover app.hex --node 1-3 --timeout 4 --json").exits(5).json();
    let succeeded = [0, 1, 2].map(|index| document["modules"][index]["ok"] == true);
    assert_eq!(succeeded, [true, true, false]);
    (0..2).for_each(|index| rack.assert_runs(index, &code));
    assert!(rack.was_never_stopped(2));
}
