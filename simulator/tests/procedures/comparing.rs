//! The parts of a trial that need no real code: the soak, the power, the EEPROM and the quick
//! backup. `tests/tests/releases` tries real releases on the emulated chip.

use std::cell::RefCell;
use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{
    Backup, Baseline, Cause, Earlier, Flaw, Keeper, Kept, ModuleState, Options, Outcome, Warning,
};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use elmbflash_simulator::{
    DeviceId, Module, ModuleBuilder, Quirk, ResetCause, Running, VirtualBus, When,
};

use crate::rack::*;
use crate::trials::on_trial;

const CALIBRATION: usize = 0x200;

fn old() -> Image {
    firmware(600, 2)
}

fn new() -> Image {
    firmware(500, 1)
}

fn as_first(soak_seconds: u64) -> Options<'static> {
    let mut options = on_trial();
    (options.first, options.soak) = (true, Duration::from_secs(soak_seconds));
    options
}

fn holding_old(module: ModuleBuilder) -> Rack {
    Rack::new([module.image(&old()).unwrap()])
}

/// Does `action` to the module `delay` after the `start`th start of an application.
fn after_start(rack: &mut Rack, start: usize, delay: Duration, action: fn(&mut Module)) {
    fn look(
        bus: &mut VirtualBus,
        id: DeviceId<Module>,
        (start, delay, action): (usize, Duration, fn(&mut Module)),
    ) {
        let now = bus.now();
        if bus.device(id).starts().len() >= start {
            bus.schedule(When::Time(now + delay), move |bus| action(bus.device_mut(id)));
        } else {
            let next = When::Time(now + Duration::from_millis(10));
            bus.schedule(next, move |bus| look(bus, id, (start, delay, action)));
        }
    }
    look(&mut rack.bus, rack.ids[0], (start, delay, action));
}

/// The starts of a first module are those of the control, the trial, the soak and its service.
const TRIAL: usize = 2;
const SOAK: usize = 3;

fn flaw(outcome: &Outcome) -> Option<(&Flaw, Option<&Cause>)> {
    match &outcome.result.as_ref().err()?.cause {
        Cause::TrialFailed { flaw, obstacle } => Some((flaw, obstacle.as_deref())),
        _ => None,
    }
}

#[test]
fn a_reset_fails_the_soak_unless_it_is_the_powers() {
    for kind in [module(1), original(1)] {
        for (start, delay) in [(TRIAL, Duration::from_millis(300)), (SOAK, Duration::from_secs(9))]
        {
            let mut rack = holding_old(kind.clone());
            after_start(&mut rack, start, delay, |module| module.reset(ResetCause::Watchdog));
            let outcome = rack.flash_all(&[1], &new(), &as_first(10)).remove(0);
            assert!(matches!(flaw(&outcome), Some((Flaw::Reset(_), None))), "{outcome:?}");
            rack.assert_runs(0, &old());

            let mut rack = holding_old(kind.clone());
            after_start(&mut rack, start, delay, |module| module.reset(ResetCause::PowerOn));
            let outcome = rack.flash_all(&[1], &new(), &as_first(10)).remove(0);
            assert!(outcome.result.is_ok(), "{outcome:?}");
            assert!(outcome.warnings.contains(&Warning::PowerLost));
            rack.assert_runs(0, &new());
        }
    }
}

#[test]
fn a_changed_calibration_is_put_back_by_either_bootloader() {
    for kind in [module(1), original(1)] {
        let mut rack = holding_old(kind);
        let before = rack.module(0).eeprom().to_vec();
        after_start(&mut rack, TRIAL, Duration::ZERO, |module| {
            module.eeprom_mut()[CALIBRATION] ^= 1
        });
        let outcome = rack.flash_all(&[1], &new(), &as_first(0)).remove(0);
        assert!(matches!(flaw(&outcome), Some((Flaw::Eeprom(_), None))), "{outcome:?}");
        let error = outcome.result.unwrap_err();
        assert_eq!(error.state, Some(ModuleState::RolledBack));
        assert!(error.help().contains("--accept eeprom"));
        assert!(rack.module(0).eeprom() == before);
        rack.assert_runs(0, &old());
    }
}

/// Keeps everything in memory, as a record does across runs.
#[derive(Default)]
struct Record {
    flashes: RefCell<Vec<Backup>>,
    baseline: RefCell<Option<Baseline>>,
}

impl Record {
    fn first_application(&self) -> Option<Image> {
        self.flashes.borrow().first().and_then(Backup::application)
    }
}

impl Keeper for Record {
    fn wants(&self, _: NodeId, _: Option<u32>) -> Result<Kept, Cause> {
        let known = self.first_application().filter(|_| self.baseline.borrow().is_some());
        Ok(Kept { wants_eeprom: false, application: known.map_or(Earlier::Wanted, Earlier::Known) })
    }

    fn likely(&self) -> Vec<Image> {
        Vec::new()
    }

    fn keep(&self, _: NodeId, backup: &Backup) -> Result<(), Cause> {
        self.flashes.borrow_mut().push(backup.clone());
        Ok(())
    }

    fn alike(&self, _: NodeId) -> Option<Image> {
        self.first_application()
    }

    fn baseline(&self, _: NodeId) -> Option<Baseline> {
        self.baseline.borrow().clone()
    }
}

#[test]
fn a_later_run_compares_with_the_module_as_it_was_before_the_first_erase() {
    let (mut rack, record) = (holding_old(module(1)), Record::default());
    let mut baseline = Baseline::default();
    baseline.eeprom = Some(rack.module(0).eeprom().to_vec());
    rack.flasher().flash_keeping(&[node(1)], &new(), &on_trial(), &record).unwrap();
    rack.module_mut(0).eeprom_mut()[CALIBRATION] ^= 1;
    record.baseline.replace(Some(baseline.clone()));

    let outcomes = rack.flasher().flash_keeping(&[node(1)], &new(), &as_first(0), &record).unwrap();
    assert!(matches!(flaw(&outcomes[0]), Some((Flaw::Eeprom(_), None))), "{outcomes:?}");
    assert_eq!(baseline.eeprom.as_deref(), Some(rack.module(0).eeprom()));
    rack.assert_runs(0, &old());
}

#[test]
fn an_old_application_that_was_not_running_is_not_started_as_a_control() {
    let hung = module(1).image(&old()).unwrap().quirk_of(&old(), Quirk::Silent);
    let mut rack = Rack::new([hung]);
    rack.module_mut(0).reset(ResetCause::PowerOn);
    assert_eq!(rack.module(0).running(), Running::Bootloader);
    rack.flash(&new(), &as_first(0)).unwrap();
    rack.assert_runs(0, &new());
}

#[test]
fn a_quick_backup_is_shared_only_with_a_module_that_agrees_in_every_check() {
    let mut rack = Rack::new([1, 2, 3, 4].map(|id| original(id).image(&old()).unwrap()));
    // One has data of its own beyond the CRC, and one a flipped bit that only 3000h:1 finds.
    rack.module_mut(2).flash_mut()[0x9000] = 0x42;
    rack.module_mut(3).flash_mut()[0x0101] ^= 0x10;
    let (record, mut options) = (Record::default(), on_trial());
    options.quick_backup = true;
    let mut frames = Vec::new();
    for id in 1..=4 {
        let outcomes =
            rack.flasher().flash_keeping(&[node(id)], &new(), &options, &record).unwrap();
        assert!(outcomes[0].result.is_ok(), "{outcomes:?}");
        frames.push(rack.sent().count());
    }
    let flashes = record.flashes.borrow();
    assert_eq!(flashes.iter().map(|it| it.shared).collect::<Vec<_>>(), [false, true, false, false]);
    assert!(flashes[1].application().is_some_and(|copy| copy.bytes().starts_with(old().bytes())));
    assert_eq!(flashes[2].bytes[0x9000], 0x42);
    assert!(frames[1] * 10 < frames[0], "{frames:?}");
}
