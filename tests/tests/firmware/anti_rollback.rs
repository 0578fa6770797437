//! The security counter, against a host that skips the flasher's own checks.

use elmbflash_images::{Image, KnownFlash, SealedImage, Stream};
use elmbflash_protocol::status::Fault;
use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, crc32, object};
use elmbflash_tests::chip::{Moment, Reset};
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

use crate::burst;
use crate::host::*;

pub fn counted(chip: Chip, code: &Image, counter: u8) -> SealedImage {
    let request = code.signing_request(chip, "Demo", "1").unwrap();
    request.with_counter(counter).unwrap().sign(&KEY).unwrap()
}

/// A demo of its own for each counter.
pub fn release(chip: Chip, counter: u8) -> SealedImage {
    counted(chip, &firmware::extended_demo(chip, 300, counter.into()), counter)
}

/// It holds `image`, as a programmer would have left it.
pub fn holding(image: &SealedImage) -> Setup {
    let setup = anti_rollback(image.chip());
    Setup { application: firmware::section(image), ..setup }
}

fn send(rig: &mut Rig, image: &SealedImage) -> Option<Fault> {
    let (before, after) = (image.signature_records().unwrap(), [image.commit_record()]);
    send_stream(rig, &Stream::pack(&before, image.body(), &KnownFlash::unknown(), &after)).fault
}

fn counter(rig: &mut Rig) -> u8 {
    rig.read(object::SECURITY_COUNTER).unwrap()[0]
}

#[track_caller]
fn assert_refuses(rig: &mut Rig, image: &SealedImage) {
    assert_eq!(send(rig, image), Some(Fault::Manifest));
    let page = image.chip().counter_page();
    let is_harmless = rig.chip().flash_operations().iter().all(|change| change.page() == page);
    assert!(is_harmless, "a refused image changed the application");
}

/// The application section without the counter's page.
pub fn shown(rig: &Rig) -> Vec<u8> {
    let mut section = rig.chip().application_section().to_vec();
    section[rig.chip().chip().counter_page().start().0 as usize..][..PAGE_SIZE].fill(ERASED);
    section
}

#[test]
fn the_counter_only_rises() {
    for chip in CHIPS {
        let mut rig = in_bootloader(&anti_rollback(chip));
        assert_eq!(counter(&mut rig), 0);
        let same_counter = counted(chip, &firmware::demo(chip), 7);
        for (image, value) in [(release(chip, 7), 7), (same_counter, 7), (release(chip, 255), 255)]
        {
            assert_eq!(send(&mut rig, &image), None);
            assert!(shown(&rig) == firmware::section(&image));
            let operations = rig.chip().flash_operations().len();
            rig.reset(Reset::PowerOn);
            for lower in [0, value - 1] {
                assert_eq!(send(&mut rig, &release(chip, lower)), Some(Fault::Manifest));
            }
            assert_eq!(counter(&mut rig), value);
            assert_eq!(rig.chip().flash_operations().len(), operations);
        }
        assert!(starts_after_power_cycle(&mut rig));
        rig.assert_rest_untouched();
    }
}

#[test]
fn neither_a_forged_counter_nor_a_long_version_counts() {
    let chip = Chip::At90can64;
    let mut rig = in_bootloader(&holding(&release(chip, 5)));
    let long_version = firmware::demo(chip).signing_request(chip, "Demo", &"z".repeat(32)).unwrap();
    assert_refuses(&mut rig, &long_version.sign(&KEY).unwrap());

    let mut records = release(chip, 4).signature_records().unwrap();
    records[1].1[107] = 200;
    let stream = Stream::pack(&records, &[], &KnownFlash::unknown(), &[]);
    assert_eq!(send_stream(&mut rig, &stream).fault, Some(Fault::Signature));
    assert_eq!(counter(&mut rig), 5);
}

#[test]
fn the_counter_outlives_a_damaged_application() {
    let chip = Chip::At90can64;
    let mut rig = in_bootloader(&holding(&release(chip, 5)));
    rig.chip_mut().program_flash(ByteAddress(0x300), b"damage");
    assert!(!starts_after_power_cycle(&mut rig));
    assert_refuses(&mut rig, &release(chip, 4));
}

#[test]
fn a_counter_that_cannot_be_stored_stops_every_update() {
    let chip = Chip::At90can64;
    let mut rig = holding(&release(chip, 5)).rig();
    let cell = chip.counter_page().byte(u8::MAX);
    rig.chip_mut().stick_cell(cell, 0xFF, ERASED);
    rig.emergency();
    assert_eq!(send(&mut rig, &release(chip, 4)), Some(Fault::FlashCell));
    assert_eq!(rig.settled_status().address, cell);
    assert!(starts_after_power_cycle(&mut rig));
}

#[test]
fn the_counters_page_reads_as_erased() {
    for chip in CHIPS {
        let image = release(chip, 9);
        let (mut rig, page) = (in_bootloader(&holding(&image)), chip.counter_page());
        assert!(rig.chip().application_section() != firmware::section(&image));
        let section_digest = crc32(&firmware::section(&image)).to_le_bytes();
        assert_eq!(rig.read(object::SECTION_DIGEST).unwrap(), section_digest);
        let page_digest = crc32(&[ERASED; PAGE_SIZE]).to_le_bytes();
        assert_eq!(rig.read(object::page_digest(page)).unwrap(), page_digest);
        assert_eq!(burst::read(&mut rig, false, page.start().0, 37), [ERASED; 7 * 37]);
        let [high, low] = page.byte(u8::MAX).word().0.to_be_bytes();
        assert_eq!(rig.instruct([0x28, high, low, 0]).unwrap()[3], ERASED);
    }
}

#[test]
fn an_image_may_reach_the_counters_page_but_not_enter_it() {
    let chip = Chip::At90can64;
    let ending_at = |end: u32| {
        let mut code = firmware::demo(chip).bytes().to_vec();
        code.resize(end as usize - 376, 0);
        let image = counted(chip, &Image::from_flash(&code), 6);
        assert_eq!(image.length().0, end);
        image
    };
    let mut rig = in_bootloader(&holding(&release(chip, 5)));
    let limit = chip.counter_page().start().0;
    assert_refuses(&mut rig, &ending_at(limit + 2));

    // Its manifest opens the page at which it ends.
    let largest = ending_at(limit);
    let attack = [(chip.counter_page(), [ERASED; PAGE_SIZE])];
    let records = [&largest.signature_records().unwrap()[..], &attack].concat();
    send_stream(&mut rig, &Stream::pack(&records, &[], &KnownFlash::unknown(), &[]));
    assert_eq!(rig.chip().flash_operations().len(), 1, "only the first copy of the counter");
    assert_eq!(send(&mut rig, &largest), None);
    assert_eq!(counter(&mut rig), 6);
    assert!(shown(&rig) == firmware::section(&largest));
}

/// After each cut the attacker is first on the bus, before the bootloader has checked anything.
#[test]
fn no_power_cut_lowers_the_counter_or_raises_it_early() {
    for chip in CHIPS {
        let (old, new) = (release(chip, 5), release(chip, 9));
        let (below_old, below_new) = (release(chip, 4), release(chip, 8));
        let setup = holding(&old);
        let mut uncut = in_bootloader(&setup);
        assert_eq!(send(&mut uncut, &new), None);
        let operations = uncut.chip().flash_operations();
        let copies = operations.iter().filter(|change| change.page() == chip.counter_page());
        assert_eq!(copies.count(), 3, "a write, then an erase and a write");

        let inside = (0..4).map(|seed| (Moment::Inside, seed));
        let moments = [(Moment::Before, 0), (Moment::After, 0)].into_iter().chain(inside);
        for operation in 0..operations.len() {
            for (moment, seed) in moments.clone() {
                let application = uncut.chip().section_if_cut(operation, moment, seed);
                let is_new =
                    application.starts_with(new.body()) && application.ends_with(&new.trailer().0);
                let mut rig = Setup { application, ..setup.clone() }.rig();
                rig.emergency();
                assert_refuses(&mut rig, if is_new { &below_new } else { &below_old });
                let expected = if is_new { 9 } else { 5 };
                assert_eq!(counter(&mut rig), expected, "{moment:?} operation {operation}");
                let stored = chip.counter_page().byte(u8::MAX).0 as usize;
                assert_eq!(!rig.chip().flash()[stored], expected);
                rig.assert_rest_untouched();
            }
        }
        println!("{chip}: {} cuts", operations.len() * moments.count());
    }
}
