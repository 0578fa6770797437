//! Every reading of NIKHEF's bootloader is either served, or loses nothing.

use std::num::NonZeroU8;
use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Cause, Event, ModuleState, Options, Stage, Warning};
use elmbflash_protocol::{ByteAddress, Chip, ERASED};
use elmbflash_simulator::{ModuleBuilder, Quirk, Running, Sender};

use crate::rack::*;

const WORKING: [&[Quirk]; 5] = [
    &[],
    &[Quirk::WritesBytewise],
    &[Quirk::InstructionsAt1F50],
    &[Quirk::InstructionsAt1F50, Quirk::WritesBytewise],
    &[Quirk::InstructionsAt1F50, Quirk::IgnoresUnknownObjects],
];

fn speaking(id: u8, dialect: &[Quirk]) -> ModuleBuilder {
    dialect.iter().fold(original(id), |module, &quirk| module.quirk(quirk))
}

fn is_erase(frame: &Frame) -> bool {
    matches!(frame.data(), [0x23, 0x50, _, 1, 0xAC, 0x80, ..])
}

/// The most modules that were erased and not yet started again at one time, and whether the first
/// was alone.
fn overlap(rack: &Rack) -> (usize, bool) {
    let (mut open, mut most, mut finished, mut was_alone) = (Vec::new(), 0, 0, true);
    for logged in rack.bus.log() {
        let id = logged.frame.id() & 0x7F;
        if logged.sender == Sender::Host && is_erase(&logged.frame) {
            open.push(id);
        } else if logged.frame.id() >> 8 == 7 && open.contains(&id) {
            open.retain(|&other| other != id);
            finished += 1;
        }
        most = most.max(open.len());
        was_alone &= finished > 0 || open.len() <= 1;
    }
    (most, was_alone)
}

#[test]
fn each_dialect_is_written_and_read() {
    let image = firmware(700, 1);
    for dialect in WORKING {
        let mut rack = Rack::new([speaking(1, dialect)]);
        assert_eq!(rack.flash_all(&[1], &image, &Options::default()).remove(0).warnings, []);
        rack.assert_runs(0, &image);
        let backup = rack.flasher().read_eeprom(node(1)).unwrap();
        assert!(backup.bytes == rack.module(0).eeprom());
    }
}

#[test]
fn an_interrupted_update_is_finished_in_each_dialect_that_answers_reads() {
    let image = firmware(1500, 1);
    for dialect in &WORKING[..4] {
        let mut rack = Rack::new([speaking(1, dialect)]);
        rack.cancel_flash(&image, &Options::default(), (Stage::Writing, 30));
        rack.flash(&image, &Options::default()).unwrap();
        rack.assert_runs(0, &image);
    }
}

#[test]
fn without_a_working_write_nothing_is_erased() {
    let mut rack = Rack::new((1..=8).map(|id| speaking(id, &[Quirk::NoWrite])));
    for outcome in rack.flash_all(&[1, 2, 3, 4, 5, 6, 7, 8], &firmware(700, 1), &Options::default())
    {
        let error = outcome.result.unwrap_err();
        assert!(
            error.to_string().contains("test write") && error.help().contains("probe"),
            "{error}"
        );
        assert_eq!(error.state, Some(ModuleState::Restarted));
    }
    assert!(!rack.sent().any(|frame| is_erase(&frame)));
    for index in 0..8 {
        assert_eq!(
            (rack.module(index).running(), rack.module(index).flash_operations()),
            (Running::Application, 0)
        );
    }
}

#[test]
fn an_erase_that_does_nothing_costs_no_application() {
    let old = firmware(900, 2);
    let mut rack = Rack::new([speaking(1, &[Quirk::NoErase]).image(&old).unwrap()]);
    let outcome = rack.flash_all(&[1], &firmware(700, 1), &Options::default()).remove(0);
    assert_eq!(outcome.result.unwrap_err().state, Some(ModuleState::Restarted));
    assert!(outcome.warnings.contains(&Warning::ProofLeft(ByteAddress(0xDE00))));
    assert!(rack.module(0).application_section().starts_with(old.bytes()));
    assert_eq!(rack.module(0).running(), Running::Application);
}

#[test]
fn the_test_write_avoids_data_and_no_reading_of_a_load_reaches_page_0() {
    let mut rack = Rack::new([speaking(1, &[Quirk::NoWrite])]);
    rack.module_mut(0).flash_mut()[0xDEFF] = 0;
    rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
    let pages: Vec<_> = rack
        .sent()
        .filter_map(|frame| match *frame.data() {
            [0x23, 0x50, 0x5F, 1, 0x40 | 0x48 | 0x4C, high, low, _] => {
                Some(u16::from_be_bytes([high, low]) >> 7)
            }
            _ => None,
        })
        .collect();
    assert!(!pages.is_empty() && pages.iter().all(|&page| page == 0xDD), "{pages:X?}");
}

#[test]
fn a_full_chip_is_warned_of_and_updated() {
    let mut full = firmware(Chip::At90can64.code_capacity() as usize, 2).bytes().to_vec();
    full.iter_mut().filter(|byte| **byte == ERASED).for_each(|byte| *byte = 0);
    let image = firmware(700, 1);
    for dialect in &WORKING[..2] {
        let mut rack = Rack::new([speaking(1, dialect).flash(&full)]);
        assert_eq!(
            rack.flash_all(&[1], &image, &Options::default()).remove(0).warnings,
            [Warning::NoBlankPage]
        );
        rack.assert_runs(0, &image);
    }
}

#[test]
fn program_data_is_never_written_on_a_node_that_has_not_announced_itself() {
    let mut rack = Rack::new([module(2)]);
    rack.bus.attach(crate::talker::Talker::answering(|frame| {
        match (frame.data_id(), frame.data()) {
            (Some(0x601), &[_, low, high, sub, ..]) => {
                vec![Frame::new(0x581, &[0x80, low, high, sub, 0, 0, 2, 6])]
            }
            _ => Vec::new(),
        }
    }));
    rack.flash(&firmware(700, 1), &Options::default()).unwrap_err();
    assert!(!rack.sent().any(|frame| frame.data().starts_with(&[0x23, 0x50, 0x1F])));
}

#[test]
fn the_first_goes_alone_and_then_only_so_many_at_a_time() {
    let (image, ids) = (firmware(700, 1), [1, 2, 3, 4, 5, 6]);
    for (parallel, most) in [(None, 2), (NonZeroU8::new(1), 1), (NonZeroU8::new(4), 4)] {
        let (mut rack, mut options) = (Rack::new(ids.map(original)), Options::default());
        options.parallel = parallel;
        let mut left = Vec::new();
        let mut flasher = rack.flasher().on_event(|event| {
            if let Event::TimeLeft(time) = event {
                left.push(*time);
            }
        });
        flasher.flash(&ids.map(node), &image, &options).unwrap();
        drop(flasher);
        (0..6).for_each(|index| rack.assert_runs(index, &image));
        assert_eq!(overlap(&rack), (most, true));
        assert!(
            left.iter().max().unwrap() > &Duration::from_secs(15)
                && left.last().unwrap() < &Duration::from_secs(4)
        );
    }
}

#[test]
fn after_ctrl_c_or_a_failed_first_no_further_one_is_begun() {
    let (image, ids) = (firmware(2000, 1), [1, 2, 3]);
    let mut cancelled = Rack::new(ids.map(original));
    let cancel = std::sync::atomic::AtomicBool::new(false);
    let at_first_page = |event: &Event| {
        if let Event::Progress { stage: Stage::Writing, .. } = event {
            cancel.store(true, std::sync::atomic::Ordering::Relaxed);
        }
    };
    cancelled
        .flasher()
        .cancel_on(&cancel)
        .on_event(at_first_page)
        .flash(&ids.map(node), &image, &Options::default())
        .unwrap();

    let mut worn = Rack::new(ids.map(original));
    worn.module_mut(0).stick_cell(ByteAddress(1000), ERASED);
    let outcomes = worn.flash_all(&ids, &image, &Options::default());
    assert_eq!(outcomes[2].result.clone().unwrap_err().cause, Cause::FirstFailed(node(1)));
    for rack in [cancelled, worn] {
        (1..3).for_each(|index| rack.assert_restarted_unchanged(index));
    }
}
