//! The slcan firmwares that people own, each as its source or its manual describes it.

use std::time::Duration;

use elmbflash_simulator::AdapterQuirk::*;

use crate::adapters::updates_through;
use crate::rack::{Rack, module};
use crate::user::User;

#[test]
fn a_canable_whether_or_not_it_tells_its_name() {
    updates_through(&[Canable]);
    updates_through(&[Canable, Anonymous]);
}

#[test]
fn a_can232_as_delivered() {
    updates_through(&[Can232]);
}

#[test]
fn a_uccb_whether_or_not_it_tells_its_name() {
    updates_through(&[Uccb]);
    updates_through(&[Uccb, Anonymous]);
}

#[test]
fn an_arduino_whether_or_not_it_tells_its_name() {
    updates_through(&[ArduinoMonitor]);
    updates_through(&[ArduinoMonitor, Anonymous]);
}

#[test]
fn a_frame_that_an_arduino_refuses_and_sends_is_not_sent_again() {
    let user = User::new();
    let mut rack = Rack::with_adapter(&[ArduinoMonitor], [module(31)]);
    rack.run(&user, "info --node 31 --trace trace").exits(0);
    let requests = user.text("trace").matches(" 61F#").count();
    assert!((1..=requests as u64).contains(&rack.bus.host_frame_count()));
}

#[test]
fn a_scan_finds_its_way_through_an_arduino_that_refuses_every_request() {
    let mut rack = Rack::with_adapter(&[ArduinoMonitor, Anonymous], [module(31)]);
    let found = rack.run(&User::new(), "scan --node 1-40 --json").exits(0).json();
    assert_eq!(found["modules"][0]["node"], 31);
}

#[test]
fn one_that_wakes_late_at_another_rate_sends_nothing_at_that_rate() {
    for quirk in [ArduinoMonitor, BareAcknowledgement] {
        let quirks = [quirk, WakesAfter(Duration::from_millis(1500))];
        let mut rack = Rack::at(250_000, &quirks, [module(31)]);
        rack.run(&User::new(), "info --node 31 --bitrate 250k").exits(0).prints("MiHV");
        assert_eq!(rack.server.disturbances(), 0);
    }
}

#[cfg(unix)]
#[test]
fn one_that_wakes_after_the_wait_is_set_up_when_it_speaks() {
    let user = User::new();
    let quirks = [ArduinoMonitor, WakesAfter(Duration::from_secs(4))];
    let mut rack = Rack::at(250_000, &quirks, [module(31)]);
    rack.bus.attach(elmbflash_simulator::Neighbour::iseg_ebs(250_000, 3, Duration::ZERO));
    let child = rack.start(&user, "scan --listen --timeout 5min --bitrate 250k --trace trace");
    rack.serve_until(|_| std::fs::metadata(user.path("trace")).is_ok_and(|trace| trace.len() > 0));
    crate::interruptions::signal(&child, "INT");
    rack.finish(child).exits(130);
}

#[cfg(unix)]
#[test]
fn a_canable_does_not_send_the_last_users_frame_again() {
    use std::io::Write;

    let mut rack = Rack::with_adapter(&[Canable], [module(31)]);
    let mut port = serialport::new(rack.server.address(), 115_200).exclusive(false).open().unwrap();
    port.write_all(b"S4\rO\rt00028100\r").unwrap();
    rack.serve_until(|bus| bus.host_frame_count() == 1);
    drop(port);
    rack.run(&User::new(), "scan --listen --timeout 0.2").exits(0);
    assert_eq!(rack.bus.host_frame_count(), 1);
}
