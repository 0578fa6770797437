//! The slcan adapter and the bridge, from outside.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use elmbflash_flasher::bus::{Adapter, Bus, Frame};
use elmbflash_simulator::{AdapterQuirk, Sender, SlcanServer, VirtualBus, bridge};

const READ_NAME: [u8; 8] = [0x40, 0x08, 0x10, 0, 0, 0, 0, 0];
const NAME: &[u8; 8] = b"\x43\x08\x10\0MiHV";
const PATIENCE: Duration = Duration::from_secs(20);

/// Serves one module while `client` runs, and returns how many frames the adapter sent.
fn serve_to(mut server: SlcanServer, client: impl FnOnce(&str) + Send) -> usize {
    let (address, began) = (server.address().to_owned(), Instant::now());
    let mut bus = VirtualBus::with_one_module(125_000);
    thread::scope(|scope| {
        let client = scope.spawn(|| client(&address));
        server.serve(&mut bus, |_| !client.is_finished()).unwrap();
    });
    assert!(bus.now() <= began.elapsed());
    bus.run_for(Duration::from_secs(1));
    bus.log().iter().filter(|logged| logged.sender == Sender::Host).count()
}

/// Checks that the adapter answers `said` with `expected`, where `?` is any byte.
fn converse(quirks: &[AdapterQuirk], said: &str, expected: &str) -> usize {
    serve_to(SlcanServer::on_loopback(0, quirks).unwrap(), |address| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(said.as_bytes()).unwrap();
        let mut heard = vec![0; expected.len()];
        stream.read_exact(&mut heard).unwrap();
        let matches = heard.iter().zip(expected.bytes()).all(|(&a, b)| a == b || b == b'?');
        assert!(matches, "{:?}", String::from_utf8_lossy(&heard));
    })
}

fn read_name_twice(address: &str) {
    let adapter: Adapter = format!("slcan:{address}").parse().unwrap();
    for _ in 0..2 {
        let mut bus = adapter.open(125_000).unwrap();
        bus.send(&Frame::new(0x61F, &READ_NAME)).unwrap();
        assert_eq!(bus.receive(PATIENCE).unwrap(), Some(Frame::new(0x59F, NAME)));
    }
}

#[test]
fn one_client_follows_another_over_tcp() {
    assert_eq!(serve_to(SlcanServer::on_loopback(0, &[]).unwrap(), read_name_twice), 2);
}

#[cfg(unix)]
#[test]
fn one_client_follows_another_on_a_pty() {
    assert_eq!(serve_to(SlcanServer::on_pty(&[]).unwrap(), read_name_twice), 2);
}

#[test]
fn answers_follow_the_quirks() {
    let (said, reply) = ("S4\rO\rt61F84008100000000000\r", "t59F8430810004D694856");
    converse(&[], said, &format!("\r\rz\r{reply}\r"));
    converse(&[AdapterQuirk::BareAcknowledgement], said, &format!("\r\r\r{reply}\r"));
    converse(&[AdapterQuirk::NoAcknowledgement], said, &format!("{reply}\r"));
    converse(&[AdapterQuirk::Timestamps], said, &format!("\r\rz\r{reply}????\r"));
    converse(&[AdapterQuirk::StaleBytes], "", "0000\rt59F");
}

#[test]
fn nothing_is_sent_when_closed_listening_or_at_another_bit_rate() {
    assert_eq!(converse(&[], "t1230\r", "\x07"), 0);
    assert_eq!(converse(&[], "L\rt1230\r", "\r\x07"), 0);
    assert_eq!(converse(&[], "S6\rO\rt1230\r", "\r\rz\r"), 0);
}

#[test]
fn a_burst_is_lost_as_the_quirks_say() {
    let burst = "O\rt1230\rt1230\rt1230\r";
    assert_eq!(converse(&[AdapterQuirk::DropsBeyond(2)], burst, "\rz\rz\rz\r"), 2);
    assert_eq!(converse(&[AdapterQuirk::RefusesBeyond(2)], burst, "\rz\rz\r\x07"), 2);
    let (then_close, answers) = (format!("{burst}C\r"), "\rz\rz\rz\r\r");
    assert_eq!(converse(&[], &then_close, answers), 3);
    assert_eq!(converse(&[AdapterQuirk::ClosesAtOnce], &then_close, answers), 0);
}

#[test]
fn a_canable_repeats_a_frame_for_an_empty_line_and_makes_one_of_x() {
    let version = "??????? github.com";
    assert_eq!(converse(&[AdapterQuirk::Canable], "O\rt00028100\r\rV\r", version), 2);
    assert_eq!(converse(&[AdapterQuirk::Canable], "X1\rO\rV\r", version), 1);
    assert_eq!(converse(&[AdapterQuirk::Canable], "M1\rO\rt1230\rV\r", version), 0);
}

#[test]
fn a_can232_passes_frames_on_only_with_auto_poll() {
    let request = "O\rt61F84008100000000000\r";
    converse(&[AdapterQuirk::Can232], &format!("X1\r{request}"), "\r\rz\rt59F8");
    converse(&[AdapterQuirk::Can232], &format!("{request}X1\r"), "\r\r\x07");
}

#[test]
fn an_arduino_is_open_at_once_refuses_what_it_sends_and_reads_one_line() {
    let requests = "t61F84008100000000000\r".repeat(2);
    assert_eq!(converse(&[AdapterQuirk::ArduinoMonitor], &requests, "\r\x07t59F8"), 1);
}

#[test]
fn a_bridge_carries_frames_both_ways() {
    let mut outside = VirtualBus::with_one_module(125_000);
    let mut inside = VirtualBus::new(125_000, 0);
    inside.attach(elmbflash_simulator::Neighbour::cead20(125_000, 1, Duration::ZERO));
    outside.send(&Frame::new(0x61F, &READ_NAME)).unwrap();
    let began = Instant::now();
    bridge(&mut inside, &mut outside, |bus| bus.frame_count() < 2 && began.elapsed() < PATIENCE)
        .unwrap();
    outside.flush().unwrap();

    assert!(inside.log().iter().any(|logged| logged.frame == Frame::new(0x59F, NAME)));
    assert!(outside.log().iter().any(|logged| logged.frame.id() == 0x704));
}
