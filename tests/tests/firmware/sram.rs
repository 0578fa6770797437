//! The deepest stack against the 4 KiB of SRAM. In every other test too, the chip stops if the stack
//! meets the static data.

use elmbflash_images::{KnownFlash, Stream};
use elmbflash_protocol::{Page, object};
use elmbflash_simulator::Traffic;
use elmbflash_tests::{Rig, Setup, firmware};

use crate::host::*;

const SRAM_SIZE: u16 = 4096;
/// For a path that these tests miss.
const RESERVE: u16 = 32;

#[track_caller]
fn assert_room(rig: &Rig, setup: &Setup, work: &str) {
    let memory = rig.chip().bootloader_memory();
    let kind = kind(setup);
    println!("{}, {kind}, {work}: {memory:?}", setup.chip);
    assert!(memory.static_data + memory.stack + RESERVE <= SRAM_SIZE, "{memory:?}");
}

/// Frames that arrive during the deepest call make it deeper.
fn on_a_busy_bus(setup: &Setup) -> Rig {
    let mut rig = in_bootloader(setup);
    rig.bus.attach(Traffic::new(setup.bitrate, 0.2, rig.node, 1));
    rig
}

#[test]
fn every_update_leaves_room() {
    for (setup, protocol) in every_way_to_update() {
        let setup = setup.at(4_000_000, 250_000);
        let mut rig = on_a_busy_bus(&setup);
        let new = suited(&setup, firmware::extended_demo(setup.chip, 300, 1));
        assert_updates(&mut rig, &new, &options(protocol));
        assert_room(&rig, &setup, &protocol.to_string());
    }
}

/// To answer these reads the bootloader first finishes its work, below the SDO server's frames.
#[test]
fn reads_that_interrupt_a_stream_leave_room_and_do_no_harm() {
    for setup in every_bootloader() {
        let chip = setup.chip;
        let new = sign(chip, &firmware::extended_demo(chip, 3000, 1), &KEY);
        let records = setup.key.iter().flat_map(|_| new.signature_records().unwrap());
        let (before, after) = (records.collect::<Vec<_>>(), [new.commit_record()]);
        let stream = Stream::pack(&before, new.body(), &KnownFlash::unknown(), &after);

        let mut rig = on_a_busy_bus(&setup);
        let condition = send_stream_with(&mut rig, &stream, |rig| {
            rig.read(object::page_digest(Page(0))).unwrap();
            // It is refused while the application is half-written.
            rig.read(object::FLASH_CHECK).ok();
        });
        assert!(condition.startable, "{condition:?}");
        rig.assert_holds(&firmware::section(&new));
        assert_room(&rig, &setup, "stream with reads");
    }
}
