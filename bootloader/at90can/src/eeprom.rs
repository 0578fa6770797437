//! The EEPROM.

use core::arch::asm;

use crate::{registers, set};

/// Whether a write is in progress, which takes 8.5 ms and blocks reads and SPM.
#[inline(always)]
pub fn is_busy() -> bool {
    registers!(EEPROM).eecr().read().eewe().bit_is_set()
}

/// Call it only when not [`is_busy`].
#[inline(never)]
pub fn read(address: u16) -> u8 {
    let eeprom = registers!(EEPROM);
    set!(eeprom.eear(), address);
    set!(eeprom.eecr(), 0x01);
    eeprom.eedr().read().bits()
}

/// Call it only when not [`is_busy`].
pub fn start_write(address: u16, value: u8) {
    let eeprom = registers!(EEPROM);
    set!(eeprom.eear(), address);
    set!(eeprom.eedr(), value);
    // SAFETY: touches EECR alone. In assembly because EEWE must follow EEMWE within four cycles.
    unsafe { asm!("sbi 0x1F, 2", "sbi 0x1F, 1", options(nostack)) };
}
