//! Finding the adapter, the bit rate and the modules, and commands on lists of nodes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use elmbflash_flasher::bus::{Adapter, Bus, RateSearch, Risk, Step};
use elmbflash_images::Image;
use elmbflash_simulator::AdapterQuirk::*;
use elmbflash_simulator::{Neighbour, Sender};
use serde_json::{Value, json};

use crate::rack::{Rack, module};
use crate::user::{Ran, User};

fn column(document: &Value, field: &str) -> Value {
    document["modules"].as_array().unwrap().iter().map(|module| module[field].clone()).collect()
}

/// Nodes 1 to 3 hold `app.hex`, and node 5 another image.
fn rack_with_two_images(user: &User) -> Rack {
    user.make_image("other.hex", 900);
    let holding = |node, name| module(node).image(&Image::read(user.path(name)).unwrap()).unwrap();
    let modules = [(1, "app.hex"), (2, "app.hex"), (3, "app.hex"), (5, "other.hex")];
    Rack::new(modules.map(|(node, name)| holding(node, name)))
}

#[test]
fn buses_needs_no_python_and_a_missing_bus_points_to_it() {
    let user = User::new();
    let mut command = user.command("buses --json");
    let ran = Ran::from(command.env("ELMBFLASH_PYTHON", "./no-python").output().unwrap());
    assert!(ran.exits(0).says("note: cannot run ./no-python").json()["buses"].is_array());
    user.run("scan").exits(2).says("elmbflash buses");
}

#[test]
fn a_live_bus_is_found_by_listening_and_never_disturbed() {
    std::thread::scope(|scope| {
        for quirks in [&[][..], &[Canable], &[Canable, Anonymous], &[NoAcknowledgement], &[Can232]]
        {
            scope.spawn(move || {
                let mut rack = Rack::at(250_000, quirks, [module(31)]);
                // Several, so that a busy machine cannot miss them all.
                for address in 1..=4 {
                    let first = Duration::from_millis(250) * address.into();
                    rack.bus.attach(Neighbour::iseg_ebs(250_000, address, first));
                }
                let ran = rack.run(&User::new(), "scan --bitrate auto --node 31 --json");
                assert_eq!(rack.server.disturbances(), 0, "{quirks:?}");
                let found = ran.exits(0).json();
                assert_eq!(
                    (&found["bitrate"], column(&found, "node")),
                    (&json!(250_000), json!([31]))
                );
            });
        }
    });
}

#[test]
fn a_silent_bus_is_asked_only_after_every_rate_was_listened_to() {
    let mut rack = Rack::at(250_000, &[], [module(31)]);
    let ran = rack.run(&User::new(), "scan --bitrate auto --node 31").exits(0);
    let said = ran.prints("--bitrate 250k").prints("MiHV").says("two bus-offs").stderr;
    assert!(
        said.starts_with("warning: nothing was heard") && said.contains("asking at 125k"),
        "{said}"
    );
    let first = rack.bus.log().iter().find(|logged| logged.sender == Sender::Host).unwrap();
    assert!(first.start > Duration::from_secs(5), "{first:?}");
}

#[test]
fn listening_for_the_rate_never_asks() {
    let mut rack = Rack::new([module(31)]);
    let ran = rack.run(&User::new(), "scan --listen --timeout 0.05 --bitrate auto");
    assert!(!ran.exits(4).says("at any bit rate").stderr.contains("warning"));
    assert_eq!((rack.bus.host_frame_count(), rack.server.disturbances()), (0, 0));
}

#[test]
fn joining_without_listen_only_mode_is_warned_of_before_it_happens() {
    let user = User::new();
    let mut rack = Rack::at(250_000, &[NoListenOnly], [module(31)]);
    let ran = rack.run(&user, "scan --listen --timeout 0.05 --bitrate auto").exits(4);
    assert_eq!(ran.says("two bus-offs").stderr.matches("no listen-only mode").count(), 1);
    let ran = rack.run(&user, "scan --listen --timeout 0.05").exits(0);
    ran.says("without listen-only mode").says("two bus-offs");
    assert!(!user.run("scan --listen --timeout 0.05 --bus sim").stderr.contains("warning"));

    // A library user who cancels at the warning leaves a live bus at another rate undisturbed.
    for address in 1..=20 {
        let first = Duration::from_millis(50) * address.into();
        rack.bus.attach(Neighbour::iseg_ebs(250_000, address, rack.bus.now() + first));
    }
    let adapter: Adapter = format!("slcan:{}", rack.server.address()).parse().unwrap();
    let search = std::thread::spawn(move || {
        let cancel = AtomicBool::new(false);
        let on_step = |step| {
            if step == Step::Warning(Risk::NoListenOnly) {
                std::thread::sleep(Duration::from_millis(300));
                cancel.store(true, Ordering::Relaxed);
            }
        };
        RateSearch::new().cancel_on(&cancel).on_step(on_step).listen(&adapter)
    });
    rack.server.serve(&mut rack.bus, |_| !search.is_finished()).unwrap();
    assert_eq!((search.join().unwrap(), rack.server.disturbances()), (Ok(None), 0));
}

#[test]
fn only_scan_takes_auto() {
    let user = User::new();
    user.run("flash app.hex --bus sim --bitrate auto").exits(2).says("scan --bitrate auto");
    let found = user.run("scan --bus sim --bitrate auto --json").exits(0).json();
    assert_eq!(found["bitrate"], 125_000);
}

#[test]
fn scan_marks_who_holds_an_image() {
    let user = User::new();
    let mut rack = rack_with_two_images(&user);
    let document = rack.run(&user, "scan --node 1-6 --image app.hex --json").exits(0).json();
    assert_eq!(column(&document, "holds_image"), json!([true, true, true, false]));
    let ran = rack.run(&user, "scan --node 1-6 --image other.hex").exits(0);
    let ran = ran.prints("holds other.hex: node 5\n").prints("does not hold it: node 1-3");
    let marks = ran.stdout.lines().take(5).filter_map(|line| line.split_whitespace().last());
    assert_eq!(Vec::from_iter(marks), ["HOLDS", "no", "no", "no", "yes"]);

    let frames = rack.bus.host_frame_count();
    rack.run(&user, "scan --image missing.hex").exits(3);
    rack.run(&user, "scan --image app.hex --trace app.hex").exits(2);
    assert_eq!(rack.bus.host_frame_count(), frames);
}

#[test]
fn verify_goes_through_a_list_and_a_silent_module_outranks_a_mismatch() {
    let user = User::new();
    let mut rack = rack_with_two_images(&user);
    rack.run(&user, "verify app.hex --node 1-3").exits(0).prints("node 3 holds");
    rack.run(&user, "verify app.hex -n 5 -n 1").exits(6).prints("node 1 holds");
    let ran = rack.run(&user, "verify app.hex --node 3-5 --json").exits(5);
    let document = ran.says("2 of 3 modules failed: node 4-5").json();
    assert_eq!(column(&document, "ok"), json!([true, false, false]));
    assert_eq!(document["modules"][2]["error"]["kind"], "mismatch");
}

#[test]
fn start_goes_through_a_list_and_a_single_node_has_no_list_in_json() {
    let user = User::new();
    let mut rack = Rack::new([module(2), module(3)]);
    let document = rack.run(&user, "start --node 1-3 --json").exits(5).json();
    assert_eq!(column(&document, "result"), json!([null, "already-running", "already-running"]));
    let document = rack.run(&user, "start --node 2 --json").exits(0).json();
    assert_eq!((&document["node"], document.get("modules")), (&json!(2), None));
}
