//! The state of the chip as it passes between application and bootloader.

use elmbflash_flasher::Protocol;
use elmbflash_images::Image;
use elmbflash_protocol::{ByteAddress, Chip, object};
use elmbflash_simulator::Port;
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset, register::*};
use elmbflash_tests::{CHIPS, Rig, Setup, assemble, firmware};

use crate::host::*;

/// Leaves all that it can running, and jumps as NIKHEF's applications do. The CAN controller is
/// on another bit rate, with a frame waiting; an EEPROM write of the byte that is there has begun.
const UNTIDY_APPLICATION: &str = r"
    rjmp 2f
2:  put MCUSR, 0 $ put SPH, 0x02 $ put SPL, 0x00 $ ldi r16, 0x55 $ mov r1, r16
    put WDTCR, 0x18 $ put WDTCR, 0x08
    put DDRB, 0xF0 $ put DDRE, 0x38
    put OCR0A, 9 $ put TCCR0A, 0x69 $ put TIMSK0, 0x03
    put OCR2A, 9 $ put TCCR2A, 0x69 $ put TIMSK2, 0x03
    put OCR1AH, 0 $ put OCR1AL, 9 $ put TCCR1A, 0xAB $ put TCCR1B, 0x19 $ put TIMSK1, 0x0F
    put OCR3AH, 0 $ put OCR3AL, 9 $ put TCCR3A, 0xA9 $ put TCCR3B, 0x09 $ put TIMSK3, 0x0F
    put CANBT1, 0x06 $ put CANBT2, 0x0C $ put CANBT3, 0x37 $ put CANGIE, 0xFE $ put CANIE2, 0xFF
    .irp mob, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14
    put CANPAGE, \mob*16 $ put CANSTMOB, 0x20 $ put CANIDT1, 0x40 $ put CANIDT2, 0 $ put CANIDT4, 0
    put CANCDMOB, 0x48
    .endr
    put CANGCON, 2
    put EEARH, 1 $ put EEARL, 6 $ put EEDR, 'V' $ sbi IO(EECR), EEMWE $ sbi IO(EECR), EEWE
";

/// Checks that the last hand-over left every register as a reset does.
#[track_caller]
pub fn assert_handed_over_clean(rig: &Rig, reset_flags: u8) {
    assert_handed_over_clean_but_for(rig, reset_flags, &[]);
}

#[track_caller]
fn assert_handed_over_clean_but_for(rig: &Rig, reset_flags: u8, left: &[u8]) {
    let mut fresh = EmulatedChip::new(rig.chip().chip(), 4_000_000, Fuses::default(), 0);
    fresh.reset(Reset::PowerOn);
    let hand_over = rig.chip().hand_overs().last().expect("the application starts");
    let found = |address: u8| hand_over.registers[usize::from(address)];
    assert_eq!(hand_over.to, ByteAddress(0));
    assert_eq!(found(MCUSR), reset_flags);
    assert_eq!(found(SREG) & 0x80, 0, "interrupts are enabled");

    let no_reset_value = [MCUSR, SREG, SPL, SPH, EEARL, EEARH];
    let changed: Vec<String> = (FIRST..=u8::MAX)
        .filter(|address| !no_reset_value.contains(address) && !left.contains(address))
        .filter(|&address| found(address) != fresh.register(address))
        .map(|address| format!("{:02X}h at {address:02X}h", found(address)))
        .collect();
    assert!(changed.is_empty(), "not in reset state: {changed:?}");
}

#[test]
fn the_application_finds_the_chip_as_after_a_reset() {
    for setup in every_bootloader() {
        let mut rig = setup.rig();
        rig.reset(Reset::BrownOut);
        rig.read(object::SERIAL_NUMBER).unwrap();
        rig.reset_node();
        rig.boot_up();
        assert_handed_over_clean(&rig, 0x05);
    }
}

#[test]
fn a_frame_that_nobody_acknowledged_is_not_left_behind() {
    for chip in CHIPS {
        let mut rig = Setup::new(chip).with_demo().rig();
        rig.bus.set_port(Port::Absent);
        rig.bus.run_for(ms(4300));
        assert_handed_over_clean(&rig, 0x01);
    }
}

#[test]
fn an_update_leaves_no_trace_in_the_registers() {
    for chip in CHIPS {
        for protocol in PROTOCOLS {
            let mut rig = in_bootloader(&Setup::new(chip).at(4_000_000, 500_000));
            assert_updates(&mut rig, &firmware::demo(chip), &options(protocol));
            assert_handed_over_clean(&rig, 0x01);
        }
    }
}

fn assert_no_timer_drives_a_pin(chip: &EmulatedChip) {
    for control in [TCCR0A, TCCR2A, TCCR1A, TCCR3A, TCCR3B] {
        assert_eq!(chip.register(control), 0, "the timer control at {control:02X}h");
    }
    assert_eq!(chip.register(PORTE) & chip.register(DDRE), 0, "a PWM pin is left high");
}

#[test]
fn the_demos_pwm_stops_when_it_jumps() {
    for setup in every_bootloader() {
        let mut rig = in_application(&setup);
        rig.bus.run_for(ms(1));
        assert_ne!(rig.chip().register(TCCR3A) & 0xFC, 0, "the demo drives no PWM pin");
        assert_ne!(rig.chip().register(TCCR3B) & 0x07, 0, "the demo's timer 3 stands still");
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        rig.emergency();
        assert_no_timer_drives_a_pin(rig.chip());
    }
}

fn after_untidy_jump(setup: Setup) -> Rig {
    let entry = setup.chip.boot_start().0;
    let jump = format!("{UNTIDY_APPLICATION} put RAMPZ, {} $ jmp {entry}", entry >> 16);
    let image = suited(&setup, Image::from_flash(&assemble(&jump)));
    let mut rig = setup.holding(&image).rig();
    rig.emergency();
    rig.reset_node();
    assert_eq!(rig.emergency()[6], 0, "the reset flags after a jump");
    rig
}

#[test]
fn all_that_an_application_left_running_is_stopped() {
    for setup in every_bootloader() {
        let mut rig = after_untidy_jump(setup);
        assert_no_timer_drives_a_pin(rig.chip());
        assert_eq!(rig.read(object::SERIAL_NUMBER).unwrap(), firmware::SERIAL_NUMBER);
        rig.bus.run_for(ms(2500));
        assert_eq!((rig.chip().watchdog_resets(), rig.chip().hand_overs().len()), (0, 1));
        assert!(rig.bus.log().iter().all(|logged| logged.frame.id() != 0x200));

        rig.reset_node();
        rig.emergency();
        assert_eq!(rig.chip().hand_overs().len(), 2);
        // The bootloader stops and masks the 8-bit timers, but leaves their counts and flags.
        assert_handed_over_clean_but_for(&rig, 0, &[TCNT0, TIFR0, TCNT2, TIFR2]);
    }
}

#[test]
fn an_untidy_application_can_be_replaced() {
    let chip = Chip::At90can128;
    let mut rig = after_untidy_jump(Setup::new(chip));
    let demo = firmware::demo(chip);
    assert!(flash(&mut rig, &demo, &options(Protocol::Stream)).unwrap().confirmed);
    assert!(rig.chip().application_section() == firmware::sealed_section(chip, &demo));
    // The demo does not feed the watchdog that the old application started.
    rig.bus.run_for(ms(2500));
    assert_eq!(rig.chip().watchdog_resets(), 0);
}
