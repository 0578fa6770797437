//! Reading and self-programming. The loops are in assembly: Rust has no pointer to flash.

use core::arch::asm;

use elmbflash_protocol::{ByteAddress, Page, PageData, settings};

use crate::{CHIP, registers};

/// The instruction that reads flash: ELPM takes address bit 16 from RAMPZ, and the AT90CAN64 has
/// no use for it.
#[cfg(feature = "at90can128")]
macro_rules! lpm {
    ($register:literal) => {
        concat!("elpm ", $register, ", Z+")
    };
}
#[cfg(not(feature = "at90can128"))]
macro_rules! lpm {
    ($register:literal) => {
        concat!("lpm ", $register, ", Z+")
    };
}
pub(crate) use lpm;

/// Values for SPMCSR.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Operation {
    Erase = 0x03,
    Write = 0x05,
}

/// Chooses the lower or upper 64 KiB.
#[inline(always)]
pub(crate) fn select_bank(bank: u8) {
    if cfg!(feature = "at90can128") {
        crate::set!(registers!(CPU).rampz(), bank & 1);
    }
}

/// Selects the bank of `address`, and returns the rest of it, for Z.
#[inline(always)]
pub(crate) fn point_at(address: ByteAddress) -> u16 {
    select_bank((address.0 >> 16) as u8);
    address.0 as u16
}

/// Fills `into`, which must be at most 256 bytes long.
#[inline(always)]
pub fn read(from: ByteAddress, into: &mut [u8]) {
    if into.is_empty() {
        return;
    }
    // SAFETY: writes `into.len()` mod 256 bytes, or 256 if that is 0: never more than `into` has.
    unsafe {
        asm!(
            "1:",
            lpm!("r0"),
            "st X+, r0",
            "dec {count}",
            "brne 1b",
            count = inout(reg) into.len() as u8 => _,
            inout("X") into.as_mut_ptr() => _,
            inout("Z") point_at(from) => _,
            options(nostack),
        );
    }
}

/// Up to three bytes, all in one bank.
#[inline(always)]
pub fn bytes<const N: usize>(from: ByteAddress) -> [u8; N] {
    const { assert!(N <= 3) };
    let mut pointer = point_at(from);
    let mut bytes = [0; N];
    // With a loop, the compiler would build them on the stack.
    macro_rules! read {
        ($($at:literal),*) => {$(
            if let Some(byte) = bytes.get_mut($at) {
                // SAFETY: reads flash only.
                unsafe {
                    asm!(lpm!("{byte}"), byte = out(reg) *byte, inout("Z") pointer, options(nostack));
                }
            }
        )*};
    }
    read!(0, 1, 2);
    let _ = pointer;
    bytes
}

/// Some of the [settings](mod@settings), which stand at the boot section's start.
#[inline(always)]
pub fn settings<const N: usize>(offset: u32) -> [u8; N] {
    bytes(ByteAddress(CHIP.boot_start().0 + offset))
}

/// A byte in the boot section's first page.
#[inline(always)]
pub fn setting(offset: u32) -> u8 {
    byte(CHIP.boot_start().page(), offset as u8)
}

/// The settings' CANBT1 to CANBT3.
#[inline(always)]
pub fn bit_timing() -> [u8; 3] {
    settings(settings::BIT_TIMING)
}

#[inline(never)]
pub(crate) fn byte(page: Page, offset: u8) -> u8 {
    let [low, bank] = page.0.to_le_bytes();
    let value;
    select_bank(bank);
    // SAFETY: reads flash only.
    unsafe {
        asm!(lpm!("{value}"), value = out(reg) value, inout("r30") offset => _, inout("r31") low => _, options(nostack));
    }
    value
}

#[inline(always)]
pub(crate) fn first_difference(page: Page, data: &PageData) -> Option<u8> {
    let (after, difference): (u16, u8);
    // SAFETY: reads `data` until Z, which starts at a page's first byte, has passed its last.
    unsafe {
        asm!(
            "1:",
            lpm!("r0"),
            "ld {difference}, X+",
            "eor {difference}, r0",
            "brne 2f",
            "cpse r30, r1",
            "rjmp 1b",
            "2:",
            difference = out(reg) difference,
            inout("X") data.as_ptr() => _,
            inout("Z") point_at(page.start()) => after,
            options(nostack),
        );
    }
    (difference != 0).then_some((after as u8).wrapping_sub(1))
}

#[inline(always)]
pub(crate) fn is_blank(page: Page) -> bool {
    let cleared_bits: u8;
    // SAFETY: reads flash only.
    unsafe {
        asm!(
            "1:",
            lpm!("r0"),
            lpm!("{bits}"),
            "and {bits}, r0",
            "com {bits}",
            "brne 2f",
            "cpse r30, r1",
            "rjmp 1b",
            "2:",
            bits = out(reg) cleared_bits,
            inout("Z") point_at(page.start()) => _,
            options(nostack),
        );
    }
    cleared_bits == 0
}

/// Fills the chip's page buffer, for the next [`Operation::Write`].
#[inline(always)]
pub(crate) fn load_buffer(data: &PageData) {
    // SAFETY: reads the 256 bytes of `data`, and clears r1 again. The flash does not change.
    unsafe {
        asm!(
            "1:",
            "ld r0, X+",
            "ld r1, X+",
            "out 0x37, {load}", // SPMCSR
            "spm",
            "subi r30, -2",
            "brne 1b",
            "clr r1",
            load = in(reg) 1u8,
            inout("X") data.as_ptr() => _,
            inout("Z") 0u16 => _,
            options(nostack),
        );
    }
}

/// Until it is no longer [`is_busy`], and reading is enabled again, the application section must
/// not be read. A page of the boot section is refused here too, whatever the logic asks.
#[inline(always)]
pub(crate) fn start(operation: Operation, page: Page) {
    if page > CHIP.last_page() {
        return;
    }
    // SAFETY: this code runs from the boot section, which the check above keeps as it is. In
    // assembly because SPM must follow the write to SPMCSR within four cycles.
    unsafe {
        asm!(
            "out 0x37, {operation}",
            "spm",
            operation = in(reg) operation as u8,
            in("Z") point_at(page.start()),
            options(nostack),
        );
    }
}

/// Makes the application section readable again after an [`Operation`].
#[inline(always)]
pub(crate) fn enable_reading() {
    // SAFETY: changes no flash. In assembly for the same reason as `start`.
    unsafe { asm!("out 0x37, {}", "spm", in(reg) 0x11u8, options(nostack)) };
}

#[inline(always)]
pub(crate) fn is_busy() -> bool {
    registers!(BOOT_LOAD).spmcsr().read().spmen().bit_is_set()
}
