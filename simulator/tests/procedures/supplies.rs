//! A miniHV that has a voltage on.

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Cause, ModuleState, Options, Warning};

use crate::rack::*;
use crate::talker::Talker;

/// A miniHV after its manual, with the values of 2000h:1, 3 and 5.
fn dry_run(version: [&'static [u8; 4]; 2], values: [Option<u16>; 3]) -> Vec<Warning> {
    let mut rack = Rack::new([]);
    rack.bus.attach(Talker::answering(move |frame| {
        let (Some(0x601), &[0x40, low, high, sub, ..]) = (frame.data_id(), frame.data()) else {
            return Vec::new();
        };
        let value = match (u16::from_le_bytes([low, high]), sub) {
            (0x1008, 0) => Some((0x43, *b"MiHV")),
            (0x100A, 0 | 1) => Some((0x43, *version[usize::from(sub)])),
            (0x2000, 1 | 3 | 5) => {
                values[usize::from(sub / 2)].map(|it| (0x4B, u32::from(it).to_le_bytes()))
            }
            _ => None,
        };
        let (command, [a, b, c, d]) = value.unwrap_or((0x80, [0, 0, 2, 6]));
        vec![Frame::new(0x581, &[command, low, high, sub, a, b, c, d])]
    }));
    let mut options = Options::default();
    options.dry_run = true;
    rack.flash_all(&[1], &firmware(300, 1), &options).remove(0).warnings
}

#[test]
fn it_is_live_if_set_above_0_or_showing_more_than_50_volts_in_its_firmwares_unit() {
    let (new, old, older) = ([b"MH23", b"0001"], [b"MH23", b"0000"], [b"MH22", b"0004"]);
    for (version, values, is_live) in [
        (new, [0, 500, 500], false),
        (new, [1, 0, 0], true),
        (new, [0, 501, 0], true),
        (new, [0, 0, 501], true),
        (old, [0, 50, 0], false),
        (old, [0, 51, 0], true),
        (older, [0, 300, 0], true),
    ] {
        let warnings = dry_run(version, values.map(Some));
        assert_eq!(matches!(warnings[..], [Warning::Live(_)]), is_live, "{values:?}: {warnings:?}");
        assert!(is_live || warnings.is_empty());
    }
    assert_eq!(dry_run(new, [Some(0), None, Some(0)]), [Warning::VoltageUnread]);
}

#[test]
fn it_is_a_warning_unless_idle_is_required_and_its_voltage_is_never_written() {
    let image = firmware(300, 1);
    let mut rack = Rack::new([module(1)]);
    rack.module_mut(0).set_voltage(900);
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    let flashed = flasher.flash(&[node(1)], &image, &Options::default()).unwrap().remove(0);
    for error in [
        flashed.result.unwrap_err(),
        flasher.read_eeprom(node(1)).unwrap_err(),
        flasher.probe(node(1), false).1.unwrap_err(),
    ] {
        assert!(
            matches!(error.cause, Cause::Live(_)) && error.to_string().contains("900 V"),
            "{error}"
        );
        assert_eq!(error.state, Some(ModuleState::Untouched));
    }
    drop(flasher);
    assert!(rack.sent().all(|frame| frame.data()[0] == 0x40));
    assert_eq!(rack.module(0).voltage(), 900);

    let (backup, warnings) = rack.warned(|flasher| flasher.read_eeprom(node(1)));
    assert!(backup.is_ok() && matches!(warnings[..], [Warning::Paused(_), Warning::Live(_)]));
}
