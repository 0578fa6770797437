//! Interrupts, sleep and the clock prescaler.

use elmbflash_tests::chip::{EmulatedChip, register};

use crate::program::*;

/// Raises timer 0's overflow flag, with its interrupt enabled, and stops the timer.
const PENDING: &str =
    "put TIMSK0, 1 $ put TCNT0, 255 $ put TCCR0A, 1 $ nop $ put TCCR0A, 0 $ put TCCR3B, 1";

fn after_10_ms(vector: &str, handler: &str, main: &str) -> EmulatedChip {
    let mut chip = interrupted(vector, handler, main);
    run_for(&mut chip, 10_000);
    chip
}

#[test]
fn each_source_reaches_its_vector_at_its_rate() {
    let serial = "put UBRR0L, 24 $ put UBRR1L, 49";
    // The vector, what its handler must do, the set-up, and the interrupts in 40,000 cycles.
    let cases = [
        ("TIMER0_OVF", "", "put TCCR0A, 2 $ put TIMSK0, 1", 19),
        ("TIMER0_COMP", "", "put OCR0A, 99 $ put TCCR0A, 0x0B $ put TIMSK0, 2", 6),
        ("TIMER2_OVF", "", "put TCCR2A, 0x42 $ put TIMSK2, 1", 9),
        ("TIMER2_COMP", "", "put OCR2A, 99 $ put TCCR2A, 0x0B $ put TIMSK2, 2", 12),
        ("TIMER1_OVF", "", "put TCCR1A, 3 $ put TCCR1B, 0x09 $ put TIMSK1, 1", 39),
        ("TIMER1_COMPA", "", "put OCR1AL, 149 $ put TCCR1B, 0x0A $ put TIMSK1, 2", 33),
        ("TIMER1_COMPB", "", "put OCR1BL, 128 $ put TCCR1A, 1 $ put TCCR1B, 2 $ put TIMSK1, 4", 20),
        ("TIMER1_COMPC", "", "put OCR1CL, 9 $ put TCCR1B, 1 $ put TIMSK1, 8", 1),
        (
            "TIMER1_CAPT",
            "",
            "put TCCR1B, 0x18 $ put ICR1L, 149 $ put TCCR1B, 0x1A $ put TIMSK1, 32",
            33,
        ),
        (
            "TIMER3_OVF",
            "",
            "put TCCR3B, 0x10 $ put ICR3L, 150 $ put TCCR3B, 0x12 $ put TIMSK3, 1",
            16,
        ),
        ("TIMER3_COMPA", "", "put OCR3AL, 149 $ put TCCR3B, 0x0A $ put TIMSK3, 2", 33),
        ("TIMER3_COMPB", "", "put OCR3BL, 9 $ put TCCR3B, 1 $ put TIMSK3, 4", 1),
        ("TIMER3_COMPC", "", "put OCR3CL, 9 $ put TCCR3B, 1 $ put TIMSK3, 8", 1),
        ("TIMER3_CAPT", "", "put TIMSK3, 32 $ sbi IO(DDRE), 7", 1),
        ("INT0", "", "put EICRA, 3 $ put EIMSK, 1 $ sbi IO(DDRD), 0 $ sbi IO(PORTD), 0", 1),
        ("INT3", "", "put EIMSK, 8", 0),
        ("INT7", "sbrc r2, 2 $ sbi IO(PORTE), 7", "put EIMSK, 0x80 $ sbi IO(DDRE), 7", 4),
        (
            "INT4",
            "",
            "put DDRE, 16 $ put EICRB, 1 $ put EIMSK, 16 $ put OCR3AL, 149 $ put TCCR3A, 16 $ put TCCR3B, 0x0A",
            34,
        ),
        ("SPI_STC", "put SPDR, 0", "put SPCR, 0xD3 $ put SPDR, 0", 38),
        ("USART0_UDRE", "put UDR0, 0", "put UCSR0B, 0x28", 11),
        ("USART0_TX", "put UDR0, 0", "put UCSR0B, 0x48 $ put UDR0, 0", 9),
        ("USART1_UDRE", "put UDR1, 0", "put UCSR1B, 0x28", 6),
        ("USART1_TX", "", "put UCSR1B, 0x48 $ put UDR1, 0 $ put UDR1, 0", 1),
        ("USART0_RX", "", "put UCSR0B, 0x90", 0),
        ("ANALOG_COMP", "", "put ACSR, 0x4B", 1),
        ("ADC", "", "put ADCSRA, 0xEF", 23),
        ("ADC", "put TIFR0, 1", "put TCCR0A, 2 $ put ADCSRB, 4 $ put ADCSRA, 0xAA", 19),
        ("EE_READY", "sbi IO(EECR), EEMWE $ sbi IO(EECR), EEWE", "put EECR, 8", 2),
        ("SPM_READY", "put SPMCSR, 0", "put SPMCSR, 0x80", 1),
        ("TWI", "put TWCR, 0x94", "put TWCR, 0xA5", 1),
    ];
    let wrong: Vec<_> = cases
        .into_iter()
        .map(|(vector, handler, setup, expected)| {
            let (handler, main) =
                (format!("inc r2 $ {handler}"), format!("{serial} $ {setup} $ sei"));
            let chip = after_10_ms(vector, &handler, &main);
            (vector, (chip.data()[2], chip.restarts().len()), (expected, 1))
        })
        .filter(|(_, found, expected)| found != expected)
        .collect();
    assert!(wrong.is_empty(), "{wrong:?}");
}

#[test]
fn an_interrupt_takes_four_cycles_and_one_instruction_follows_sei() {
    let main = format!("{PENDING} $ sei $ inc r3 $ inc r3");
    let chip = after_10_ms("TIMER0_OVF", "lds r2, TCNT3L $ mov r4, r3 $ in r5, IO(SREG)", &main);
    // SEI, INC, the response, the vector's JMP, and the first cycle of LDS.
    assert_eq!(chip.data()[2..6], [1 + 1 + 4 + 3 + 1, 2, 1, 0]);
    assert_eq!(chip.register(register::TIFR0) & 1, 0);
}

#[test]
fn one_instruction_runs_between_two_interrupts() {
    let handler = "inc r2 $ sbrc r2, 2 $ cbi IO(EECR), EERIE $ mov r4, r3";
    let chip = after_10_ms("EE_READY", handler, "put EECR, 8 $ sei $ .rept 9 $ inc r3 $ .endr");
    assert_eq!(chip.data()[2..5], [4, 9, 4]);
}

#[test]
fn cli_right_after_sei_lets_no_interrupt_in() {
    assert_eq!(after_10_ms("TIMER0_OVF", "inc r2", &format!("{PENDING} $ sei $ cli")).data()[2], 0);
}

#[test]
fn the_lowest_vector_goes_first() {
    let main = format!("{PENDING} $ put EECR, 8 $ sei");
    let chip = after_10_ms("TIMER0_OVF", "in r2, IO(EECR) $ put EECR, 0", &main);
    assert_eq!((chip.data()[2], chip.restarts().len()), (8, 1));
}

#[test]
fn ivsel_moves_the_vectors_only_in_its_timed_sequence() {
    let handled_in_boot_section = |sequence: &str| {
        let mut chip = boot(&format!(
            "rjmp 2f $ .org 4 * TIMER0_OVF_vect_num $ rjmp 9f $ 2: stack $ {sequence} $ {PENDING} $ sei"
        ));
        chip.program_flash(Default::default(), &[0xFF, 0xCF].repeat(128));
        run_for(&mut chip, 100);
        assert_eq!(chip.register(register::SREG) & 0x80, 0, "no interrupt was taken");
        chip.is_in_bootloader()
    };
    assert!(handled_in_boot_section("put MCUCR, 1 $ put MCUCR, 2"));
    assert!(!handled_in_boot_section("put MCUCR, 2"));
    assert!(!handled_in_boot_section("put MCUCR, 1 $ nop $ nop $ put MCUCR, 2"));
}

#[test]
fn each_sleep_mode_stops_what_it_should() {
    let wakings = |vector, setup: &str, mode: u8| {
        let main = format!("{setup} $ put SMCR, {mode} $ sei $ 2: sleep $ inc r2 $ rjmp 2b");
        after_10_ms(vector, "", &main).data()[2]
    };
    let timer = "put TCCR0A, 2 $ put TIMSK0, 1";
    assert_eq!([1, 3, 5, 7, 13].map(|mode| wakings("TIMER0_OVF", timer, mode)), [19, 0, 0, 0, 0]);
    // Going to sleep starts a conversion.
    assert_eq!([3, 5].map(|mode| wakings("ADC", "put ADCSRA, 0x8F", mode)), [22, 0]);
    // Without SE, SLEEP does nothing.
    assert_eq!(run("clr r2 $ put SMCR, 4 $ sleep $ inc r2").data()[2], 1);
}

#[test]
fn waking_adds_four_cycles_to_the_response() {
    let main = "put OCR1AL, 99 $ put TIMSK1, 2 $ put SMCR, 1 $ put TCCR1B, 1 $ sei $ sleep";
    assert_eq!(after_10_ms("TIMER1_COMPA", "lds r2, TCNT1L", main).data()[2], 100 + 4 + 4 + 3 + 1);
}

#[test]
fn the_watchdog_ends_the_deepest_sleep() {
    let mut chip = boot("put WDTCR, 8 $ put SMCR, 5 $ sleep");
    run_for(&mut chip, 20_000);
    assert_eq!(chip.watchdog_resets(), 1);
}

#[test]
fn the_clock_prescaler_slows_the_timers_but_not_the_watchdog() {
    let overflows = |sequence: &str| {
        let main = format!("{sequence} $ put TCCR0A, 2 $ put TIMSK0, 1 $ sei");
        after_10_ms("TIMER0_OVF", "inc r2", &main).data()[2]
    };
    assert_eq!(overflows("put CLKPR, 0x80 $ put CLKPR, 2"), 4);
    assert_eq!(overflows("put CLKPR, 2"), 19);

    let mut chip = boot("put CLKPR, 0x80 $ put CLKPR, 3 $ put WDTCR, 8");
    run_for(&mut chip, 70_000);
    assert_eq!(chip.watchdog_resets(), 4);
}
