//! Runs the test programs.

use std::time::Duration;

use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::Device;
use elmbflash_tests::assemble;
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset, Rule};

pub type Lenient = elmbflash_emulator::EmulatedChip;

pub const CLOCK_HZ: u32 = 4_000_000;
const NO_BOOTLOADER: Fuses = Fuses { boot_reset: false, watchdog_on: false };

/// A chip, just powered, with `source` in its boot section.
pub fn boot_with(chip: Chip, fuses: Fuses, source: &str) -> EmulatedChip {
    let mut emulated = EmulatedChip::new(chip, CLOCK_HZ, fuses, 1);
    emulated.program_flash(chip.boot_start(), &assemble(source));
    emulated.reset(Reset::PowerOn);
    emulated
}

pub fn boot(source: &str) -> EmulatedChip {
    boot_with(Chip::At90can128, Fuses::default(), source)
}

pub fn with_application(mut chip: EmulatedChip, source: &str) -> EmulatedChip {
    chip.program_flash(ByteAddress(0), &assemble(source));
    chip
}

/// A chip that goes on after a broken rule, just powered, with `image` and no bootloader.
pub fn lenient(chip: Chip, image: &[u8]) -> Lenient {
    let mut emulated = Lenient::new(chip, CLOCK_HZ, NO_BOOTLOADER.into(), 1);
    emulated.program_flash(ByteAddress(0), image);
    emulated.reset(Reset::PowerOn);
    emulated
}

/// A program that sets up the stack, clears r2 to r9 and runs `main`. Only `vector` has a handler.
pub fn with_handler(vector: &str, handler: &str, main: &str) -> Vec<u8> {
    assemble(&format!(
        "0: jmp main $ .rept 36 $ .if . - 0b == 4 * {vector}_vect_num $ jmp handler
        .else $ jmp unhandled $ .endif $ .endr
        unhandled: jmp 0 $ handler: {handler} $ reti
        main: stack $ .irp r, 2,3,4,5,6,7,8,9 $ clr \\r $ .endr $ {main}"
    ))
}

/// A strict chip, just powered, with [`with_handler`]'s program and no bootloader.
pub fn interrupted(vector: &str, handler: &str, main: &str) -> EmulatedChip {
    let mut chip = EmulatedChip::new(Chip::At90can128, CLOCK_HZ, NO_BOOTLOADER, 1);
    chip.program_flash(ByteAddress(0), &with_handler(vector, handler, main));
    chip.reset(Reset::PowerOn);
    chip
}

/// The cycles that `timed` takes after `setup`, as timer 3 counts them.
pub fn cycles_of(setup: &str, timed: &str) -> u16 {
    let chip = run(&format!("{setup} $ put TCCR3B, 1 $ {timed} $ lds r2, TCNT3L $ lds r3, TCNT3H"));
    // LDS reads in its second cycle.
    u16::from_le_bytes([chip.data()[2], chip.data()[3]]) - 1
}

pub fn run_for(chip: &mut Lenient, microseconds: u64) {
    chip.advance(chip.now() + Duration::from_micros(microseconds));
}

/// The chip after 30 ms of `source`.
pub fn run(source: &str) -> EmulatedChip {
    let mut chip = boot(source);
    run_for(&mut chip, 30_000);
    chip
}

/// The rule that the chip breaks within 30 ms.
pub fn broken_by(mut chip: EmulatedChip) -> Option<Rule> {
    run_for(&mut chip, 30_000);
    chip.take_violations().first().map(|violation| violation.rule)
}

#[track_caller]
pub fn assert_breaks(source: &str, rule: Rule) {
    assert_eq!(broken_by(boot(source)), Some(rule), "{source}");
}
