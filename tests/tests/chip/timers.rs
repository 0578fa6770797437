//! The watchdog and the timers.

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

/// Timer 1's counts and flags after each of `clocks` edges that the program makes at its pin T1.
fn steps(mode: u8, setup: &str, clocks: usize) -> Vec<(u8, u8)> {
    let (a, b) = (mode & 3, (mode & 0x0C) << 1);
    let chip = run(&format!(
        "put OCR1AL, 3 $ put OCR1BL, 1 $ put OCR1CL, 99 $ put TCCR1A, {a} $ put TCCR1B, {b} + 6
        put ICR1L, 2 $ {setup} $ point 0x100 $ .rept {clocks} $ sbi IO(DDRD), 6 $ cbi IO(DDRD), 6
        lds r2, TCNT1L $ st Z+, r2 $ in r2, IO(TIFR1) $ out IO(TIFR1), r2 $ st Z+, r2 $ .endr"
    ));
    chip.data()[0x100..][..2 * clocks].chunks(2).map(|pair| (pair[0], pair[1])).collect()
}

#[test]
fn each_kind_of_mode_counts_and_flags_as_in_the_timing_diagrams() {
    let (overflow, a, b, capture) = (0x01, 0x02, 0x04, 0x20);
    assert_eq!(steps(0, "", 5), [(1, 0), (2, b), (3, 0), (4, a), (5, 0)]);
    assert_eq!(steps(4, "", 5), [(1, 0), (2, b), (3, 0), (0, a), (1, 0)]);
    assert_eq!(steps(12, "", 4), [(1, 0), (2, b), (0, capture), (1, 0)]);
    assert_eq!(steps(14, "", 4), [(1, 0), (2, b), (0, capture | overflow), (1, 0)]);
    assert_eq!(steps(15, "", 5), [(1, 0), (2, b), (3, 0), (0, a | overflow), (1, 0)]);
    assert_eq!(steps(10, "", 5), [(1, 0), (2, b), (1, capture), (0, b), (1, overflow)]);
    // A write to the count hides the match at the next clock.
    assert_eq!(steps(4, "put TCNT1L, 3", 2), [(4, 0), (5, 0)]);
}

#[test]
fn a_pwm_mode_takes_a_new_top_at_the_top_or_at_the_bottom() {
    let counts = |mode| steps(mode, "put OCR1AL, 1", 9).into_iter().map(|(count, _)| count);
    assert!(counts(4).eq([1, 0, 1, 0, 1, 0, 1, 0, 1]));
    assert!(counts(15).eq([1, 2, 3, 0, 1, 0, 1, 0, 1]));
    assert!(counts(9).eq([1, 2, 3, 2, 1, 0, 1, 0, 1]));
}

#[test]
fn a_compare_unit_drives_its_pin() {
    let high_cycles = |control: u8| {
        let setup = format!("put DDRB, 0x80 $ put OCR0A, 63 $ put TCCR0A, {control}");
        let mut chip = boot(&setup);
        run_for(&mut chip, 10_000);
        let is_high = |_: &u32| {
            chip.run_cycles(2);
            chip.register(register::PINB) == 0x80
        };
        2 * (0..4 * 255 * 256).filter(is_high).count()
    };
    let all = 8 * 255 * 256;
    // Fast PWM, inverted, phase correct, and toggling in CTC mode.
    assert_eq!(
        [0x6A, 0x7A, 0x62, 0x1A].map(high_cycles),
        [all / 4, all / 4 * 3, all / 255 * 63, all / 2]
    );
}

#[test]
fn a_timer_that_nobody_reads_ends_up_where_a_watched_one_does() {
    for (a, b) in [(0x40, 0x09), (0x01, 0x01), (0x43, 0x19), (0x41, 0x11), (0x00, 0x01)] {
        let setup = format!("put DDRB, 0x20 $ put OCR1AL, 77 $ put TCCR1A, {a} $ put TCCR1B, {b}");
        let state = |main: &str| {
            let mut chip = boot(&format!("{setup} $ 2: {main} $ rjmp 2b"));
            chip.run_cycles(1_000_000);
            [register::TCNT1L, register::TIFR1, register::PINB].map(|r| chip.register(r))
        };
        assert_eq!(state("lds r2, TCNT1L"), state("lds r2, 0x100"), "{a:02X}h, {b:02X}h");
    }
}

#[test]
fn the_prescaler_can_be_held_and_restarted() {
    let chip = run("put GTCCR, 0x81 $ put TCCR0A, 2 $ put TCCR2A, 2 $ .rept 80 $ nop $ .endr
        in r2, IO(TCNT0) $ lds r3, TCNT2 $ put GTCCR, 0 $ .rept 15 $ nop $ .endr
        in r4, IO(TCNT0) $ in r5, IO(TCNT0)");
    assert_eq!(chip.data()[2..6], [0, 10, 1, 2]);
}
