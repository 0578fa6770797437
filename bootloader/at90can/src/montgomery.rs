//! A signature check's arithmetic. It spends its time in the multiply-accumulate loop, at 25 cycles
//! a byte.

use core::arch::asm;

use elmbflash_protocol::PageData;

/// With a byte of the sum in r18, leaves the new byte in r0. Each product has its own carry (r19,
/// r20), since byte + byte × byte + carry just fits 16 bits. r21 is 0.
macro_rules! column {
    () => {
        "ld r0, X+
         mul r0, r22
         add r0, r18
         adc r1, r21
         add r0, r19
         adc r1, r21
         movw r18, r0
         ld r0, Z+
         mul r0, r23
         add r0, r18
         adc r1, r21
         add r0, r20
         adc r1, r21
         mov r20, r1"
    };
}

/// See [`elmbflash_bootloader::Board::montgomery_row`].
#[inline(always)]
pub(crate) fn row(
    (sum, mut top): (&mut PageData, u8),
    (a, b): (&PageData, u8),
    (n, m): (&PageData, u8),
) -> u8 {
    // SAFETY: each pointer walks over its own 256 bytes. Y, which the compiler reserves, and r1
    // are restored.
    unsafe {
        asm!(
            "push r28",
            "push r29",
            "movw r28, r24",
            // The lowest byte comes out as 0. Dropping it is the division by 256.
            "ld r18, Y",
            column!(),
            "ldi r24, 255",
            "1:",
            "ldd r18, Y+1",
            column!(),
            "st Y+, r0",
            "dec r24",
            "brne 1b",
            "add r19, {top}",
            "clr {top}",
            "adc {top}, r21",
            "add r19, r20",
            "adc {top}, r21",
            "st Y, r19",
            "clr r1",
            "pop r29",
            "pop r28",
            top = inout(reg) top,
            out("r18") _,
            inout("r19") 0u8 => _,
            inout("r20") 0u8 => _,
            in("r21") 0u8,
            in("r22") b,
            in("r23") m,
            inout("r25r24") sum.as_mut_ptr() => _,
            inout("X") a.as_ptr() => _,
            inout("Z") n.as_ptr() => _,
        );
    }
    top
}

/// See [`elmbflash_bootloader::Board::subtract`].
#[inline(always)]
pub(crate) fn subtract(difference: &mut PageData, a: &PageData, b: &PageData) -> bool {
    let borrow: u8;
    // SAFETY: each pointer walks over its own 256 bytes. Y, which the compiler reserves, is restored.
    unsafe {
        asm!(
            "push r28",
            "push r29",
            "movw r28, r24",
            "sub r24, r24", // 256 rounds, and no borrow yet.
            "1:",
            "ld r25, X+",
            "ld r0, Z+",
            "sbc r25, r0",
            "st Y+, r25",
            "dec r24", // DEC leaves the carry alone.
            "brne 1b",
            "adc r24, r24",
            "pop r29",
            "pop r28",
            inout("r24") difference.as_mut_ptr().expose_provenance() as u8 => borrow,
            inout("r25") (difference.as_mut_ptr().expose_provenance() >> 8) as u8 => _,
            inout("X") a.as_ptr() => _,
            inout("Z") b.as_ptr() => _,
        );
    }
    borrow != 0
}
