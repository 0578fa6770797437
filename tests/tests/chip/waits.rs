//! What a stuck program is said to wait for.

use elmbflash_protocol::Chip;

use crate::program::*;

/// Each wait as text, in brackets unless it is direct. A timer's handler reads port C.
fn waits_of(main: &str) -> String {
    let mut chip = lenient(Chip::At90can64, &with_handler("TIMER0_OVF", "in r3, IO(PINC)", main));
    run_for(&mut chip, 1000);
    chip.forget_waits();
    run_for(&mut chip, 1000);
    let waits = chip.waits().into_iter();
    let texts =
        waits.map(|wait| if wait.direct { wait.on.to_string() } else { format!("({})", wait.on) });
    texts.collect::<Vec<_>>().join(", ")
}

#[test]
fn a_wait_for_the_outside_is_named_and_a_hang_is_not() {
    let flag = "sei $ 2: tst r2 $ breq 2b";
    let cases = [
        ("2: sbis IO(PINE), 4 $ rjmp 2b", "pin PE4"),
        ("await_set PINA, 0", "pin PA0"),
        ("put UCSR1B, 0x10 $ await_set UCSR1A, RXC1", "a byte on USART1"),
        ("put SPCR, 0x40 $ await_set SPSR, SPIF", "a device on the SPI"),
        ("put TWCR, 0x44 $ await_set TWCR, TWINT", "a device on the TWI"),
        ("await_set ACSR, ACO", "the analog comparator"),
        ("put EICRA, 0x0C $ await_set EIFR, 1", "the external interrupt INT1"),
        ("await_set TIFR3, ICF3", "a signal at an input of timer 3"),
        ("put ASSR, 8 $ put TCCR2A, 5 $ await_clear ASSR, TCR2UB", "the watch crystal of timer 2"),
        ("put XMCRA, 0x80 $ await_set 0x8000, 0", "external memory"),
        ("put EIMSK, 4 $ put SMCR, 5 $ sei $ sleep $ rjmp main", "the external interrupt INT2"),
        ("put UCSR0B, 0x90 $ put SMCR, 1 $ sei $ sleep $ rjmp main", "a byte on USART0"),
        ("put EIMSK, 4 $ put SMCR, 5 $ sei $ sleep", "the external interrupt INT2"),
        (&format!("put UCSR0B, 0x90 $ {flag}"), "(a byte on USART0)"),
        (&format!("put TIMSK0, 1 $ put TCCR0A, 1 $ {flag}"), "(the pins of port C)"),
        // Nothing outside can end any of these.
        ("put UCSR0B, 0x90 $ put TIMSK0, 1 $ put TCCR0A, 1 $ sei $ 2: wdr $ rjmp 2b", ""),
        ("put UCSR0B, 0x90 $ put SMCR, 5 $ sei $ sleep $ rjmp main", ""),
        ("sbi IO(DDRE), 4 $ await_set PINE, 4", ""),
        ("put UCSR0B, 0x18 $ await_set UCSR0A, TXC0", ""),
        ("await_set TIFR1, TOV1", ""),
        ("in r2, IO(PINA) $ await_set GPIOR0, 0", ""),
    ];
    for (main, expected) in cases {
        assert_eq!(waits_of(main), expected, "{main}");
    }
}
