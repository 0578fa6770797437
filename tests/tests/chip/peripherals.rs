//! Pins, the serial interfaces, the analog inputs, fuses and the external memory interface.

use elmbflash_protocol::Chip;
use elmbflash_tests::chip::Fuses;

use crate::program::*;

/// `timed` polls, so it may take one turn of its loop longer than the peripheral does.
#[track_caller]
fn assert_takes(setup: &str, timed: &str, cycles: u16) {
    let found = cycles_of(setup, timed);
    assert!((cycles..cycles + 16).contains(&found), "{timed}: {found} cycles, not {cycles}");
}

#[test]
fn a_pin_reads_what_drives_it_or_its_pull_up() {
    let chip = run("put DDRA, 0x0F $ put PORTA, 0x35 $ nop $ in r2, IO(PINA)
        put PINA, 0x03 $ sbi IO(PINA), 7 $ in r3, IO(PORTA)
        put MCUCR, 0x10 $ in r4, IO(PINA) $ in r5, IO(PIND) $ put PORTG, 0xFF $ in r6, IO(PORTG)");
    // PD6 is the transceiver's recessive level, and port G has five pins.
    assert_eq!(chip.data()[2..7], [0x35, 0xB6, 0x06, 0x40, 0x1F]);
}

#[test]
fn a_usart_takes_a_frame_time_for_each_byte() {
    let sent = "put UDR0, 0 $ await_set UCSR0A, TXC0";
    let setup = "put UBRR0L, 12 $ put UCSR0B, 8";
    assert_takes(setup, sent, 10 * 16 * 13);
    assert_takes(&format!("{setup} $ put UCSR0A, 2"), sent, 10 * 8 * 13);
    // Seven bits, parity and two stop bits.
    assert_takes(&format!("{setup} $ put UCSR0C, 0x2C"), sent, 11 * 16 * 13);
    assert_takes(setup, "put UDR0, 0 $ await_set UCSR0A, UDRE0", 0);
    assert_takes(setup, "put UDR0, 0 $ put UDR0, 0 $ await_set UCSR0A, UDRE0", 10 * 16 * 13);

    let chip = run("put UCSR1B, 8 $ put UDR1, 'a' $ put UDR1, 'b' $ put UDR1, 'c'");
    assert_eq!(chip.serial_output(1), b"ab", "the third byte finds the buffer full");
}

#[test]
fn an_spi_master_clocks_eight_bits_in_from_the_miso_pin() {
    let sent = "put SPDR, 0x55 $ await_set SPSR, SPIF";
    assert_takes("put SPCR, 0x52", sent, 8 * 64);
    assert_takes("put SPCR, 0x52 $ put SPSR, 1", sent, 8 * 32);
    let chip = run(&format!(
        "put SPCR, 0x52 $ {sent} $ in r2, IO(SPDR) $ in r3, IO(SPSR) $ sbi IO(PORTB), 3
        put SPDR, 0 $ {sent} $ in r4, IO(SPSR) $ in r5, IO(SPDR)"
    ));
    assert_eq!(chip.data()[2..6], [0x00, 0x00, 0xC0, 0xFF]);
}

#[test]
fn nothing_acknowledges_on_the_two_wire_interface() {
    let step = ".macro step control, to $ put TWCR, \\control $ await_set TWCR, TWINT
        lds \\to, TWSR $ .endm";
    let chip = run(&format!(
        "{step} $ step 0xA4, r2 $ put TWDR, 0x40 $ step 0x84, r3 $ put TWDR, 0 $ step 0x84, r4
        step 0xA4, r5 $ put TWDR, 0x41 $ step 0x84, r6 $ step 0xC4, r7 $ step 0x84, r8
        put TWCR, 0x94 $ await_clear TWCR, TWSTO $ lds r9, TWSR $ put TWDR, 0 $ lds r10, TWCR"
    ));
    assert_eq!(chip.data()[2..11], [0x08, 0x20, 0x30, 0x10, 0x48, 0x50, 0x58, 0xF8, 0x0C]);
    let started = format!("{step} $ put TWBR, 12 $ put TWSR, 1 $ step 0xA4, r2");
    assert_takes(&started, "step 0x84, r2", 9 * (16 + 2 * 12 * 4));
}

#[test]
fn the_adc_converts_the_bandgap_and_the_pins() {
    let convert = "put ADCSRA, 0xC5 $ await_clear ADCSRA, ADSC";
    assert_takes("", convert, 25 * 32);
    assert_takes(convert, convert, 13 * 32);
    let result = |multiplexer: u8| {
        let read = "lds r2, ADCL $ lds r3, ADCH";
        let chip = run(&format!("put PORTF, 2 $ put ADMUX, {multiplexer} $ {convert} $ {read}"));
        u16::from_le_bytes([chip.data()[2], chip.data()[3]])
    };
    // ADC0, ADC1, the bandgap against 5 V and 2.56 V, left-adjusted, and ADC0 less ADC1.
    assert_eq!(
        [0x40, 0x41, 0x5E, 0xDE, 0x7E, 0x50].map(result),
        [0, 1023, 225, 440, 225 << 6, 0x200]
    );

    let chip = run(&format!(
        "put PORTF, 1 $ lds r2, ADCL $ {convert} $ lds r2, ADCH $ {convert} $ lds r3, ADCH"
    ));
    assert_eq!(chip.data()[2..4], [0, 3], "a read of ADCL holds the result until ADCH is read");
}

#[test]
fn the_comparator_compares_and_can_trigger_a_capture() {
    let chip = run("in r2, IO(ACSR) $ put TCNT1L, 7 $ put ACSR, 0x44 $ nop $ in r3, IO(ACSR)
        in r4, IO(TIFR1) $ sbi IO(PORTE), 3 $ nop $ in r5, IO(ACSR) $ lds r6, ICR1L");
    assert_eq!(chip.data()[2..7], [0x00, 0x74, 0x00, 0x54, 7]);
}

#[test]
fn lpm_reads_the_fuses_and_the_lock_bits_after_blbset() {
    let source = ".irp z, 0,1,2,3 $ point \\z $ put SPMCSR, 9 $ lpm 2+\\z, Z $ .endr";
    let read = |watchdog_on| {
        let fuses = Fuses { watchdog_on, ..Fuses::default() };
        let mut chip = boot_with(Chip::At90can64, fuses, source);
        run_for(&mut chip, 100);
        chip.data()[2..6].to_vec()
    };
    assert_eq!(read(false), [0xFF, 0xFF, 0xFF, 0xD8]);
    assert_eq!(read(true), [0xFF, 0xFF, 0xFF, 0xC8]);
}

#[test]
fn external_memory_costs_its_wait_states_and_stores_nothing() {
    assert_eq!(cycles_of("put XMCRA, 0x80", "lds r4, 0x8000"), 3);
    assert_eq!(cycles_of("put XMCRA, 0xC9", "sts 0x8000, r4"), 5);
    assert_eq!(cycles_of("put XMCRA, 0xC9", "sts 0x7FFF, r4"), 4);
    assert_eq!(run("put XMCRA, 0x80 $ put 0x1234, 7 $ lds r2, 0x1234").data()[2], 0x34);
}
