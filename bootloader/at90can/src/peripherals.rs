//! Puts the chip's peripherals back as a reset leaves them, and drives the pins that a board needs.

use core::arch::asm;

use elmbflash_protocol::ByteAddress;

use crate::{CHIP, can, flash, registers, set, watchdog};

/// Data-space addresses of the registers that keep something running, all 0 after a reset.
#[rustfmt::skip]
static CONTROL_REGISTERS: [u8; 49] = [
    // The pins first, so that no output glitches while its timer stops. A board is made to be safe
    // with every pin an input: so it stands for 4 s after each power-up.
    0x21, 0x24, 0x27, 0x2A, 0x2D, 0x30, 0x33, // DDRA to DDRG
    0x22, 0x25, 0x28, 0x2B, 0x2E, 0x31, 0x34, // PORTA to PORTG
    0x44, 0x80, 0x81, 0xB0, 0x90, 0x91,       // TCCR0A, TCCR1A, TCCR1B, TCCR2A, TCCR3A, TCCR3B
    // An application that trusts these to be 0 must not put out its predecessor's duty cycle.
    0x47, 0xB3,                               // OCR0A, OCR2A
    0x89, 0x88, 0x8B, 0x8A, 0x8D, 0x8C,       // OCR1A to OCR1C, each high byte first
    0x99, 0x98, 0x9B, 0x9A, 0x9D, 0x9C,       // OCR3A to OCR3C
    0x85, 0x84, 0x95, 0x94,                   // TCNT1, TCNT3
    0x6E, 0x6F, 0x70, 0x71, 0x3D,             // TIMSK0 to TIMSK3, EIMSK
    0x4C, 0x7A, 0xBC, 0xC1, 0xC9, 0x40,       // SPCR, ADCSRA, TWCR, UCSR0B, UCSR1B, EEDR
];

/// Stops whatever is running: after a jump from a miniHV, that is the PWM that makes its voltage.
#[inline(never)]
pub(crate) fn stop() {
    // SAFETY: reads the table, each of whose addresses is an I/O register's, not memory that Rust
    // knows of. The compiler's loop is longer.
    unsafe {
        asm!(
            "1:",
            "ld r30, X+",
            "st Z, r1",
            "dec {count}",
            "brne 1b",
            count = inout(reg) CONTROL_REGISTERS.len() as u8 => _,
            inout("X") CONTROL_REGISTERS.as_ptr() => _,
            out("r30") _,
            in("r31") 0u8,
            options(nostack),
        );
    }
    can::reset();
    // Writing ones clears the flags.
    set!(registers!(TC1).tifr1(), 0x2F);
    set!(registers!(TC3).tifr3(), 0x2F);
}

/// Loads the ports from the settings at `offset`. Each PORT goes before its DDR, so that a pin
/// never shows the wrong level.
#[inline(always)]
pub(crate) fn drive_pins(offset: u32) {
    // SAFETY: writes the PORT and DDR registers alone, which stand in threes from 20h, after a PIN.
    unsafe {
        asm!(
            "1:",
            flash::lpm!("r0"),
            "com r0",
            "st -X, r0",
            flash::lpm!("r0"),
            "com r0",
            "st -X, r0",
            "dec r26",
            "cpi r26, 0x20",
            "brne 1b",
            inout("X") 0x35u16 => _, // Just beyond PORTG.
            inout("Z") flash::point_at(ByteAddress(CHIP.boot_start().0 + offset)) => _,
            options(nostack),
        );
    }
}

/// But for a `trial`, MCUSR is never written, so the application sees the reset's cause.
#[inline(always)]
pub(crate) fn hand_over(trial: bool) {
    stop();
    flash::select_bank(0);
    let mut control = watchdog::AFTER_RESET;
    if trial {
        set!(registers!(CPU).mcusr(), 0);
        control = watchdog::SLOWEST;
    }
    watchdog::set(control);
}
