//! How drivers behave once they are open.

use std::time::Duration;

use elmbflash_simulator::Neighbour;
use serde_json::json;

use crate::VENDORS;
use crate::bench::{Bench, assert_has, is_running};

#[test]
fn each_vendors_full_queue_only_delays_a_frame() {
    for vendor in VENDORS {
        let mut bench = Bench::new();
        let text = bench.run("busy", &format!("info --node 31 --bus {vendor}:0 --trace log"), 0);
        assert_has(&text, &["MiHV"]);
        let requests = std::fs::read_to_string(bench.path("log")).unwrap().matches(" 61F#").count();
        assert_eq!(bench.bus.host_frame_count(), requests as u64, "{vendor}");
    }
}

#[test]
fn each_vendors_queue_that_stays_full_is_named_as_that() {
    for bus in VENDORS.into_iter().chain(["python-can:other"]) {
        let text = Bench::new().run("full", &format!("info --node 31 --bus {bus}:0"), 4);
        assert_has(&text, &["transmit queue", "stays full", "terminators"]);
    }
}

#[test]
fn an_update_survives_a_busy_an_echoing_and_a_noisy_driver() {
    for fault in ["busy", "echoes", "noisy"] {
        let mut bench = Bench::new();
        let text = bench.run(fault, "flash app.hex --node 31 --bus kvaser:0", 0);
        assert_has(&text, &["by stream"]);
        bench.assert_updated();
        assert!(bench.path("closed").exists() && !is_running(&bench.bridge_id()), "{fault}");
    }
}

#[test]
fn our_own_frames_are_not_taken_for_anothers() {
    let mut bench = Bench::new();
    bench.run("echoes", "info --node 31 --bus python-can:other:0 --trace log", 0);
    let requests = std::fs::read_to_string(bench.path("log")).unwrap().matches(" 61F#").count();
    assert_eq!(bench.bus.host_frame_count(), requests as u64);
}

#[test]
fn a_driver_that_fails_is_a_bus_failure_in_its_own_words() {
    for (fault, words) in [
        ("crashes", ["lost the python-can bridge", "70), last saying: access violation"]),
        ("unplugged", ["driver of nican:CAN0 failed: the device is gone", "plugged in"]),
        ("hangs", ["lost the python-can bridge", "the driver hangs"]),
    ] {
        let mut bench = Bench::new();
        assert_has(&bench.run(fault, "info --node 31 --bus nican:CAN0", 4), &words);
        assert!(!is_running(&bench.bridge_id()), "{fault}");
    }
}

#[test]
fn the_rate_is_sought_in_listen_only_mode() {
    let mut bench = Bench::new();
    for address in 1..=4 {
        let first = Duration::from_millis(250) * address.into();
        bench.bus.attach(Neighbour::iseg_ebs(125_000, address, first));
    }
    let text = bench.run("", "scan --bitrate auto --node 31 --bus vector:0", 0);
    assert_has(&text, &["--bitrate 125k", "MiHV"]);
    let [listening, asking] = &bench.openings()[..] else { panic!("{:?}", bench.openings()) };
    let modes = ["listen_only", "state", "driver_mode"];
    assert_eq!(json!(modes.map(|key| &listening[key])), json!([true, "BusState.PASSIVE", false]));
    assert!(modes.iter().all(|key| asking.get(key).is_none()));
    assert_eq!(asking.get("app_name"), Some(&json!(null)));
}

#[test]
fn buses_lists_the_channels_and_opens_none() {
    let mut bench = Bench::new();
    assert_has(&bench.run("", "buses", 0), &["kvaser:0", "Leaf Light v2", "vector:2"]);
    assert!(!bench.path("opened").exists());
}
