//! RSA-2048 PKCS#1 v1.5 verification with SHA-256 and e = 65537 (RFC 8017), a little at a time.
//!
//! With R = 2²⁰⁴⁸, a Montgomery multiplication gives a × b / R mod n, and 18 of them give s⁶⁵⁵³⁷:
//!
//! | Step | Multiplies | Gives |
//! |---|---|---|
//! | 0 | R² (stored with the key) by s | s R |
//! | 1 to 16 | the value by itself | s⁶⁵⁵³⁶ R |
//! | 17 | the value by s | s⁶⁵⁵³⁷ |
//!
//! Nothing here is secret, so nothing needs constant time.

use elmbflash_protocol::manifest::{CHECK_STEPS, SIGNATURE_SIZE};
use elmbflash_protocol::{ByteAddress, settings};

use crate::Board;

/// Low byte first, except for the signature, which is as RFC 8017 writes it.
type Number = [u8; SIGNATURE_SIZE];

/// About 25 ms at 4 MHz.
const ROWS_AT_A_TIME: u8 = 16;

/// The end of the padding, then the DER that says "SHA-256".
const DIGEST_INFO: [u8; 20] = [
    0x00, 0x30, 0x31, 0x30, 0x0D, 0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, 0x01,
    0x05, 0x00, 0x04, 0x20,
];

/// A check's working memory, which must not change between calls.
pub struct Numbers<'a> {
    /// n.
    pub modulus: &'a mut Number,
    /// The last multiplication's result.
    pub value: &'a mut Number,
    /// The multiplication in progress.
    pub sum: &'a mut Number,
}

/// How far a check against the key in the boot section has come.
#[derive(Default)]
pub struct Check {
    step: u8,
    row: u8,
    /// Byte 256 of the sum.
    top: u8,
}

impl Check {
    /// A check at its start.
    pub const fn new() -> Self {
        Self { step: 0, row: 0, top: 0 }
    }

    pub(crate) fn steps_done(&self) -> u8 {
        self.step
    }

    /// Works a little. In the end it says whether `signature` is that of a message with this `hash`.
    pub fn advance(
        &mut self,
        board: &mut impl Board,
        Numbers { modulus, value, sum }: Numbers<'_>,
        signature: &Number,
        hash: &[u8; 32],
    ) -> Option<bool> {
        if self.row == 0 {
            if self.step == 0 {
                read_key(board, settings::KEY_MODULUS, modulus);
                reverse(sum, signature);
                if !board.subtract(value, sum, modulus) {
                    // s + n would give the same result as s.
                    return Some(false);
                }
                read_key(board, settings::KEY_R_SQUARED, value);
            }
            sum.fill(0);
            self.top = 0;
        }

        let inverse =
            board.flash_byte(board.chip().boot_start().page(), settings::KEY_INVERSE as u8);
        let by_signature = self.step == 0 || self.step == CHECK_STEPS - 1;
        loop {
            let b = if by_signature {
                signature[usize::from(!self.row)]
            } else {
                value[usize::from(self.row)]
            };
            let m = value[0].wrapping_mul(b).wrapping_add(sum[0]).wrapping_mul(inverse);
            self.top = board.montgomery_row((sum, self.top), (value, b), (modulus, m));
            self.row = self.row.wrapping_add(1);
            if self.row.is_multiple_of(ROWS_AT_A_TIME) {
                break;
            }
        }
        if self.row != 0 {
            return None;
        }

        // The sum is below 2n.
        if board.subtract(value, sum, modulus) && self.top == 0 {
            *value = *sum;
        }
        self.step += 1;
        (self.step == CHECK_STEPS).then(|| {
            reverse(sum, value);
            is_padded_hash(sum, hash, value)
        })
    }
}

/// Builds the one right block in `expected` and compares all of it: parsing invites forgeries.
#[inline(always)]
fn is_padded_hash(block: &Number, hash: &[u8; 32], expected: &mut Number) -> bool {
    const HASH_AT: usize = SIGNATURE_SIZE - 32;
    expected.fill(0xFF);
    expected[0] = 0x00;
    expected[1] = 0x01;
    expected[HASH_AT - DIGEST_INFO.len()..HASH_AT].copy_from_slice(&DIGEST_INFO);
    expected[HASH_AT..].copy_from_slice(hash);
    block == expected
}

#[inline(never)]
fn reverse(into: &mut Number, from: &Number) {
    for (byte, &from_end) in into.iter_mut().zip(from.iter().rev()) {
        *byte = from_end;
    }
}

/// Reads a part of the key, at one of the offsets in [`settings`].
#[inline(always)]
pub(crate) fn read_key(board: &mut impl Board, offset: u32, into: &mut [u8]) {
    board.read_flash(ByteAddress(board.chip().boot_start().0 + offset), into);
}
