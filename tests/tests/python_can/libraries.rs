//! python-can's real driver classes, over stand-ins for the vendors' libraries.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use elmbflash_simulator::Neighbour;

use crate::bench::{Bench, assert_has};

/// The bits of IXXAT's controller status.
const OVERRUN: u8 = 2;
const ERROR_WARNING: u8 = 4;
const BUS_OFF: u8 = 8;

#[track_caller]
fn run(bench: &mut Bench, library: &str, fault: &str, line: &str, code: i32) -> String {
    bench.finish(bench.over_library(library, fault, line).spawn().unwrap(), code)
}

fn calls(bench: &Bench) -> String {
    fs::read_to_string(bench.path("calls")).unwrap()
}

#[test]
fn an_ixxat_goes_on_after_an_overrun_or_an_error_warning_but_not_when_bus_off() {
    let listen = "scan --listen --timeout 1.5 --bus ixxat:0";
    for (status, code) in [(OVERRUN, 0), (ERROR_WARNING, 0), (OVERRUN | ERROR_WARNING | BUS_OFF, 4)]
    {
        let text = run(&mut Bench::new(), "vcinpl", &status.to_string(), listen, code);
        assert_eq!(text.contains("the controller is bus-off"), code != 0, "{text}");
    }
    let mut bench = Bench::new();
    run(&mut bench, "vcinpl", &OVERRUN.to_string(), "flash app.hex -n 31 --bus ixxat:0@HW200", 0);
    bench.assert_updated();
    assert_eq!(calls(&bench), "opened HW200 with a FIFO of 4096\n");
}

#[test]
fn an_ixxat_is_said_to_have_no_listen_only_mode() {
    let line = "scan --listen --timeout 0.01 --bitrate auto --bus ixxat:0";
    let mut bench = Bench::new();
    let mut scan = bench.over_library("vcinpl", "", line).spawn().unwrap();
    bench.await_file("calls");
    scan.kill().unwrap();
    let said = String::from_utf8(scan.wait_with_output().unwrap().stderr).unwrap();
    assert_has(&said, &["no listen-only mode", "two bus-offs"]);
}

#[test]
fn each_of_several_devices_has_a_name_of_its_own() {
    let mut bench = Bench::new();
    assert_has(&run(&mut bench, "vcinpl", "", "buses", 0), &["ixxat:0@HW100", "ixxat:0@HW200"]);
    assert_has(&run(&mut bench, "usbcan", "", "buses", 0), &["systec:1@3", "systec:0@4"]);
    assert_has(&run(&mut bench, "usbcan", "", "info -n 31 --bus systec:0@4", 0), &["MiHV"]);
    assert_has(&calls(&bench), &["opened device 4"]);
    assert_has(&run(&mut bench, "usbcan", "", "scan --bus systec:0@9", 4), &["no such device"]);
    assert_has(&run(&mut bench, "vcinpl", "", "scan --bus ixxat:0@HW9", 4), &["HW9 not connected"]);
}

#[test]
fn both_channels_of_a_systec_device_work_in_one_rollout() {
    let is_done = AtomicBool::new(false);
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut second = Bench::with_serial("B002");
            tell.send(second.port().to_owned()).unwrap();
            second.serve_until(|_| is_done.load(Ordering::Relaxed));
            second.assert_updated();
        });
        let mut first = Bench::with_serial("B001");
        let line = "rollout app.hex --device MiHV --record record --yes --soak 0 -b systec:0@4 -b systec:1@4";
        let mut command = first.over_library("usbcan", "", line);
        command.env("PORT", format!("{} {}", first.port(), told.recv().unwrap()));
        first.finish(command.spawn().unwrap(), 0);
        is_done.store(true, Ordering::Relaxed);
        first.assert_updated();
        let calls = calls(&first);
        assert_eq!(
            calls.matches("opened device 4").count(),
            calls.matches("with 0 channels").count()
        );
        assert!(calls.ends_with("closed the device with 0 channels open\n"), "{calls}");
    });
}

#[test]
fn peaks_status_messages_do_not_prove_a_bit_rate() {
    let mut bench = Bench::new();
    for address in 1..=4 {
        let first = Duration::from_millis(250) * address.into();
        bench.bus.attach(Neighbour::iseg_ebs(125_000, address, first));
    }
    let line = "scan --bitrate auto --node 31 --bus pcan:PCAN_USBBUS1";
    let text = run(&mut bench, "pcanbasic", "", line, 0);
    assert_has(&text, &["--bitrate 250k", "MiHV"]);
    assert!(!text.contains("warning"), "{text}");
}

#[test]
fn kvasers_known_fault_is_named_with_the_version_that_works() {
    let text = run(&mut Bench::new(), "canlib", "", "scan --bus kvaser:0", 4);
    assert_has(&text, &["canIoCtl failed - Error in parameter", "4.6.1", "python-can==4.5.0"]);
    assert!(!text.contains("plugged"), "{text}");
}

#[test]
fn socketcand_is_sent_no_remote_frame() {
    let mut bench = Bench::new();
    let line = "scan --node 30-31 --bus python-can:socketcand:can0 --trace log";
    assert_has(&run(&mut bench, "daemon", "", line, 0), &["MiHV"]);
    assert_has(&fs::read_to_string(bench.path("log")).unwrap(), &["71E#R"]);
    assert!(!calls(&bench).contains("malformed"), "{}", calls(&bench));
}
