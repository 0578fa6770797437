//! Modules with a bootloader and an application like NIKHEF's.

use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId, Trailer};
use elmbflash_simulator::{BootloaderKind, Module, ModuleBuilder, Quirk};

use crate::rack::{Rack, module};
use crate::user::User;

fn original(node: u8) -> ModuleBuilder {
    module(node).bootloader(BootloaderKind::Nikhef)
}

#[test]
fn probe_asks_first_and_leaves_a_report_that_names_what_differs() {
    let user = User::new();
    let mut rack = Rack::new([original(7).quirk(Quirk::InstructionsAt1F50)]);
    let before = rack.module(0).application_section().to_vec();
    rack.run(&user, "probe --node 7 -o report").exits(2).says("stops the application");
    assert!(rack.was_never_stopped(0));

    let ran = rack.run(&user, "probe --node 7 --yes -o report").exits(0);
    assert!(ran.stdout.lines().any(|row| row.starts_with("object") && row.contains("DIFFERS")));
    assert!(user.text("report/probe.txt").contains(ran.stdout.trim_end()));
    assert!(user.text("report/trace.log").contains(" 607#"));
    rack.assert_runs(0, &before);
}

#[test]
fn one_that_cannot_write_keeps_its_application() {
    let user = User::new();
    let mut rack = Rack::new([original(7).quirk(Quirk::NoWrite)]);
    let before = rack.module(0).application_section().to_vec();
    let document = rack.run(&user, "flash app.hex --node 7 --json").exits(5).says("probe").json();
    assert_eq!(document["error"]["state"], "restarted");
    rack.assert_runs(0, &before);
}

#[test]
fn a_long_elmbio_is_refused_unless_it_goes_without_a_crc() {
    let user = User::new();
    let mut code = user.make_image("app.hex", 300);
    code.extend(b"ELMBio v4.3.3");
    code.resize(0x1_0100, 0x55);
    user.write("app.hex", Image::from_flash(&code).to_hex());
    let larger = Module::builder(Chip::At90can128, NodeId::DEFAULT);
    let mut rack = Rack::new([larger.name("ELMB")]);
    rack.run(&user, "flash app.hex --node 31").exits(3).says("--no-crc");
    assert!(rack.was_never_stopped(0));

    let document = rack.run(&user, "flash app.hex --node 31 --no-crc --json").exits(0).json();
    assert_eq!(document["modules"][0]["sealed"], false);
    assert!(rack.module(0).application_section().ends_with(&Trailer::ABSENT.0));
    rack.assert_runs(0, &code);
}
