//! No image panics or hangs the chip.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::VirtualBus;
use elmbflash_tests::chip::{Fuses, Reset, register::*};
use fastrand::Rng;

use crate::program::*;

const SEI: u16 = 0x9478;
const RETI: u16 = 0x9518;
const SLEEP: u16 = 0x9588;
const SPM: u16 = 0x95E8;

fn put(address: u8, value: u8) -> [u16; 3] {
    let value = u16::from(value);
    [0xE000 | (value & 0xF0) << 4 | value & 0x0F, 0x9300, address.into()]
}

/// Noise soon settles in a short loop. This code runs on, and works every peripheral.
fn register_noise(rng: &mut Rng, words: usize) -> Vec<u16> {
    let mut code = vec![0xC000 | 73];
    code.resize(74, RETI);
    // A few registers at a time make their combinations likely.
    let first = rng.u8(FIRST..=CANMSG);
    while code.len() < words {
        let address = if rng.bool() { rng.u8(FIRST..) } else { first.saturating_add(rng.u8(..24)) };
        let value = rng.u8(..) & if rng.bool() { rng.u8(..) } else { 0xFF };
        match rng.u16(..400) {
            0 => code.push(SLEEP),
            1 => code.extend([put(CLKPR, 0x80), put(CLKPR, value & value >> 4)].concat()),
            2 => code.extend([put(MCUCR, 1), put(MCUCR, value)].concat()),
            3..6 => code.extend([put(EECR, 4), put(EECR, value)].concat()),
            6..12 => code.extend([&put(SPMCSR, 1 | 1 << (value % 5))[..], &[SPM, 0x01F0]].concat()),
            12..16 => code.extend([put(CANBT1, 2), put(CANBT2, 12), put(CANBT3, 0x37)].concat()),
            16..20 => code.extend(put(CANGCON, value & 0x3A | 2)),
            20..30 => code.extend([&put(SPH, 0x10)[..], &[SEI]].concat()),
            30..100 => code.extend([0x9000, address.into()]),
            _ => code.extend(put(address, value)),
        }
    }
    code
}

fn survives(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let chip = rng.choice([Chip::At90can32, Chip::At90can64, Chip::At90can128]).unwrap();
    let words = chip.flash_size() as usize / 2;
    let code = match seed % 8 {
        0 => vec![rng.choice([0x0000, 0xFFFF, 0x940E, 0xD000, RETI, SPM, 0x920F]).unwrap(); words],
        1 | 2 => (0..words).map(|_| rng.u16(..)).collect(),
        _ => register_noise(&mut rng, 0x1000)[..0x1000].repeat(words / 0x1000),
    };
    let image: Vec<u8> = code.into_iter().flat_map(u16::to_le_bytes).collect();
    let fuses = Fuses { boot_reset: rng.bool(), watchdog_on: rng.bool() };
    let clock_hz = if seed.is_multiple_of(7) { rng.u32(1..1000) } else { CLOCK_HZ };
    let mut emulated = Lenient::new(chip, clock_hz, fuses.into(), seed);
    emulated.program_flash(ByteAddress(0), &image);
    emulated.reset(Reset::PowerOn);

    let mut bus = VirtualBus::new(125_000, seed);
    let id = bus.attach(emulated);
    let mut queued = 0;
    for _ in 0..20 {
        let frame = Frame::of_any_kind(rng.u32(..0x800), rng.bool(), rng.bool(), &[1, 2]).unwrap();
        // A full queue would make the host wait for a chip that may never acknowledge.
        if bus.host_frame_count() == queued {
            bus.send(&frame).unwrap();
            queued += 1;
        }
        bus.run_for(Duration::from_millis(2));
        let emulated = bus.device(id);
        assert!(emulated.is_running() && emulated.now() + Duration::from_secs(1) > bus.now());
        assert!(emulated.origin().callers.len() <= 8 && emulated.waits().len() < 600);
    }
    assert!(bus.device(id).violations().len() <= 200 && bus.device(id).restarts().len() <= 256);
}

#[test]
fn noise_and_random_use_of_the_registers() {
    (0..400).for_each(survives);
}

#[test]
#[ignore = "the long form of the test above"]
fn much_noise_and_random_use_of_the_registers() {
    (400..20_000).for_each(survives);
}

#[test]
fn what_does_not_fit_the_memories_is_left_out() {
    let mut chip = lenient(Chip::At90can32, &[0; 0x9000]);
    chip.program_flash(ByteAddress(u32::MAX), &[1]);
    chip.program_eeprom(0x3FF, &[1, 2]);
    run_for(&mut chip, 10_000);
    assert_eq!((chip.flash(), chip.eeprom().last()), (&[0; 0x8000][..], Some(&1)));
}
