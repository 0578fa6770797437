//! `elmbflash simulate`, with another `elmbflash` as its client.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::Child;

use elmbflash_images::{Image, ready_bootloader};
use elmbflash_protocol::Chip;
use elmbflash_rollout::sites::SiteFile;
use serde_json::{Value, json};

use crate::user::User;

struct Simulation {
    process: Child,
    first_line: String,
}

impl Simulation {
    fn start(user: &User, options: &str) -> Self {
        let mut process = user.command(&format!("simulate {options}")).spawn().unwrap();
        let first_line = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Self { process, first_line: first_line.unwrap().unwrap() }
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_modules_are_as_asked_for_and_keep_their_flash_between_clients() {
    let user = User::new();
    let simulation = Simulation::start(&user, "--node 4-5 --chip at90can128 --device Test");
    let bus = format!("--bus {}", simulation.first_line);
    user.run(&format!("flash app.hex --all --device Test -y {bus}")).exits(0).prints("AT90CAN128");
    user.run(&format!("verify app.hex --node 5 {bus}")).exits(0);
}

#[test]
fn a_nikhef_module_is_served_on_tcp() {
    let user = User::new();
    user.make_image("app.hex", 100);
    let simulation = Simulation::start(&user, "--tcp --nikhef --chip atmega128 --json");
    let document: Value = serde_json::from_str(&simulation.first_line).unwrap();
    assert_eq!(document["nodes"], json!([31]));
    let bus = document["bus"].as_str().unwrap();
    assert!(bus.starts_with("slcan:127.0.0.1:"));
    user.run(&format!("flash app.hex --node 31 --bus {bus}")).exits(0).prints("ATmega128, by elmb");
}

#[test]
fn a_secure_module_refuses_an_unsigned_image() {
    let user = crate::signing::signer();
    let simulation = Simulation::start(&user, "--key private.pub.pem --image signed.hex");
    let bus = format!("--node 31 --bus {}", simulation.first_line);
    user.run(&format!("flash app.hex {bus}")).exits(3).says("not signed");
    user.run(&format!("verify signed.hex {bus}")).exits(0);
}

#[test]
fn what_cannot_be_simulated_is_refused() {
    let user = User::new();
    user.run("simulate --chip atmega128").exits(2);
    user.run("simulate --tcp --pty").exits(2);
    user.run("simulate --emulate").exits(2).says("--image");
    user.run("simulate --emulate --image app.hex --chip atmega128").exits(2).says("not emulated");
    user.run("simulate --node 1-4 --nikhef 5").exits(2).says("names none of the modules");
}

#[test]
fn an_emulated_chip_runs_the_image_itself() {
    let user = crate::testing::author();
    let simulation =
        Simulation::start(&user, "--emulate --image demo.hex --node 6 --clock 1MHz --tcp");
    user.run(&format!("info --node 6 --bus {}", simulation.first_line)).exits(0).prints("DM10");
}

#[test]
fn a_dump_runs_with_its_own_bootloader_and_its_own_eeprom() {
    let user = crate::testing::author();
    // Our bootloader at this clock would be another, and the demo takes its bit timing from there.
    let bootloader = ready_bootloader(Chip::At90can64, 2_000_000, 250_000, None).unwrap();
    let demo = Image::read(user.path("demo.hex")).unwrap();
    let mut dump = bootloader.image.bytes().to_vec();
    dump[..demo.bytes().len()].copy_from_slice(demo.bytes());
    user.write("dump.bin", dump);
    let mut eeprom = [0xFF; 2048];
    eeprom[0x107] = 9;
    user.write("node9.eep", eeprom);

    let options = "--emulate --image dump.bin --eeprom node9.eep --clock 1MHz --tcp";
    let simulation = Simulation::start(&user, options);
    user.run(&format!("info --node 9 --bus {}", simulation.first_line)).exits(0).prints("DM10");
}

#[test]
fn a_site_is_served_at_its_own_ports_or_through_another_site_file() {
    let user = User::new();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let site = format!(
        r#"version = 1
        images = {{ MiHV = "app.hex" }}
        [[bus]]
        name = "near"
        port = "slcan:127.0.0.1:{port}"
        modules = [{{ node = 1, device = "MiHV", serial = "M001" }}, {{ node = 2, device = "BATC" }}]
        [[bus]]
        name = "far"
        port = "can0"
        bitrate = "250k"
        modules = [{{ node = 1, device = "MiHV" }}, {{ node = 2, device = "MiHV" }}]"#
    );
    user.write("site.toml", site);
    let options = "--site site.toml -o served.toml --up-to-date --nikhef far:1 --absent far:2";
    let simulation = Simulation::start(&user, options);
    assert_eq!(simulation.first_line, "served.toml");
    let served = SiteFile::read(&user.path("served.toml")).unwrap();
    let [near, far] = [0, 1].map(|bus| &served.buses[bus].port);
    assert_eq!(near, &format!("slcan:127.0.0.1:{port}"));
    assert!(far.starts_with("slcan:127.0.0.1:") && far != near, "{far}");
    served.read_image(&served.images["MiHV"]).unwrap();

    user.run(&format!("scan --node 1-2 --bus {near}")).exits(0).prints("M001").prints("BATC");
    user.run(&format!("verify app.hex --node 1 --bus {near}")).exits(0);
    let far = format!("--bus {far} --bitrate 250k");
    user.make_image("new.hex", 100);
    user.run(&format!("flash new.hex --node 1 {far}")).exits(0).prints("by elmb");
    user.run(&format!("info --node 2 {far}")).exits(5);
    user.run("simulate --site site.toml").exits(4).says("cannot serve near");
}

#[cfg(unix)]
#[test]
fn a_signal_cycles_the_power_and_ctrl_c_ends_it() {
    use crate::interruptions::signal;

    let user = User::new();
    let mut simulation = Simulation::start(&user, "");
    let line = format!("recover app.hex --bus {}", simulation.first_line);
    let mut recover = user.command(&line).spawn().unwrap();
    let mut said = BufReader::new(recover.stderr.take().unwrap()).lines();
    assert!(said.next().unwrap().unwrap().contains("power off and on"));
    signal(&simulation.process, "USR1");
    assert!(recover.wait().unwrap().success());

    signal(&simulation.process, "INT");
    assert!(simulation.process.wait().unwrap().success());
}
