//! The real `elmbflash` process, through slcan on a pseudo-terminal, in real time.

use std::process::Output;

use elmbflash_flasher::Protocol;
use elmbflash_images::Image;
use elmbflash_protocol::{ByteAddress, Chip, NodeId};
use elmbflash_simulator::VirtualBus;
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset};
use elmbflash_tests::{CHIPS, Rig, Setup, elmbflash, firmware};

use crate::host::*;

#[track_caller]
pub fn assert_succeeded(output: &Output) {
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{}\n{stdout}{stderr}", output.status);
}

/// A test in real time mostly waits.
pub fn on_both_chips_at_once(test: impl Fn(Chip) + Sync) {
    let test = &test;
    std::thread::scope(|scope| {
        for chip in CHIPS {
            scope.spawn(move || test(chip));
        }
    });
}

#[track_caller]
fn assert_process_updates(mut rig: Rig, setup: &Setup, image: &Image, protocol: Protocol) {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("image.hex");
    std::fs::write(&file, image.to_hex()).unwrap();
    let mut command = elmbflash();
    command.arg("flash").arg(file).args(["--protocol", &protocol.to_string()]);
    command.args(["--node", &setup.node.to_string(), "--bitrate", &setup.bitrate.to_string()]);
    assert_succeeded(&rig.serve(|terminal| {
        command.args(["--bus", &format!("slcan:{terminal}")]);
        command
    }));
    rig.assert_holds(&firmware::sealed_section(setup.chip, image));
    assert!(rig.chip().is_in_application());
}

#[track_caller]
fn assert_replaces_demo(setup: Setup, image: Image, protocol: Protocol) {
    let setup = with_demo(setup);
    assert_process_updates(in_application(&setup), &setup, &suited(&setup, image), protocol);
}

/// The slowest clock for the fastest bus: the emulator has to keep up with the wall clock.
fn fastest(chip: Chip) -> Setup {
    Setup::new(chip).at(8_000_000, 1_000_000)
}

fn full(chip: Chip) -> Image {
    firmware::padded_demo(chip, chip.code_capacity(), 1)
}

#[test]
fn every_protocol_updates_both_chips() {
    on_both_chips_at_once(|chip| {
        for protocol in PROTOCOLS {
            assert_replaces_demo(Setup::new(chip), firmware::extended_demo(chip, 99, 1), protocol);
        }
    });
}

#[test]
fn block_and_stream_fill_the_section() {
    on_both_chips_at_once(|chip| {
        for protocol in [Protocol::Block, Protocol::Stream] {
            assert_replaces_demo(fastest(chip), full(chip), protocol);
        }
    });
}

/// The protocol takes two frames for each byte that is not FFh, so this image is mostly gaps.
#[test]
fn elmb_crosses_64_kib_and_reaches_the_end_of_the_section() {
    on_both_chips_at_once(|chip| {
        let mut bytes = full(chip).bytes().to_vec();
        let (code, end) = (firmware::demo(chip).bytes().len(), bytes.len());
        for gap in [code..0xFF00.min(end - 300), 0x1_0100..end - 300] {
            bytes.get_mut(gap).unwrap_or_default().fill(0xFF);
        }
        assert_replaces_demo(fastest(chip), Image::from_flash(&bytes), Protocol::Elmb);
    });
}

#[test]
#[ignore = "takes minutes of real time"]
fn elmb_fills_the_section() {
    on_both_chips_at_once(|chip| {
        assert_replaces_demo(fastest(chip), full(chip), Protocol::Elmb);
    });
}

#[test]
fn a_signed_image_goes_into_both_secure_bootloaders() {
    on_both_chips_at_once(|chip| {
        let new = firmware::extended_demo(chip, 2000, 1);
        assert_replaces_demo(secure(chip), new, Protocol::Stream);
    });
}

#[test]
fn the_first_releases_bootloaders_are_still_updated() {
    on_both_chips_at_once(|chip| {
        let released = |setup: Setup| Setup { first_release: true, ..setup.at(8_000_000, 500_000) };
        let new = || firmware::extended_demo(chip, 99, 1);
        for protocol in PROTOCOLS {
            assert_replaces_demo(released(Setup::new(chip)), new(), protocol);
        }
        assert_replaces_demo(released(secure(chip)), new(), Protocol::Stream);
    });
}

#[test]
fn a_delta_goes_to_two_modules_at_once() {
    let chip = Chip::At90can128;
    let old = firmware::extended_demo(chip, 9000, 1);
    let new = grown(&old, chip);
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("old.hex"), old.to_hex()).unwrap();
    std::fs::write(directory.path().join("new.hex"), new.to_hex()).unwrap();

    let setup = Setup::new(chip).holding(&old);
    let mut rig = in_application(&setup);
    let second = rig.bus.attach(Setup { node: NodeId::new(6).unwrap(), ..setup }.module());
    let mut command = elmbflash();
    command.current_dir(&directory).args("flash new.hex --from old.hex --node 5-6".split(' '));
    assert_succeeded(&rig.serve(|terminal| {
        command.args(["--bus", &format!("slcan:{terminal}")]);
        command
    }));
    let expected = firmware::sealed_section(chip, &new);
    rig.assert_holds(&expected);
    assert!(rig.bus.device(second).application_section() == expected);
    assert!(stream_frames(&rig) < 9000 / 7 / 2);
}

#[test]
fn the_file_that_the_bootloader_command_writes_takes_a_first_application() {
    let setup = Setup::new(Chip::At90can128).at(8_000_000, 250_000);
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("boot.hex");
    let arguments = "bootloader --chip at90can128 --clock 8MHz --bitrate 250k -o";
    assert_succeeded(&elmbflash().args(arguments.split(' ')).arg(&file).output().unwrap());

    let mut chip = EmulatedChip::new(setup.chip, setup.clock_hz, Fuses::default(), 1);
    chip.program_flash(ByteAddress(0), Image::read(file).unwrap().bytes());
    chip.reset(Reset::PowerOn);
    let setup = Setup { node: NodeId::DEFAULT, ..setup };
    let rig = Rig::new(VirtualBus::new(setup.bitrate, 1), chip, setup.node);
    assert_process_updates(rig, &setup, &firmware::demo(setup.chip), Protocol::Stream);
}
