//! The chip that runs users' firmware: it goes on after a broken rule, and says where things happen.

use std::time::Duration;

use elmbflash_emulator::RestartCause;
use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::VirtualBus;
use elmbflash_tests::assemble;
use elmbflash_tests::chip::{Reset, Rule};

use crate::can::MACROS;
use crate::program::*;

/// The chip after 30 ms of `image`. Its bootloader does nothing.
fn after_running(image: &[u8]) -> Lenient {
    let mut chip = lenient(Chip::At90can64, image);
    chip.program_flash(Chip::At90can64.boot_start(), &[0xFF, 0xCF]);
    chip.clear_observations();
    run_for(&mut chip, 30_000);
    chip
}

#[test]
fn a_broken_rule_is_noted_once_for_each_place_and_the_program_goes_on() {
    let chip = after_running(&assemble("2: sts 0x45, r2 $ .word 1 $ sts 0x2000, r2 $ rjmp 2b"));
    let found: Vec<_> = chip.violations().iter().map(|v| (v.rule, v.pc.0)).collect();
    assert_eq!(
        found,
        [(Rule::ReservedRegister, 0), (Rule::UnknownInstruction, 4), (Rule::NoSuchMemory, 6)]
    );
    assert!(chip.is_running());
    assert_eq!(after_running(&assemble(".rept 100 $ .word 1 $ .endr")).violations().len(), 8);
}

#[test]
fn what_silicon_ignores_has_no_effect() {
    let chip = after_running(&assemble(
        "put EEDR, 0 $ sbi IO(EECR), EEWE $ point 0 $ do_spm 3 $ put CANPAGE, 0xF0 $ put CANMSG, 1",
    ));
    assert_eq!((chip.eeprom_writes(), chip.flash()[1]), (0, 0xE0));
    assert_eq!(chip.violations().len(), 3);
}

#[test]
fn filling_the_sram_at_the_start_is_no_overlap_with_the_stack() {
    let fill = "stack $ point 0x100 $ 2: st Z+, r2 $ cpi r31, 0x11 $ brne 2b $ push r2";
    assert_eq!(after_running(&assemble(fill)).violations(), []);
    let chip = after_running(&assemble(&format!("{fill} $ sts 0x1000, r2 $ 3: rcall 3b")));
    assert_eq!(chip.violations()[0].rule, Rule::StackInStaticData);
}

#[test]
fn a_bit_rate_may_be_off_by_what_the_bit_timing_absorbs() {
    // With 16 quanta, a jump width of one absorbs 0.625 %, and one of two 1.25 %.
    let is_heard = |second: u8, bitrate| {
        let enable = format!("timing 2, {second} $ disable_all $ put CANGCON, 2 $ send 0, 1");
        let mut bus = VirtualBus::new(bitrate, 1);
        bus.attach(lenient(Chip::At90can64, &assemble(&format!("{MACROS} $ {enable}"))));
        bus.run_for(Duration::from_millis(2));
        bus.frame_count() == 1
    };
    assert!(is_heard(0x0C, 125_750) && !is_heard(0x0C, 126_000));
    assert!(is_heard(0x2C, 126_500) && !is_heard(0x2C, 126_750));
}

#[test]
fn each_restart_has_its_cause_and_its_place() {
    let cases = [
        ("jmp 0", RestartCause::JumpToZero),
        ("icall", RestartCause::JumpToZero),
        ("jmp 0xE000", RestartCause::JumpToBootloader),
        ("jmp 0x8000", RestartCause::RanIntoErasedFlash),
        ("rjmp .-2", RestartCause::Reset(Reset::Watchdog)),
    ];
    for (fault, cause) in cases {
        let source = format!(
            "stack $ put WDTCR, 8 $ point 0 $ rjmp 2f $ .org 0x100 $ 2: call 3f
            .org 0x200 $ 3: {fault}"
        );
        let chip = after_running(&assemble(&source));
        let restart = &chip.restarts()[0];
        assert_eq!((restart.cause, restart.origin.pc.0), (cause, 0x200), "{fault}");
        assert_eq!(restart.origin.callers.last(), Some(&ByteAddress(0x100)), "{fault}");
        assert!(chip.restarts().len() <= 256);
    }
}

#[test]
fn an_interrupt_without_a_handler_is_named() {
    let main = "put TIMSK0, 1 $ put TCCR0A, 1 $ sei $ rjmp 9f $ .org 0x200";
    let chip = after_running(&with_handler("ADC", "", main));
    let restart = &chip.restarts()[0];
    assert_eq!(restart.cause, RestartCause::UnhandledInterrupt { vector: 17 });
    assert_eq!(restart.origin.pc.0, 0x200);
}

#[test]
fn a_hang_is_placed_in_the_main_program_though_a_handler_is_running() {
    let main = "put WDTCR, 8 $ put EECR, 8 $ sei $ rjmp 9f $ .org 0x200";
    let chip = after_running(&with_handler("EE_READY", ".rept 50 $ nop $ .endr", main));
    assert_eq!(chip.restarts()[0].origin.pc.0, 0x200);
}

#[test]
fn an_eeprom_change_names_its_write_and_the_callers() {
    let chip = after_running(&assemble(
        "stack $ put EEARH, 0 $ put EEARL, 1 $ put EEDR, 0xFF $ rcall 3f $ put EEARL, 2 $ put EEDR, 0
        rjmp 2f $ .org 0x100 $ 2: rcall 3f $ put EEDR, 1 $ rcall 3f $ rjmp 9f
        .org 0x200 $ 3: push r2 $ sbi IO(EECR), EEMWE $ sbi IO(EECR), EEWE
        await_clear EECR, EEWE $ pop r2 $ ret",
    ));
    let changes: Vec<_> = chip.eeprom_changes().collect();
    let [(2, origin)] = changes[..] else { panic!("{changes:?}") };
    assert_eq!((origin.pc.0, &origin.callers[..]), (0x204, &[ByteAddress(0x100)][..]));
    assert_eq!(origin.at.as_millis(), 8);
    assert!(chip.eeprom_written().eq([1, 2]));
    assert_eq!(chip.deepest_stack(), 3);
}

#[test]
fn a_frame_names_the_write_that_queued_it() {
    let source = format!(
        "{MACROS} $ enable $ select 0, 0x100 $ rjmp 2f $ .org 0x200 $ 2: put CANCDMOB, 0x40"
    );
    let mut bus = VirtualBus::new(125_000, 1);
    let chip = bus.attach(lenient(Chip::At90can32, &assemble(&source)));
    bus.run_for(Duration::from_millis(2));
    let place = |id| bus.device(chip).origin_of(&Frame::new(id, &[])).map(|origin| origin.pc.0);
    assert_eq!([0x100, 0x101].map(place), [Some(0x202), None]);
}

#[test]
fn code_that_the_bootloader_has_replaced_runs_in_its_new_form() {
    // The application sets r20 and returns. The bootloader clears a bit of that constant.
    let mut chip = with_application(
        boot(
            "stack $ call 0x102 $ mov r2, r20 $ point 0x102 $ ldi r16, 0xFE $ mov r0, r16
            ser r16 $ mov r1, r16 $ do_spm 1 $ point 0x100 $ do_spm 5 $ await_clear SPMCSR, SPMEN
            do_spm 0x11 $ call 0x102 $ mov r3, r20",
        ),
        "rjmp .-2 $ .org 0x102 $ ldi r20, 3 $ ret",
    );
    run_for(&mut chip, 10_000);
    assert_eq!(chip.data()[2..4], [3, 2]);
}
