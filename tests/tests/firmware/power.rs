//! Power cuts before, inside and after every flash operation of an update.
//!
//! Each update runs once, and the chip's history then gives the flash that each cut would leave.
//! Every one of those is powered up. Updating again costs far more, so by default that follows
//! only some cuts; the ignored test follows all.

use elmbflash_flasher::{Options, Protocol};
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::chip::{Moment, Reset};
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::host::*;

/// A cut inside an operation is tried with this many different undefined pages.
const UNDEFINED_PAGES: u64 = 4;

struct Scenario {
    name: &'static str,
    /// It holds the old application.
    setup: Setup,
    old: Image,
    new: Image,
    protocol: Protocol,
    is_delta: bool,
}

#[derive(Debug, Default)]
struct Tally {
    operations: usize,
    ran_old: usize,
    ran_new: usize,
    waited: usize,
    updated_again: usize,
}

/// The demo and some data, with a byte of `seed` in an unused vector so that page 0 changes too.
fn small_image(chip: Chip, extra: u32, seed: u8) -> Image {
    let mut bytes = firmware::extended_demo(chip, extra, seed.into()).bytes().to_vec();
    bytes[0x90] = seed;
    Image::from_flash(&bytes)
}

/// `image`, a gap, and data that reaches into the last page even once a signature follows it.
fn reaching_last_page(setup: &Setup, image: &Image) -> Image {
    let signature = if setup.key.is_some() { 400 } else { 0 };
    let mut bytes = image.bytes().to_vec();
    bytes.resize(setup.chip.code_capacity() as usize - signature - 20, 0xFF);
    Image::from_flash(&[&bytes[..], b"the end"].concat())
}

fn scenarios(setup: Setup, protocol: Protocol) -> Vec<Scenario> {
    let setup = setup.at(4_000_000, 500_000);
    let (old, new) = (small_image(setup.chip, 900, 1), small_image(setup.chip, 400, 2));
    let scenario = |name, old: &Image, new: &Image| {
        let (old, new) = (suited(&setup, old.clone()), suited(&setup, new.clone()));
        Scenario { name, setup: setup.clone().holding(&old), old, new, protocol, is_delta: false }
    };
    let mut all = vec![
        scenario("sealed", &old, &new),
        scenario("last page", &reaching_last_page(&setup, &old), &reaching_last_page(&setup, &new)),
    ];
    if setup.key.is_none() {
        let mut unsealed = scenario("no CRC", &old, &new);
        unsealed.setup.application = firmware::bare_section(setup.chip, &old);
        all.push(unsealed);
    }
    if protocol == Protocol::Stream {
        let (code, data) = old.bytes().split_at(old.bytes().len() - 800);
        let grown = Image::from_flash(&[code, b"more", data].concat());
        all.push(Scenario { is_delta: true, ..scenario("delta", &old, &grown) });
    }
    all
}

impl Scenario {
    fn options(&self) -> Options<'_> {
        let mut options = options(self.protocol);
        options.from = self.is_delta.then_some(&self.old);
        options
    }

    fn update(&self, rig: &mut Rig) {
        if let Err(error) = flash(rig, &self.new, &self.options()) {
            panic!("{}: {error}", self.name);
        }
        rig.assert_holds(&firmware::sealed_section(self.setup.chip, &self.new));
        assert!(rig.chip().is_in_application());
    }

    /// The promise: a whole image runs, or the bootloader waits and says so.
    fn power_up(&self, rig: &mut Rig, tally: &mut Tally, cut: &str) {
        let started = starts_after_power_cycle(rig);
        let holds = |image: &Image| {
            let code = image.seal(self.setup.chip).unwrap();
            rig.chip().application_section().starts_with(code.code())
        };
        match started {
            false => tally.waited += 1,
            true if holds(&self.new) => tally.ran_new += 1,
            true if holds(&self.old) => tally.ran_old += 1,
            true => panic!("{}: a broken application runs after a cut {cut}", self.name),
        }
        if started {
            rig.boot_up();
        }
        rig.assert_rest_untouched();
    }

    /// Updates again after every `stride`th cut.
    fn attack(&self, stride: usize, tally: &mut Tally) {
        let mut uncut = in_bootloader(&self.setup);
        self.update(&mut uncut);
        let operations = uncut.chip().flash_operations().len();
        let waited = tally.waited;
        tally.operations += operations;

        let moments = [Moment::Before, Moment::After].into_iter().map(|moment| (moment, 0));
        let moments = moments.chain((0..UNDEFINED_PAGES).map(|seed| (Moment::Inside, seed)));
        for operation in 0..operations {
            for (moment, variant) in moments.clone() {
                let seed = operation as u64 * UNDEFINED_PAGES + variant;
                let application = uncut.chip().section_if_cut(operation, moment, seed);
                let mut rig = Setup { application, seed, ..self.setup.clone() }.rig();
                self.power_up(&mut rig, tally, &format!("{moment:?} operation {operation}"));
                if variant == 0 && (3 * operation + moment as usize) % stride == stride / 2 {
                    self.update(&mut rig);
                    tally.updated_again += 1;
                }
            }
        }
        assert!(tally.waited > waited, "{}: no cut did any damage", self.name);
    }
}

fn campaign(setup: fn(Chip) -> Setup, protocol: Protocol, stride: usize) {
    for chip in CHIPS {
        let mut tally = Tally::default();
        let scenarios = scenarios(setup(chip), protocol);
        scenarios.iter().for_each(|scenario| scenario.attack(stride, &mut tally));
        let kind = kind(&scenarios[0].setup);
        println!("{chip}, {kind}, {protocol}: {tally:?}");
        assert!(tally.ran_old > 0 && tally.ran_new > 0 && tally.updated_again > 0);
    }
}

#[test]
fn elmb_survives_every_cut() {
    campaign(Setup::new, Protocol::Elmb, 70);
}

#[test]
fn block_survives_every_cut() {
    campaign(Setup::new, Protocol::Block, 20);
}

#[test]
fn stream_survives_every_cut() {
    campaign(Setup::new, Protocol::Stream, 20);
}

#[test]
fn the_secure_bootloader_survives_every_cut() {
    campaign(secure, Protocol::Stream, 70);
}

#[test]
#[ignore = "takes minutes"]
fn an_update_succeeds_after_every_cut() {
    PROTOCOLS.into_iter().for_each(|protocol| campaign(Setup::new, protocol, 1));
}

#[test]
#[ignore = "takes minutes"]
fn a_secure_update_succeeds_after_every_cut() {
    campaign(secure, Protocol::Stream, 1);
}

/// Here the power really fails under the flasher, and again in each attempt at recovery.
#[test]
fn cuts_during_the_recovery_do_no_more_harm() {
    for (setup, protocol) in every_way_to_update() {
        let scenario = &scenarios(setup, protocol)[0];
        let mut rig = in_application(&scenario.setup);
        for (operation, moment) in [(1, Moment::Inside), (4, Moment::Inside), (1, Moment::After)] {
            rig.chip_mut().cut_power_at(operation, moment);
            flash(&mut rig, &scenario.new, &scenario.options()).unwrap_err();
            assert!(!rig.chip().is_running());
            unplug_and_plug_in(&mut rig);
            scenario.power_up(&mut rig, &mut Tally::default(), "during recovery");
        }
        rig.reset(Reset::PowerOn);
        scenario.update(&mut rig);
    }
}
