//! The watchdog and the 16-bit timers.

use elmbflash_protocol::Chip;
use elmbflash_tests::chip::{Fuses, register};

use crate::program::*;

const START: &str = "put WDTCR, 0x08";
const STOP: &str = "put WDTCR, 0x18 $ put WDTCR, 0";

fn watchdog_resets(watchdog_on: bool, source: &str) -> usize {
    let mut chip = boot_with(Chip::At90can64, Fuses { watchdog_on, ..Fuses::default() }, source);
    run_for(&mut chip, 70_000);
    assert_eq!(chip.register(register::MCUSR) & 0x08 != 0, chip.watchdog_resets() > 0);
    chip.watchdog_resets()
}

#[test]
fn the_watchdog_bites_unless_it_is_fed_or_properly_stopped() {
    assert_eq!(watchdog_resets(false, ""), 0);
    assert_eq!(watchdog_resets(false, START), 4);
    assert_eq!(watchdog_resets(false, &format!("{START} $ 2: wdr $ rjmp 2b")), 0);
    assert_eq!(watchdog_resets(false, &format!("{START} $ {STOP}")), 0);
    assert_eq!(watchdog_resets(false, &format!("{START} $ put WDTCR, 0")), 4);
    assert_eq!(watchdog_resets(false, "put WDTCR, 0x18 $ nop $ nop $ put WDTCR, 0"), 4);
}

#[test]
fn a_watchdog_that_is_fused_on_can_only_be_slowed() {
    assert_eq!(watchdog_resets(true, STOP), 4);
    assert_eq!(watchdog_resets(true, "put WDTCR, 0x0A"), 4);
    assert_eq!(watchdog_resets(true, "put WDTCR, 0x18 $ put WDTCR, 0x0A"), 1);
}

#[test]
fn a_timer_counts_from_what_was_loaded_while_it_stood() {
    let mut chip = boot("put TCNT1H, 0xFF $ put TCNT1L, 0 $ put TCCR1B, 4");
    // 256 counts at 15,625 Hz are 16,384 µs.
    run_for(&mut chip, 16_350);
    assert_eq!(chip.register(register::TIFR1), 0);
    run_for(&mut chip, 50);
    assert_eq!(chip.register(register::TIFR1) & 1, 1);
}

#[test]
fn the_high_byte_is_latched_when_the_low_one_is_read() {
    let chip = run("put TCCR3B, 1 $ lds r2, TCNT3L $ await_set TIFR3, TOV3
        2: dec r16 $ brne 2b $ lds r3, TCNT3H $ lds r4, TCNT3L $ 3: dec r16 $ brne 3b
        lds r4, TCNT3L $ lds r5, TCNT3H");
    assert_eq!(chip.data()[3], 0);
    assert!(chip.data()[5] >= 3);
}

#[test]
fn a_compare_match_clears_the_count_and_its_flag_is_cleared_by_a_one() {
    let chip = run("clr r2 $ put OCR1AH, 0 $ put OCR1AL, 99 $ put TCCR1B, 0x0B
        2: await_set TIFR1, OCF1A $ sbi IO(TIFR1), OCF1A $ inc r2 $ rjmp 2b");
    // Every 100 × 64 cycles, for 120,000 cycles.
    assert_eq!(chip.data()[2], 18);
}
