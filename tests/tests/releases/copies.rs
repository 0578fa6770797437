//! The test on a copy of a module, which has to find the module's clock.

use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_emulator::check::{ModuleCopy, Report, Verdict, test_on_copy};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::Module;
use elmbflash_tests::firmware::{bare_section, calibrated_eeprom, demo, sealed_section};

use crate::release::Release;

const CHIP: Chip = Chip::At90can64;

/// The report, and how often the observer was called.
fn test(node: u8, old: &[u8], image: &Image) -> (Report, usize) {
    let eeprom = calibrated_eeprom(CHIP, NodeId::new(node).unwrap());
    let copy = ModuleCopy::new(CHIP, 125_000, &eeprom, old).run(Duration::from_millis(100));
    let (mut calls, accept) = (0, "name".parse().unwrap());
    let report = test_on_copy(&copy.accept(accept), image, &mut |_| {
        calls += 1;
        ControlFlow::Continue(())
    });
    (report.unwrap(), calls)
}

#[test]
fn the_clock_is_the_one_at_which_the_old_application_speaks() {
    // An 11.0592 MHz crystal comes nearest to 125 kbit/s with 88 cycles to a bit.
    let odd = Release::build(&["F_CPU=11000000UL"]).image;
    let (report, _) = test(7, &sealed_section(CHIP, &odd), &odd);
    assert_eq!((report.verdict, report.clock), (Verdict::Pass, 11_059_200), "{report:#?}");

    let [old, new] = [["F_CPU=2000000UL"], ["F_CPU=4000000UL"]].map(|it| Release::build(&it).image);
    let (report, _) = test(7, &bare_section(CHIP, &old), &new);
    assert_eq!((report.verdict, report.clock), (Verdict::Fail, 2_000_000), "{report:#?}");
    assert!(report.reason().contains("62.5 kbit/s"), "{report:#?}");
}

#[test]
fn an_old_application_that_suits_every_clock_fails_no_image_for_its_clock() {
    let image = Release::build(&["F_CPU=2000000UL", "COUNTS_BOOTS"]).image;
    let (report, _) = test(7, &sealed_section(CHIP, &demo(CHIP)), &image);
    assert!(report.warnings.iter().any(|it| it.contains("needs a clock of 2 MHz")), "{report:#?}");
    assert!(report.reason().starts_with("it changes the EEPROM: 1 byte at 0300h"), "{report:#?}");
    assert_eq!(report.rewritten, Some([].into()));
}

#[test]
fn a_fixed_node_id_fails_even_on_a_module_that_has_it() {
    let [old, new] = [["HEALTHY"], ["AT_START=node = 31"]].map(|it| Release::build(&it).image);
    let (report, _) = test(31, &sealed_section(CHIP, &old), &new);
    assert_eq!(report.verdict, Verdict::Fail, "{report:#?}");
    assert!(report.reason().contains("starts as node 31"), "{report:#?}");
}

#[test]
fn bytes_that_are_no_program_are_undecided_at_once() {
    let stand_in = Module::builder(CHIP, NodeId::DEFAULT).running();
    for old in [stand_in.application_section(), &[]] {
        let (report, calls) = test(7, old, &demo(CHIP));
        assert_eq!((report.verdict, calls), (Verdict::Undecided, 0), "{report:#?}");
    }
}
