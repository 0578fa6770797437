//! A new application on trial, and the way back.

use std::cell::RefCell;
use std::time::Duration;

use elmbflash_flasher::{
    Backup, Cause, Earlier, Flaw, Keeper, Kept, ModuleState, Options, Warning,
};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use elmbflash_simulator::{Faults, Quirk, Running};

use crate::rack::*;

const BAD: [Quirk; 5] =
    [Quirk::Hung, Quirk::Silent, Quirk::ResetsAtOnce, Quirk::ResetsLater, Quirk::NoEntry];

pub fn on_trial() -> Options<'static> {
    let mut options = Options::default();
    options.trial = true;
    options
}

#[derive(Default)]
struct Shelf {
    backups: RefCell<Vec<Backup>>,
    is_full: bool,
}

impl Keeper for Shelf {
    fn wants(&self, _: NodeId, _: Option<u32>) -> Result<Kept, Cause> {
        Ok(Kept { wants_eeprom: false, application: Earlier::Wanted })
    }

    fn likely(&self) -> Vec<Image> {
        self.backups.borrow().iter().take(1).filter_map(Backup::application).collect()
    }

    fn keep(&self, _: NodeId, backup: &Backup) -> Result<(), Cause> {
        self.backups.borrow_mut().push(backup.clone());
        if self.is_full { Err(Cause::NotSaved("the disk is full".into())) } else { Ok(()) }
    }
}

fn bursts(rack: &Rack) -> usize {
    let burst = elmbflash_protocol::object::BURST;
    let [low, high] = burst.index.to_le_bytes();
    rack.sent().filter(|frame| frame.data().starts_with(&[0x23, low, high, burst.sub])).count()
}

#[test]
fn a_healthy_application_passes_even_if_it_never_feeds_the_watchdog() {
    let image = firmware(900, 1);
    for first in [
        module(1),
        module(1).quirk(Quirk::NeverFeedsWatchdog).quirk(Quirk::NoEntryReply),
        original(1),
    ] {
        let mut rack = Rack::new([first]);
        assert!(rack.flash(&image, &on_trial()).unwrap().tried);
        rack.bus.run_for(Duration::from_secs(10));
        rack.assert_runs(0, &image);
        assert_eq!(rack.module(0).starts().len(), 2);
    }
}

#[test]
fn a_bad_one_is_taken_back_byte_for_byte() {
    let (old, new) = (firmware(1500, 2), firmware(900, 1));
    for quirk in BAD {
        for first in [module(1).image(&old).unwrap(), module(1).flash(old.bytes())] {
            let mut rack = Rack::new([first.quirk_of(&new, quirk)]);
            rack.module_mut(0).flash_mut()[0x9000] = 0x42;
            let before = rack.module(0).application_section().to_vec();
            let error = rack.flash(&new, &on_trial()).unwrap_err();
            assert!(
                matches!(error.cause, Cause::TrialFailed { obstacle: None, .. }),
                "{quirk:?}: {error}"
            );
            assert_eq!(error.state, Some(ModuleState::RolledBack));
            assert!(rack.module(0).application_section() == before, "{quirk:?}");
            assert_eq!(rack.module(0).running(), Running::Application);
        }
    }
}

#[test]
fn a_foreign_bootloader_takes_back_a_crash_and_says_that_it_cannot_a_hang() {
    let (old, new) = (firmware(600, 2), firmware(500, 1));
    let holder = original(1).image(&old).unwrap();
    let mut rack = Rack::new([holder.clone().quirk_of(&new, Quirk::ResetsAtOnce)]);
    let outcome = rack.flash_all(&[1], &new, &on_trial()).remove(0);
    assert!(outcome.warnings.contains(&Warning::TrialWithoutWatchdog));
    assert_eq!(outcome.result.unwrap_err().state, Some(ModuleState::RolledBack));
    rack.assert_runs(0, &old);

    let error =
        Rack::new([holder.quirk_of(&new, Quirk::Hung)]).flash(&new, &on_trial()).unwrap_err();
    assert_eq!(
        error.cause,
        Cause::TrialFailed { flaw: Flaw::Silent, obstacle: Some(Cause::OutOfReach.into()) }
    );
    assert_eq!(error.state, Some(ModuleState::Written));
}

#[test]
fn a_blank_module_has_no_way_back_and_is_left_waiting() {
    let new = firmware(900, 1);
    let mut rack = Rack::new([module(1).flash(&[]).quirk(Quirk::Hung)]);
    let outcome = rack.flash_all(&[1], &new, &on_trial()).remove(0);
    assert!(outcome.warnings.contains(&Warning::NoWayBack));
    assert_eq!(outcome.result.unwrap_err().state, Some(ModuleState::Written));
    rack.bus.run_for(Duration::from_secs(10));
    assert_eq!(rack.module(0).running(), Running::Bootloader);
}

#[test]
fn the_old_image_is_read_unless_it_is_proved_and_nothing_is_erased_unless_it_is_saved() {
    let (old, new) = (firmware(3000, 2), firmware(900, 1));
    let lookalike = with_same_crc(&old);
    for (given, is_read) in [(&old, false), (&lookalike, true)] {
        let (mut rack, shelf, mut options) =
            (Rack::new([module(1).image(&old).unwrap()]), Shelf::default(), on_trial());
        options.from = Some(given);
        rack.flasher()
            .flash_keeping(&[node(1)], &new, &options, &shelf)
            .unwrap()
            .remove(0)
            .result
            .unwrap();
        assert_eq!(bursts(&rack) > 0, is_read);
        assert!(shelf.backups.borrow()[0].bytes.starts_with(old.bytes()));
    }
    let (mut rack, shelf) = (Rack::new([module(1)]), Shelf { is_full: true, ..Shelf::default() });
    rack.flasher()
        .flash_keeping(&[node(1)], &new, &on_trial(), &shelf)
        .unwrap()
        .remove(0)
        .result
        .unwrap_err();
    rack.assert_restarted_unchanged(0);
}

#[test]
fn in_a_fleet_each_goes_back_to_its_own_and_equal_ones_are_read_once() {
    let (new, ids): (_, Vec<u8>) = (firmware(2000, 1), (1..=40).collect());
    let old = |id: u8| firmware(3000, if id == 40 { 3 } else { 2 });
    let fails = |id: u8| id.is_multiple_of(4);
    for loss in [0.0, 0.005] {
        let mut rack = Rack::new(ids.iter().map(|&id| {
            let quirk = if fails(id) {
                BAD[usize::from(id) % BAD.len()]
            } else {
                Quirk::NeverFeedsWatchdog
            };
            module(id).image(&old(id)).unwrap().quirk_of(&new, quirk)
        }));
        rack.bus.set_faults(Faults::loss(loss));
        let nodes: Vec<_> = ids.iter().copied().map(node).collect();
        let outcomes =
            rack.flasher().flash_keeping(&nodes, &new, &on_trial(), &Shelf::default()).unwrap();
        for (&id, outcome) in ids.iter().zip(outcomes) {
            assert_eq!(outcome.result.is_err(), fails(id), "{id}: {:?}", outcome.result);
            rack.assert_runs(usize::from(id) - 1, &if fails(id) { old(id) } else { new.clone() });
        }
        assert!(loss > 0.0 || bursts(&rack) < 2 * (3000 / 329 + 3));
    }
}
