//! What a command reports is so, and what it finds in a module is not lost.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Action, Cause, Control, ModuleState, Options, Protocol, Stage, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::{ByteAddress, Chip, NodeId};
use elmbflash_simulator::{BootloaderKind, Faults, Neighbour, Quirk, ResetCause, Running};

use crate::rack::*;
use crate::talker::Talker;

const TABLE: usize = 0x8000;

fn with_table(image: &Image, bootloader: BootloaderKind) -> Rack {
    let mut rack = Rack::new([module(1).bootloader(bootloader).image(image).unwrap()]);
    rack.module_mut(0).flash_mut()[TABLE..][..7].copy_from_slice(b"a table");
    rack
}

#[test]
fn an_application_that_keeps_resetting_fails_and_is_held() {
    let (image, good) = (firmware(700, 1), firmware(700, 2));
    for quirk in [Quirk::ResetsAtOnce, Quirk::ResetsLater] {
        for first in [module(1), original(1), original(1).quirk(Quirk::IgnoresUnknownObjects)] {
            let mut rack = Rack::new([first.quirk_of(&image, quirk)]);
            let error = rack.flash(&image, &Options::default()).unwrap_err();
            assert_eq!(error.cause, Cause::KeepsResetting(Some("watchdog".into())), "{quirk:?}");
            assert_eq!(error.state, Some(ModuleState::Written));
            let starts = rack.module(0).starts().len();
            rack.bus.run_for(Duration::from_secs(10));
            assert_eq!(rack.module(0).starts().len(), starts);
            let error = rack.flasher().start(node(1));
            assert!(!matches!(error, Ok(elmbflash_flasher::Started::Running)), "{error:?}");
            rack.flash(&good, &Options::default()).unwrap();
            rack.assert_runs(0, &good);
        }
    }
}

#[test]
fn a_silent_application_alone_on_the_bus_is_only_a_warning() {
    let image = firmware(700, 1);
    let mut rack = Rack::new([module(1).quirk_of(&image, Quirk::Silent)]);
    let outcome = rack.flash_all(&[1], &image, &Options::default()).remove(0);
    assert!(!outcome.result.unwrap().confirmed);
    assert_eq!(outcome.warnings, [Warning::SilentApplication]);
}

#[test]
fn an_adapter_that_only_sends_stops_nothing() {
    for age in [None, Some(100), Some(3900)] {
        let mut rack = Rack::new([module(1)]);
        if let Some(milliseconds) = age {
            rack.module_mut(0).reset(ResetCause::PowerOn);
            rack.bus.run_for(Duration::from_millis(milliseconds));
        }
        rack.bus.set_faults(Faults { loss_to_host: 1.0, ..Faults::default() });
        let error = rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
        assert_eq!((error.cause, error.state), (Cause::NoAnswer, Some(ModuleState::Untouched)));
        assert_eq!(rack.module(0).running(), Running::Application);
        assert_eq!(rack.module(0).starts().len(), usize::from(age.is_some()));
    }
}

#[test]
fn a_backup_leaves_a_window_to_end_in_a_start_and_a_waiting_module_waiting() {
    for first in [module(1), original(1)] {
        for milliseconds in [0, 500, 2000, 2700, 3900] {
            let mut rack = Rack::new([first.clone()]);
            rack.module_mut(0).reset(ResetCause::PowerOn);
            rack.bus.run_for(Duration::from_millis(milliseconds));
            let backup = rack.flasher().read_eeprom(node(1)).unwrap();
            assert!(backup.bytes == rack.module(0).eeprom());
            assert_eq!(rack.module(0).running(), Running::Application, "{milliseconds}");
        }
        let mut rack = Rack::new([first]);
        rack.send(0x601, &[0x2F, 0x00, 0x5E, 0, 1, 0, 0, 0]);
        rack.flasher().read_eeprom(node(1)).unwrap();
        rack.bus.run_for(Duration::from_secs(6));
        assert_eq!(rack.module(0).running(), Running::Bootloader);
    }
}

#[test]
fn twins_without_serial_numbers_are_told_apart_by_their_bootloaders() {
    for kind in [module(1), original(1)] {
        let first = kind.quirk(Quirk::NoSerialNumber);
        // The second pair has lost its serial numbers, and differs in its calibration alone.
        for serial in [*b"TWIN", *b"S001"] {
            let mut rack = Rack::new([first.clone(), first.clone().serial(serial).seed(99)]);
            let error = rack.flasher().read_eeprom(node(1)).unwrap_err();
            assert_eq!(
                (error.cause, error.state),
                (Cause::SharedNodeId, Some(ModuleState::Restarted))
            );
            rack.bus.run_for(Duration::from_millis(100));
            (0..2).for_each(|index| rack.assert_restarted_unchanged(index));
        }
    }
}

#[test]
fn data_beyond_the_crc_is_in_the_backup_and_goes_back_with_it() {
    let image = firmware(700, 1);
    for bootloader in [BootloaderKind::Open, BootloaderKind::Nikhef] {
        let mut rack = with_table(&image, bootloader);
        let backup = rack.flasher().read_flash(node(1)).unwrap();
        assert!(backup.bytes.ends_with(b"a table") && backup.bytes.len() == TABLE + 7);
        for (name, file) in [("a.hex", backup.to_hex().into_bytes()), ("a.bin", backup.to_binary())]
        {
            let mut other = Rack::new([module(1)]);
            other.flash(&Image::parse(name, &file).unwrap(), &Options::default()).unwrap();
            assert!(other.module(0).application_section() == rack.module(0).application_section());
        }
    }
}

#[test]
fn verify_compares_data_beyond_the_crc_or_says_that_it_did_not() {
    let image = firmware(700, 1);
    let mut rack = with_table(&image, BootloaderKind::Open);
    let whole = rack.flasher().read_flash(node(1)).unwrap().application().unwrap();
    rack.module_mut(0).flash_mut()[TABLE] = b'A';
    let (verified, warnings) = rack.warned(|flasher| flasher.verify(node(1), &whole));
    assert!(!verified.unwrap().beyond_crc_compared);
    assert_eq!(warnings, [Warning::BeyondCrcNotCompared]);

    rack.send(0x601, &[0x2F, 0x00, 0x5E, 0, 1, 0, 0, 0]);
    let error = rack.flasher().verify(node(1), &whole).unwrap_err();
    assert_eq!(error.cause, Cause::Mismatch(Some(ByteAddress(TABLE as u32))));
    rack.module_mut(0).flash_mut()[TABLE] = b'a';
    assert!(rack.flasher().verify(node(1), &whole).unwrap().beyond_crc_compared);
}

#[test]
fn flashing_the_same_code_says_what_it_erases() {
    let image = firmware(700, 1);
    for protocol in PROTOCOLS {
        let mut rack = with_table(&image, BootloaderKind::Open);
        let outcome = rack.flash_all(&[1], &image, &by(protocol)).remove(0);
        assert_eq!(outcome.result.unwrap().action, Action::Flashed);
        assert_eq!(
            outcome.warnings,
            [Warning::ErasedBeyondCrc(ByteAddress(0x8000)..ByteAddress(0x8100))]
        );
        rack.assert_runs(0, &image);
    }
}

#[test]
fn half_an_image_is_copied_with_a_warning_and_no_stray_end_starts_it() {
    let image = firmware(3000, 1);
    for first in [module(1), original(1)] {
        for image in [image.clone(), image.clone().without_crc()] {
            let mut rack = Rack::new([first.clone()]);
            rack.cancel_flash(&image, &by(Protocol::Elmb), (Stage::Writing, 60));
            rack.send(0x601, &[0x23, 0x50, 0x5F, 1, 0xBB, 0, 0, 0]);
            let (backup, warnings) = rack.warned(|flasher| flasher.read_flash(node(1)));
            assert_eq!(warnings, [Warning::CorruptApplication]);
            assert!(backup.unwrap().application().is_none());
            rack.module_mut(0).reset(ResetCause::PowerOn);
            rack.bus.run_for(Duration::from_secs(6));
            assert_eq!(rack.module(0).starts(), []);
        }
    }
}

#[test]
fn a_dry_run_lists_what_it_could_not_check() {
    let mut options = Options::default();
    options.dry_run = true;
    let mut rack = Rack::new([module(1), module(2).quirk(Quirk::TellsChip), module(3).flash(&[])]);
    let outcomes = rack.flash_all(&[1, 2, 3], &firmware(60, 1), &options);
    let unchecked: Vec<_> = outcomes.into_iter().map(|it| it.result.unwrap().unchecked).collect();
    assert_eq!(unchecked.iter().map(Vec::len).collect::<Vec<_>>(), [2, 1, 0]);
    assert!(unchecked[0][0].contains("fits the chip"));
}

#[test]
fn listening_lists_the_nodes_that_send_pdos_and_sdo_replies() {
    let mut rack = Rack::new([module(1)]);
    let frames = [(0x185, 2), (0x486, 8), (0x587, 8), (0x208, 2), (0x609, 8)];
    rack.bus.attach(Talker::new(frames.map(|(id, length)| Frame::new(id, &[0x60; 8][..length]))));
    rack.bus.attach(Neighbour::iseg_ebs(BITRATE, 49, Duration::from_millis(200)));
    let heard = rack.flasher().listen(Duration::from_secs(3)).unwrap().modules;
    assert_eq!(heard.iter().map(|it| it.node.get()).collect::<Vec<_>>(), [5, 6, 7]);
    assert_eq!(rack.bus.host_frame_count(), 0);
}

#[test]
fn another_master_is_warned_of_before_the_module_is_stopped() {
    let guard = Frame::of_any_kind(0x701, false, true, &[0]).unwrap();
    let read = Frame::new(0x601, &[0x40, 0x00, 0x10, 0, 0, 0, 0, 0]);
    let mut options = Options::default();
    options.dry_run = true;
    for (frame, warns) in [
        (guard, true),
        (read, true),
        (Frame::new(0, &[1, 0]), true),
        (Frame::new(0, &[1, 2]), false),
    ] {
        let mut rack = Rack::new([module(1)]);
        rack.bus.attach(Talker::new([frame]));
        let warnings = rack.flash_all(&[1], &firmware(700, 1), &options).remove(0).warnings;
        assert_eq!(warnings == [Warning::OtherMaster], warns, "{frame:?}");
    }
}

#[test]
fn a_node_in_nmt_stopped_is_shown_and_is_woken_only_to_be_worked_on() {
    let image = firmware(700, 1);
    let stopped = || {
        let mut rack = Rack::new([module(1), module(2)]);
        rack.send(0, &[0x02, 0]);
        rack
    };
    let mut rack = stopped();
    let found = rack.flasher().scan(&NodeId::all().collect::<Vec<_>>()).unwrap().modules;
    assert!(
        found.len() == 2
            && found.iter().all(|it| it.nmt_stopped && it.control == Control::Application)
    );
    assert!(rack.flasher().info(node(1)).unwrap().module.nmt_stopped);
    assert_eq!(rack.flasher().verify(node(1), &image).unwrap_err().cause, Cause::NmtStopped);
    let mut options = Options::default();
    options.device = Some("BATC");
    assert!(matches!(rack.flash(&image, &options).unwrap_err().cause, Cause::WrongDevice { .. }));
    rack.bus.run_for(Duration::from_millis(50));
    assert!(rack.module(0).is_nmt_stopped());
    rack.assert_never_stopped(0);

    rack.flash(&image, &Options::default()).unwrap();
    rack.assert_runs(0, &image);
    assert!(rack.module(1).is_nmt_stopped());
    let mut rack = stopped();
    assert_eq!(rack.flasher().read_eeprom(node(1)).unwrap().chip, Chip::At90can64);
    rack.assert_restarted_unchanged(0);
}
