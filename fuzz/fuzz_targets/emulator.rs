//! No image, and no frames, panic or hang the emulated chip.
#![no_main]

use std::time::Duration;

use arbitrary::Arbitrary;
use elmbflash_emulator::{EmulatedChip, Fuses, Reset};
use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::VirtualBus;

/// A slow clock gives a few cycles the time for the watchdog, the EEPROM and some frames.
const CLOCK_HZ: u32 = 500_000;
/// The bit rate of a controller whose timing registers are as after a reset.
const BITRATE: u32 = CLOCK_HZ / 4;

#[derive(Arbitrary, Debug)]
enum Piece {
    Word(u16),
    /// LDI and STS, which the fuzzer would be slow to find by itself.
    Write {
        register: u8,
        value: u8,
    },
    Read {
        register: u8,
    },
}

#[derive(Arbitrary, Debug)]
struct Input {
    chip: u8,
    boot_reset: bool,
    watchdog_on: bool,
    /// Each one's identifier, and whether it is extended and remote.
    frames: [(u8, bool, bool); 4],
    code: Vec<Piece>,
}

fn words(piece: &Piece) -> Vec<u16> {
    match *piece {
        Piece::Word(word) => vec![word],
        Piece::Write { register, value } => {
            let value = u16::from(value);
            vec![0xE000 | (value & 0xF0) << 4 | value & 0x0F, 0x9300, register.into()]
        }
        Piece::Read { register } => vec![0x9100, register.into()],
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let kind = [Chip::At90can32, Chip::At90can64, Chip::At90can128][usize::from(input.chip % 3)];
    let mut fuses = Fuses::default();
    (fuses.boot_reset, fuses.watchdog_on) = (input.boot_reset, input.watchdog_on);
    let code: Vec<u8> = input.code.iter().flat_map(words).flat_map(u16::to_le_bytes).collect();
    let mut chip = EmulatedChip::new(kind, CLOCK_HZ, fuses, 1);
    chip.program_flash(ByteAddress(0), &code);
    chip.program_flash(kind.boot_start(), &code);
    chip.reset(Reset::PowerOn);

    let mut bus = VirtualBus::new(BITRATE, 1);
    let id = bus.attach(chip);
    for (identifier, extended, remote) in input.frames {
        let frame = Frame::of_any_kind(identifier.into(), extended, remote, &[1, 2]).unwrap();
        bus.send(&frame).unwrap();
        bus.run_for(Duration::from_millis(5));
        let chip = bus.device(id);
        assert!(chip.is_running() && chip.now() >= bus.now());
        assert!(chip.origin().callers.len() <= 8 && chip.restarts().len() <= 256);
        assert!(chip.waits().iter().all(|wait| wait.pc.0 < kind.flash_size()));
    }
});
