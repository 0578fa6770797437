//! The watchdog, which a fuse can keep on for good.

use core::arch::asm;

/// WDTCR: off unless fused on, with the shortest period.
pub(crate) const AFTER_RESET: u8 = 0x00;
/// WDTCR: on, with a period of about 2.1 s.
pub(crate) const SLOWEST: u8 = 0x0F;

/// Restarts its count.
#[inline(always)]
pub fn feed() {
    avr_device::asm::wdr();
}

/// Puts it in its state after a reset.
pub fn reset() {
    set(AFTER_RESET);
}

#[inline(always)]
pub(crate) fn set(control: u8) {
    feed();
    // SAFETY: touches WDTCR alone. In assembly because the two writes must be within four cycles.
    unsafe {
        asm!(
            "sts 0x60, {change}",
            "sts 0x60, {control}",
            change = in(reg) 0x18u8,
            control = in(reg) control,
            options(nostack),
        );
    }
}
