//! Backups, recovery, starting, and node-IDs.

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Cause, Event, Options, Stage, Started, Warning};
use elmbflash_protocol::{Chip, eeprom};
use elmbflash_simulator::{BootloaderKind, Faults, Quirk, ResetCause, When};

use crate::rack::*;

const WAIT: Duration = Duration::from_secs(20);
const BOOTLOADERS: [BootloaderKind; 2] = [BootloaderKind::Open, BootloaderKind::Nikhef];

fn cycle_power_at(rack: &mut Rack, index: usize, milliseconds: u64) {
    let (id, time) = (rack.ids[index], rack.bus.now() + Duration::from_millis(milliseconds));
    rack.bus.schedule(When::Time(time), move |bus| bus.device_mut(id).reset(ResetCause::PowerOn));
}

#[test]
fn backups_are_exact_on_a_bad_bus_and_leave_the_module_running() {
    let image = firmware(700, 1);
    let sealed = image.seal(Chip::At90can64).unwrap();
    for bootloader in BOOTLOADERS {
        let mut rack = Rack::new([module(1).bootloader(bootloader).image(&image).unwrap()]);
        rack.bus.set_faults(Faults { duplication: 0.05, ..Faults::loss(0.02) });
        let flash = rack.flasher().read_flash(node(1)).unwrap();
        assert_eq!((&flash.bytes[..], flash.trailer), (sealed.body(), Some(sealed.trailer())));
        rack.assert_restarted_unchanged(0);
        let eeprom = rack.flasher().read_eeprom(node(1)).unwrap();
        assert!(eeprom.bytes == rack.module(0).eeprom());
        rack.assert_runs(0, &image);
    }
}

#[test]
fn a_backup_of_an_unsealed_application_ends_with_its_code() {
    let image = firmware(700, 1);
    let mut rack = Rack::new([module(1).flash(image.bytes())]);
    let flash = rack.flasher().read_flash(node(1)).unwrap();
    assert_eq!((&flash.bytes[..], flash.trailer), (image.bytes(), None));
}

#[test]
fn a_half_written_module_is_copied_with_a_warning_and_cannot_start() {
    let mut rack = Rack::new([module(1)]);
    rack.cancel_flash(&firmware(4000, 1), &Options::default(), (Stage::Writing, 30));
    let mut events = Vec::new();
    let flash = rack.flasher().on_event(|event| events.push(event.clone())).read_flash(node(1));
    assert!(flash.unwrap().bytes == rack.module(0).application_section());
    let warning = Warning::CorruptApplication;
    assert!(events.contains(&Event::Warning { node: node(1), warning }));
    assert_eq!(rack.flasher().start(node(1)).unwrap_err().cause, Cause::CannotStart);
}

#[test]
fn start_ends_the_window_and_leaves_a_running_application_alone() {
    for bootloader in BOOTLOADERS {
        let mut rack = Rack::new([module(1).bootloader(bootloader)]);
        rack.module_mut(0).reset(ResetCause::PowerOn);
        assert_eq!(rack.flasher().start(node(1)), Ok(Started::Running));
        assert!(rack.module(0).starts()[0].time < Duration::from_secs(2));
        assert_eq!(rack.flasher().start(node(1)), Ok(Started::AlreadyRunning));
        rack.assert_restarted_unchanged(0);
    }
}

#[test]
fn a_hung_module_is_caught_at_power_up() {
    let image = firmware(700, 1);
    for bootloader in BOOTLOADERS {
        for (named, delay) in [(None, 10), (None, 5000), (Some(node(1)), 5000)] {
            let hung = module(1).bootloader(bootloader.clone()).quirk(Quirk::Hung);
            let mut rack = Rack::new([hung.quirk(Quirk::IgnoresUnknownObjects), module(2)]);
            assert_eq!(rack.flash(&image, &Options::default()).unwrap_err().cause, Cause::NoAnswer);
            cycle_power_at(&mut rack, 0, delay);
            let outcome = rack.flasher().recover(named, WAIT, &image, &Options::default());
            outcome.unwrap().result.unwrap();
            rack.assert_runs(0, &image);
            assert_eq!(rack.module(0).starts().len(), 1);
            rack.assert_never_stopped(1);
        }
    }
}

#[test]
fn recover_does_not_guess_while_a_crate_comes_up() {
    let image = firmware(700, 1);
    let recover = |rack: &mut Rack| rack.flasher().recover(None, WAIT, &image, &Options::default());
    assert_eq!(recover(&mut Rack::new([module(1)])).unwrap_err().cause, Cause::NoneAppeared);
    for bootloader in BOOTLOADERS {
        for lead in [10, 500, 1200, 3000, 4500, 9000] {
            let healthy = module(1).bootloader(bootloader.clone());
            let mut rack = Rack::new([healthy, module(2).quirk(Quirk::Hung)]);
            cycle_power_at(&mut rack, 0, 3000);
            cycle_power_at(&mut rack, 1, 3000 + lead);
            assert_eq!(
                recover(&mut rack).unwrap_err().cause,
                Cause::SeveralAppeared(vec![node(1), node(2)])
            );
            rack.bus.run_for(Duration::from_secs(5));
            rack.assert_restarted_unchanged(0);
            assert_eq!(rack.module(1).flash_operations(), 0);
        }
    }
}

#[test]
fn recover_takes_a_bootloader_that_waits_already() {
    let image = firmware(700, 1);
    for bootloader in BOOTLOADERS {
        for named in [None, Some(node(1))] {
            let mut rack =
                Rack::new([module(1).bootloader(bootloader.clone()).flash(&[]), module(2)]);
            rack.bus.run_for(Duration::from_secs(5));
            let mut events = Vec::new();
            let mut flasher = rack.flasher().on_event(|event| events.push(event.clone()));
            flasher.recover(named, WAIT, &image, &Options::default()).unwrap().result.unwrap();
            drop(flasher);
            assert!(!events.contains(&Event::AwaitingPowerCycle));
            rack.assert_runs(0, &image);
            rack.assert_never_stopped(1);
        }
    }
}

#[test]
fn recover_counts_down_and_reaches_a_module_that_acknowledges_nothing() {
    let (dark, image) = (firmware(300, 2), firmware(700, 1));
    let mut rack = Rack::new([module(1).image(&dark).unwrap().quirk_of(&dark, Quirk::Silent)]);
    cycle_power_at(&mut rack, 0, 6000);
    let mut left = Vec::new();
    let mut flasher = rack.flasher().on_event(|event| {
        if let Event::TimeLeft(time) = event {
            left.push(time.as_secs());
        }
    });
    flasher.recover(None, WAIT, &image, &Options::default()).unwrap().result.unwrap();
    drop(flasher);
    assert!(left.windows(3).any(|three| three == [17, 16, 15]), "{left:?}");
    rack.assert_runs(0, &image);
}

#[test]
fn a_free_node_id_is_stored_and_nothing_else() {
    for first in [module(1), module(1).flash(&[])] {
        let mut rack = Rack::new([first, module(2)]);
        let mut expected = rack.module(0).eeprom().to_vec();
        let error = rack.flasher().set_node_id(node(1), node(2)).unwrap_err();
        assert_eq!(error.cause, Cause::NodeIdInUse(node(2)));
        assert!(rack.module(0).eeprom() == expected);

        rack.bus.set_faults(Faults { duplication: 0.1, ..Faults::loss(0.1) });
        for new in 3..20 {
            rack.flasher().set_node_id(node(1), node(new)).unwrap();
            expected[usize::from(eeprom::NODE_ID)] = new;
            assert!(rack.module(0).eeprom() == expected);
        }
    }
}
