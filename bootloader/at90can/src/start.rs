//! The way into a bootloader and out of it.

use core::arch::asm;

use elmbflash_bootloader::{Bootloader, Step};
use elmbflash_protocol::settings;

use crate::{At90can, peripherals};

/// Emits a boot-section program's first bytes: a jump, the settings with `KEY_SIZE` bytes of room
/// for a key, and the start-up code that leads to `main`. Call it once, anywhere; it does nothing
/// there. (`global_asm!` loses the chip's instruction set in a link-time optimised build.)
///
/// The entry is the same after a reset and after a jump from the application, so it assumes
/// nothing: interrupts may be on, and the watchdog about to bite.
#[inline(always)]
pub fn emit_entry<const KEY_SIZE: u32>() {
    // SAFETY: adds no instruction to the caller. What it emits runs before any Rust code.
    unsafe {
        asm!(
            ".pushsection .vectors,\"ax\",@progbits",
            "rjmp 1f",
            ".fill {settings}, 1, 0xFF",
            ".popsection",

            ".pushsection .init2,\"ax\",@progbits",
            "1:",
            "clr r1",
            "out 0x3F, r1", // SREG
            // The watchdog off or, if it is fused on, as slow as it goes.
            "wdr",
            "ldi r24, 0x18",
            "ldi r25, 0x07",
            "sts 0x60, r24",
            "sts 0x60, r25",
            "ldi r24, 0xFF",
            "ldi r25, 0x10",
            "out 0x3E, r25", // SPH
            "out 0x3D, r24", // SPL
            ".popsection",

            // The linker puts the set-up of static data in between.
            ".pushsection .init9,\"ax\",@progbits",
            "jmp main",
            ".popsection",
            settings = const settings::KEY_MODULUS - settings::BIT_TIMING + KEY_SIZE + settings::PINS_SIZE,
        );
    }
}

/// Runs the bootloader until it starts the application.
#[inline(always)]
pub fn run<const SECURE: bool, const ANTI_ROLLBACK: bool>(
    bootloader: &mut Bootloader<At90can<SECURE, ANTI_ROLLBACK>>,
) -> ! {
    bootloader.board_mut().start();
    bootloader.boot();
    while bootloader.step() != Step::StartApplication {}
    peripherals::hand_over(bootloader.is_trial());
    // SAFETY: the logic has judged the application whole, and nothing returns here. The jump is
    // indirect so that the linker cannot shorten it to one that wraps around the flash.
    unsafe { asm!("ijmp", in("Z") 0u16, options(noreturn)) }
}
