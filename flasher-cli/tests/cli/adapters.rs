//! slcan adapters as they really behave.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};

use elmbflash_simulator::AdapterQuirk::{self, *};
use elmbflash_simulator::SlcanServer;

use crate::rack::{Rack, module};
use crate::user::User;

pub fn updates_through(quirks: &[AdapterQuirk]) {
    let user = User::new();
    let mut rack = Rack::with_adapter(quirks, [module(31)]);
    for (protocol, size) in [("stream", 2000), ("block", 1500)] {
        let code = user.make_image("app.hex", size);
        rack.run(&user, &format!("flash app.hex --node 31 --protocol {protocol}")).exits(0);
        rack.assert_runs(0, &code);
    }
}

#[test]
fn one_that_acknowledges_with_z() {
    updates_through(&[]);
}

#[test]
fn one_with_bare_acknowledgements_timestamps_and_stale_bytes() {
    updates_through(&[BareAcknowledgement, Timestamps, StaleBytes]);
}

#[test]
fn a_silent_one_with_three_mailboxes_that_closes_at_once() {
    updates_through(&[NoAcknowledgement, DropsBeyond(3), ClosesAtOnce]);
}

#[test]
fn one_that_acknowledges_a_third_frame_and_drops_it() {
    updates_through(&[DropsBeyond(2)]);
}

#[test]
fn one_that_refuses_what_it_has_no_room_for() {
    updates_through(&[RefusesBeyond(1)]);
}

#[test]
fn one_that_only_ever_answers_to_refuse() {
    updates_through(&[NoAcknowledgement, RefusesBeyond(1)]);
}

#[test]
fn there_is_a_warning_at_800k() {
    let user = User::new();
    let mut rack = Rack::new([]);
    rack.run(&user, "scan --listen --timeout 0.1 --bitrate 800k").exits(0).says("750 kbit/s");
    let ran = rack.run(&user, "scan --listen --timeout 0.1 --bitrate 500k").exits(0);
    assert!(!ran.stderr.contains("750 kbit/s"), "{ran:?}");
}

#[test]
fn a_port_that_never_answers_is_at_fault_and_not_the_cable() {
    thread::scope(|scope| {
        // A listener leaves no request unanswered, so it only warns.
        for (command, code) in
            [("scan -n 1", 4), ("info -n 1", 4), ("scan --listen --timeout 0.1", 0)]
        {
            scope.spawn(move || {
                let (bus, adapter) = scripted(|_| Some(""));
                let ran = User::new().run(&format!("{command} {bus}"));
                let ran = ran.exits(code).says("has never answered").says("elmbflash buses");
                assert!(!(ran.stdout + &ran.stderr).contains("cable"));
                assert!(!adapter.join().unwrap().contains(&String::new()));
            });
        }
    });
}

#[test]
fn one_on_tcp_at_a_megabit() {
    let user = User::new();
    let code = user.make_image("app.hex", 5000);
    let server = SlcanServer::on_loopback(0, &[]).unwrap();
    let mut rack = Rack::behind(server, 1_000_000, [module(31).clock_hz(16_000_000)]);
    rack.run(&user, "flash app.hex --node 31 --bitrate 1M").exits(0);
    rack.assert_runs(0, &code);
}

#[test]
fn one_that_refuses_everything_is_a_bus_failure() {
    let mut rack = Rack::with_adapter(&[RefusesBeyond(0)], [module(31)]);
    rack.run(&User::new(), "info --node 31").exits(4).says("keeps refusing").says("terminators");
    rack.run(&User::new(), "scan --node 1-9").exits(4).says("keeps refusing");
}

#[test]
fn one_that_is_missing_or_lacks_the_bit_rate_is_a_bus_failure() {
    let user = User::new();
    user.run("scan --bus slcan:./no-such-port").exits(4).says("cannot open").says("plugged in");
    Rack::new([]).run(&user, "scan --bitrate 200k").exits(4).says("no setting for 200000");
}

#[cfg(unix)]
#[test]
fn a_port_in_use_is_left_to_its_user() {
    let user = User::new();
    let mut rack = Rack::new([module(31)]);
    let first = rack.start(&user, "flash app.hex --node 31");
    rack.serve_until(|bus| bus.host_frame_count() > 0);
    let second = rack.start(&user, "scan").wait_with_output().unwrap();
    crate::user::Ran::from(second).exits(4).says("cannot open");
    rack.finish(first);
}

/// An adapter that answers each line as `answer` says, and hangs up on `None`. Joining it gives the
/// lines that it got.
fn scripted(answer: fn(&str) -> Option<&'static str>) -> (String, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let bus = format!("--bus slcan:socket://{}", listener.local_addr().unwrap());
    let adapter = thread::spawn(move || {
        let (stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(&stream).split(b'\r').map_while(Result::ok);
        let reply = |line: String| {
            let _ = (&stream).write_all(answer(&line)?.as_bytes());
            Some(line)
        };
        lines.map(|line| String::from_utf8(line).unwrap()).map_while(reply).collect()
    });
    (bus, adapter)
}

#[test]
fn listening_opens_and_closes_the_channel_and_sends_no_frame() {
    let (bus, adapter) = scripted(|_| Some("\r"));
    User::new().run(&format!("scan --listen --timeout 0.1 --bitrate 250k {bus}")).exits(0);
    // On a busy machine an answer may come late, and the set-up begin again.
    let lines = adapter.join().unwrap();
    assert!(lines.iter().all(|line| ["C", "V", "S5", "X1", "M0", "O"].contains(&&**line)));
    assert!(lines.contains(&"S5".into()) && lines.ends_with(&["O".into(), "C".into()]));
}

#[test]
fn unplugging_is_a_bus_failure() {
    let (bus, adapter) = scripted(|line| (!line.starts_with('t')).then_some("\r"));
    User::new().run(&format!("flash app.hex --node 31 {bus}")).exits(4).says("lost the adapter");
    adapter.join().unwrap();
}

#[test]
fn a_channel_that_will_not_open_is_a_bus_failure() {
    let (bus, adapter) = scripted(|_| Some("\x07"));
    User::new().run(&format!("scan {bus}")).exits(4).says("refuses");
    adapter.join().unwrap();
}
