//! The commands that change nothing.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{Cause, Control, StoredCrc};
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{BootloaderKind, Quirk, ResetCause, Running};

use crate::rack::*;

fn every_node() -> Vec<NodeId> {
    NodeId::all().collect()
}

#[test]
fn a_scan_tells_applications_from_bootloaders_by_reading_alone() {
    let image = firmware(500, 1);
    let mut rack = Rack::new([
        module(1).image(&image).unwrap().serial(*b"M016").version("MH12"),
        module(2).flash(&[]),
        module(3).flash(&[]).bootloader(BootloaderKind::Nikhef),
        module(127),
        module(127).serial(*b"TWIN"),
    ]);
    rack.bus.run_for(Duration::from_secs(5));
    let modules = rack.flasher().scan(&every_node()).unwrap().modules;
    let found: Vec<_> = modules.iter().map(|it| (it.node.get(), it.control)).collect();
    let (application, bootloader) = (Control::Application, Control::Bootloader);
    assert_eq!(found, [(1, application), (2, bootloader), (3, bootloader), (127, application)]);

    let crc = image.seal(Chip::At90can64).unwrap().crc();
    assert!(modules[0].is_device("MiHV") && modules[0].version.as_deref() == Some("MH12"));
    assert_eq!(modules[0].serial, Some(u32::from_le_bytes(*b"M016")));
    assert_eq!(modules[0].stored_crc, StoredCrc::Value(crc));
    assert_eq!(modules[1].chip, Some(Chip::At90can64));
    assert!(modules[3].shared_node_id && !modules[0].shared_node_id);
    let is_read = |frame: Frame| frame.id() >> 8 == 6 && frame.data()[0] == 0x40;
    let guards_silent = |frame: Frame| frame.is_remote() && (0x704..0x77F).contains(&frame.id());
    assert!(rack.sent().all(|frame| is_read(frame) || guards_silent(frame)));
}

#[test]
fn a_scan_takes_under_two_seconds_of_bus_time_however_full_the_bus() {
    for count in [1, 64, 127] {
        let mut rack = Rack::new((1..=count).map(module));
        assert_eq!(rack.flasher().scan(&every_node()).unwrap().modules.len(), count.into());
        assert!(rack.bus.now() < Duration::from_secs(2), "{count}: {:?}", rack.bus.now());
    }
}

#[test]
fn info_gives_the_reset_cause_and_does_not_hold_the_window() {
    let mut rack = Rack::new([module(1)]);
    rack.module_mut(0).reset(ResetCause::Watchdog);
    let info = rack.flasher().info(node(1)).unwrap();
    assert_eq!(info.module.emergencies[0].reset_cause().as_deref(), Some("watchdog"));
    assert!(info.status.unwrap().condition.startable);
    rack.bus.run_for(Duration::from_secs(4));
    assert_eq!(rack.module(0).running(), Running::Application);
    assert_eq!(rack.flasher().info(node(2)).unwrap_err().cause, Cause::NoAnswer);
}

#[test]
fn verify_tells_the_image_from_another_a_damaged_and_an_unsealed_one() {
    let image = firmware(50_000, 1);
    let holder = |id| module(id).image(&image).unwrap();
    let mut rack = Rack::new([
        holder(1).clock_hz(1_000_000),
        module(2),
        holder(3),
        module(4).flash(image.bytes()),
        holder(5).quirk(Quirk::NoFlashCheck),
    ]);
    rack.module_mut(2).flash_mut()[500] ^= 1;
    let mut verify = |id| rack.flasher().verify(node(id), &image).map_err(|error| error.cause);
    assert!(verify(1).unwrap().flash_checked);
    assert!(matches!(verify(2), Err(Cause::OtherImage { .. })));
    assert_eq!(verify(3), Err(Cause::Mismatch(None)));
    assert_eq!([verify(4), verify(5)], [Err(Cause::NoCrc), Err(Cause::NoCrc)]);
    (0..5).for_each(|index| rack.assert_never_stopped(index));
}
