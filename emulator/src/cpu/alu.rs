//! Arithmetic, and the flags that it leaves in SREG.

use super::running::Running;

const C: u8 = 0x01;
const Z: u8 = 0x02;
const N: u8 = 0x04;
const V: u8 = 0x08;
const S: u8 = 0x10;
const H: u8 = 0x20;
pub const T: u8 = 0x40;
pub const I: u8 = 0x80;

/// Z, N and S for each result, if there was no overflow. An overflow toggles V and S.
const RESULT_FLAGS: [u8; 256] = {
    let mut flags = [N | S; 256];
    flags[0] = Z;
    let mut positive = 1;
    while positive < 0x80 {
        flags[positive] = 0;
        positive += 1;
    }
    flags
};

/// Z, N, V and S.
#[inline(always)]
fn result_flags(result: u8, overflow: bool) -> u8 {
    RESULT_FLAGS[usize::from(result)] ^ (u8::from(overflow) * (V | S))
}

impl Running<'_> {
    #[inline(always)]
    pub(super) fn carry(&self) -> u8 {
        self.sreg & C
    }

    #[inline(always)]
    fn set_flags(&mut self, changed: u8, flags: u8) {
        self.sreg = self.sreg & !changed | flags;
    }

    /// Sets the flags from the nine bits of a sum or a difference of `a` and `b`.
    #[inline(always)]
    fn carried(&mut self, a: u8, b: u8, wide: u16) -> u8 {
        let carries = u16::from(a ^ b) ^ wide;
        let overflow = (carries ^ carries >> 1) & 0x80 != 0;
        let flags = (carries >> 8) as u8 & C | (carries << 1) as u8 & H;
        self.set_flags(H | S | V | N | Z | C, flags | result_flags(wide as u8, overflow));
        wide as u8
    }

    #[inline(always)]
    pub(super) fn add(&mut self, a: u8, b: u8, carry: u8) -> u8 {
        self.carried(a, b, u16::from(a) + u16::from(b) + u16::from(carry))
    }

    #[inline(always)]
    pub(super) fn subtract(&mut self, a: u8, b: u8) -> u8 {
        self.carried(a, b, u16::from(a).wrapping_sub(b.into()))
    }

    /// Z stays set only if the lower bytes were zero too.
    #[inline(always)]
    pub(super) fn subtract_with_carry(&mut self, a: u8, b: u8) -> u8 {
        let (before, taken) = (self.sreg, u16::from(b) + u16::from(self.carry()));
        let result = self.carried(a, b, u16::from(a).wrapping_sub(taken));
        self.sreg &= before | !Z;
        result
    }

    /// Sets the flags of a logical operation, an increment or a decrement.
    #[inline(always)]
    pub(super) fn tested(&mut self, result: u8, overflow: bool) -> u8 {
        self.set_flags(S | V | N | Z, result_flags(result, overflow));
        result
    }

    #[inline(always)]
    pub(super) fn complement(&mut self, value: u8) -> u8 {
        self.sreg |= C;
        self.tested(!value, false)
    }

    /// `top` is the new bit 7, in its place.
    #[inline(always)]
    pub(super) fn shift_right(&mut self, value: u8, top: u8) -> u8 {
        let (result, carry) = (value >> 1 | top, value & C);
        self.set_flags(S | V | N | Z | C, carry | result_flags(result, top >> 7 != carry));
        result
    }

    /// ADIW, or SBIW with a negative constant.
    #[inline(always)]
    pub(super) fn add_to_pair(&mut self, low: u8, constant: i16) {
        let (result, carry) = self.pair(low).overflowing_add_signed(constant);
        let overflow = (self.pair(low) as i16).overflowing_add(constant).1;
        let sign = result_flags((result >> 8) as u8, overflow) & !Z;
        self.set_flags(S | V | N | Z | C, sign | (u8::from(result == 0) * Z) | u8::from(carry));
        self.set_pair(low, result);
        self.cycle += 1;
    }

    /// A fractional multiplication has a `shift` of 1.
    #[inline(always)]
    pub(super) fn multiply(&mut self, a: impl Into<i32>, b: impl Into<i32>, shift: u8) {
        let product = (a.into() * b.into()) as u16;
        self.set_flags(Z | C, (u8::from(product << shift == 0) * Z) | (product >> 15) as u8);
        self.set_pair(0, product << shift);
        self.cycle += 1;
    }
}
