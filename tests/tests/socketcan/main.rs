//! The real binary on Linux's own CAN stack. The module is `elmbflash simulate`, in the same guest.
#![cfg(target_os = "linux")]

mod guest;

use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::firmware::extended_demo;
use guest::Guest;

const LOAD_CAN: &str = "insmod can.ko && insmod can-raw.ko && insmod can-dev.ko";
const BUS_FAILURE: u8 = 4;

fn boot() -> Guest {
    let [first, second] = [1, 2].map(|seed| extended_demo(Chip::At90can64, 5000, seed));
    let small = Image::from_flash(&first.bytes()[..300]);
    Guest::boot(&[("first.bin", &first), ("second.bin", &second), ("small.bin", &small)])
}

fn start_module(guest: &mut Guest, interface: &str) {
    guest.run(&format!("elmbflash simulate --socketcan {interface} >{interface}.out 2>&1 & :"));
    guest.run(&format!("until [ -s {interface}.out ]; do sleep 0.1; done; cat {interface}.out"));
}

#[track_caller]
fn update(guest: &mut Guest, interface: &str, image: &str, protocol: &str) {
    let target = format!("{image} --bus {interface} --node 31");
    guest.expect(6, &format!("elmbflash verify {target}"));
    let result = guest.run(&format!("elmbflash flash {target} --protocol {protocol}"));
    assert!(result.contains("flashed") && result.contains("verified and running"));
    assert!(result.contains("writing ["), "the guest's console is a terminal, so a bar is due");
    guest.run(&format!("elmbflash verify {target}"));
}

/// The command that an error's help gives.
#[track_caller]
fn advice<'a>(output: &'a str, cause: &str) -> &'a str {
    assert!(output.contains(cause), "no {cause:?}");
    output.split('`').nth(1).expect("a command")
}

#[test]
fn a_module_is_updated_over_vcan_through_a_short_slow_queue_and_across_a_bus_off() {
    let mut guest = boot();
    // With `echo`, a frame reaches other sockets when it leaves the queue, as on a real wire.
    guest.run(&format!("{LOAD_CAN} && insmod vcan.ko echo=1 && insmod sch_tbf.ko"));
    guest.run("ip link add vcan0 type vcan");
    let output = guest.expect(BUS_FAILURE, "elmbflash scan --bus vcan0");
    guest.run(advice(&output, "vcan0 is down"));
    start_module(&mut guest, "vcan0");
    let found = guest.run("elmbflash scan --bus vcan0");
    assert!(found.contains("MiHV") && found.contains("scanning ["));
    update(&mut guest, "vcan0", "first.bin", "auto");
    update(&mut guest, "vcan0", "small.bin", "elmb");
    guest.run("elmbflash read --bus vcan0 --node 31 -o back.bin && cmp -n 300 back.bin small.bin");

    // The kernel counts 16 bytes a frame: room for 10 frames, and 500 of them a second.
    guest.run("tc qdisc add dev vcan0 root tbf rate 64kbit burst 32 limit 160");
    update(&mut guest, "vcan0", "second.bin", "stream");
    update(&mut guest, "vcan0", "first.bin", "block");
    assert!(guest.run("elmbflash scan --bus vcan0").contains("MiHV"));
    let queue = guest.run("tc -s qdisc show dev vcan0");
    assert!(queue.contains("dropped") && !queue.contains("dropped 0,"), "the queue never filled");

    // This does by hand what the kernel does at a bus-off with `restart-ms`: it drops the queue, and
    // reports the bus-off and then the restart.
    guest.run("tc qdisc change dev vcan0 root tbf rate 32kbit burst 32 limit 16000");
    let sent = "cat /sys/class/net/vcan0/statistics/tx_packets";
    let fault = format!(
        "until [ \"$(grep -c 6D0# trace)\" -gt 100 ]; do sleep 0.05; done 2>/dev/null; \
         tc qdisc del dev vcan0 root; cansend vcan0 20000040#0000000000000000; sleep 0.2; \
         {sent} >held; sleep 0.5; {sent} >>held; cansend vcan0 20000100#0000000000000000"
    );
    let target = "second.bin --bus vcan0 --node 31";
    guest.run(&format!("({fault}) & elmbflash flash {target} --protocol stream --trace trace"));
    guest.run(&format!("elmbflash verify {target}"));
    let counts = guest.run("cat held");
    let [before, after] = counts.split_whitespace().collect::<Vec<_>>()[..] else { panic!() };
    assert_eq!(before, after, "frames were sent during the bus-off");
}

#[test]
fn each_fault_of_an_interface_is_named_with_its_remedy() {
    let mut guest = boot();
    let info = "elmbflash info --bus can0 --node 31";
    let output = guest.expect(BUS_FAILURE, info);
    assert!(advice(&output, "no CAN").contains("ip link"));

    guest.run(&format!("{LOAD_CAN} && insmod sja1000.ko && insmod kvaser_pci.ko"));
    let output = guest.expect(BUS_FAILURE, "elmbflash scan --bus can7");
    assert!(guest.run(advice(&output, "no CAN interface can7")).contains("can0"));
    assert!(guest.expect(BUS_FAILURE, "elmbflash scan --bus lo").contains("no CAN interface lo"));

    let output = guest.expect(BUS_FAILURE, &format!("{info} --bitrate 250k"));
    guest.run(advice(&output, "can0 is down"));
    guest.run("ip link set can1 up type can bitrate 250000");
    start_module(&mut guest, "can1");
    let buses = guest.run("elmbflash buses");
    assert!(buses.lines().any(|line| line.starts_with("can1") && line.contains("up, 250000")));
    assert!(guest.run("elmbflash scan --bus can0 -n 31 --bitrate auto").contains("--bitrate 250k"));
    // QEMU's SJA1000 stores data bytes for a remote frame and never frees them, which garbles all
    // that follows. So another master tells the module's NMT state, and no guarding request is sent.
    guest.run("while cansend can1 000#801F; do sleep 0.1; done & master=$!");
    update(&mut guest, "can0", "first.bin", "auto");
    guest.run("kill $master");
    assert!(guest.run(&format!("{info} --bitrate 125k")).contains("can0 runs at 250000 bit/s"));

    // Frames that nobody acknowledges stay in the queue, as they do in one that never drains.
    guest.run("insmod sch_tbf.ko && tc qdisc add dev can0 root tbf rate 8bit burst 16 limit 160");
    guest.run("cansend can0 7FF#");
    for line in [info, "elmbflash scan --bus can0"] {
        let output = guest.expect(BUS_FAILURE, line);
        assert!(guest.run(advice(&output, "nobody acknowledges")).contains("bitrate 250000"));
    }

    // QEMU's controller cannot go bus-off, so the error frame that says so is sent by hand.
    guest.run("while cansend can1 20000040#0000000000000000; do sleep 0.5; done & :");
    let output = guest.expect(BUS_FAILURE, "elmbflash scan --bus can1 --listen --timeout 60");
    assert!(advice(&output, "can1 is bus-off").contains("restart"));
}

#[test]
fn an_ftdi_port_is_told_not_to_hold_replies_back() {
    let mut guest = boot();
    guest.run(
        "for name in usb-common usbcore uhci-hcd usbserial ftdi_sio; do insmod $name.ko; done",
    );
    guest.run("until [ -e /dev/ttyUSB0 ]; do sleep 0.1; done");
    let milliseconds = "cat /sys/bus/usb-serial/devices/ttyUSB0/latency_timer";
    guest.run("echo 16 >/sys/bus/usb-serial/devices/ttyUSB0/latency_timer");
    assert!(guest.run("elmbflash buses").contains("slcan:/dev/ttyUSB0"));
    assert_eq!(guest.run(milliseconds).trim(), "16");
    guest.run("elmbflash scan --bus slcan:/dev/ttyUSB0 --listen --timeout 0.1");
    assert_eq!(guest.run(milliseconds).trim(), "1");
}
