//! The probe reports what a bootloader does, and leaves the module as it was.

use elmbflash_flasher::Observation;
use elmbflash_protocol::Chip;
use elmbflash_simulator::{ModuleBuilder, Quirk, Running};

use crate::rack::*;

fn probe(module: ModuleBuilder, writes: bool) -> (Rack, Vec<Observation>) {
    let mut rack = Rack::new([module]);
    let (code, eeprom) =
        (rack.module(0).application_section()[..0x8000].to_vec(), rack.module(0).eeprom().to_vec());
    let (observations, result) = rack.flasher().probe(node(1), writes);
    result.unwrap();
    assert_eq!(rack.module(0).running(), Running::Application);
    assert!(
        rack.module(0).application_section().starts_with(&code)
            && rack.module(0).eeprom() == eeprom
    );
    (rack, observations)
}

fn differing(observations: &[Observation]) -> Vec<&str> {
    observations.iter().filter(|it| it.agrees == Some(false)).map(|it| it.fact).collect()
}

#[test]
fn each_departure_shows_in_its_own_row() {
    for (quirk, facts) in [
        (Quirk::NoEntryReply, &[][..]),
        (Quirk::InstructionsAt1F50, &["object"]),
        (Quirk::WritesBytewise, &["write"]),
        (Quirk::NoWrite, &["write"]),
        (Quirk::NoEnableEcho, &["enable echo"]),
        (Quirk::NoSignature, &["signature"]),
        (Quirk::NoFlashRead, &["flash read"]),
        (Quirk::IgnoresStoredNodeId, &["node-ID"]),
    ] {
        assert_eq!(differing(&probe(original(1).quirk(quirk), true).1), facts, "{quirk:?}");
    }
}

#[test]
fn our_bootloader_agrees_in_all_and_its_flash_is_as_before() {
    let image = firmware(900, 1);
    let (rack, observations) = probe(module(1).image(&image).unwrap(), true);
    rack.assert_runs(0, &image);
    let open: Vec<_> =
        observations.iter().filter(|it| it.agrees != Some(true)).map(|it| it.fact).collect();
    assert_eq!(open, ["3000h"]);
}

#[test]
fn without_the_option_nothing_is_written_and_no_calibration_is_ever_read() {
    let (rack, _) = probe(original(1), false);
    rack.assert_restarted_unchanged(0);
    for frame in rack.sent() {
        if let [0x23, 0x50, 0x5F, 1, opcode, high, low, _] = *frame.data() {
            assert!(![0x40, 0x48, 0x4C, 0xC0].contains(&opcode) && [opcode, high] != [0xAC, 0x80]);
            assert!(opcode != 0xA0 || high == 1 && low <= 7);
        }
    }
}

#[test]
fn a_trailer_at_another_place_is_found() {
    let image = firmware(900, 1);
    let trailer = image.seal(Chip::At90can64).unwrap().trailer().0;
    let mut rack = Rack::new([original(1).image(&image).unwrap()]);
    // The simulated application reads its trailer before the probe does.
    let id = rack.ids[0];
    rack.bus.schedule(elmbflash_simulator::When::HostFrames(12), move |bus| {
        let flash = bus.device_mut(id).flash_mut();
        flash[0xDFFD..0xE000].fill(0xFF);
        flash[0xEFFD..0xF000].copy_from_slice(&trailer);
    });
    let (observations, _) = rack.flasher().probe(node(1), false);
    let row = observations.iter().find(|it| it.fact == "trailer").unwrap();
    assert!(row.agrees == Some(false) && row.seen.contains("EFFDh"), "{row:?}");
}
