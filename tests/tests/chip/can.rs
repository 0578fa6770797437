//! The CAN controller.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::NodeId;
use elmbflash_simulator::{Port, VirtualBus};
use elmbflash_tests::Rig;
use elmbflash_tests::chip::{Rule, register};

use crate::program::*;

pub const MILLISECOND: Duration = Duration::from_millis(1);

pub const MACROS: &str = r"
.macro timing first=0x02, second=0x0C, third=0x37
    put CANBT1, \first $ put CANBT2, \second $ put CANBT3, \third
.endm
.macro disable_all
    .irp mob, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14
    put CANPAGE, \mob*16 $ put CANCDMOB, 0
    .endr
.endm
.macro enable
    timing $ disable_all $ put CANGCON, 2
.endm
.macro select mob, id
    put CANPAGE, \mob*16 $ put CANSTMOB, 0
    put CANIDT1, \id>>3 $ put CANIDT2, (\id&7)<<5 $ put CANIDT4, 0
.endm
.macro listen mob, id, mask=0x7FF, kinds=5
    select \mob, \id
    put CANIDM1, \mask>>3 $ put CANIDM2, (\mask&7)<<5 $ put CANIDM3, 0 $ put CANIDM4, \kinds
    put CANCDMOB, 0x88
.endm
.macro send mob, id, byte=0
    select \mob, \id $ put CANMSG, \byte $ put CANMSG, \byte+1 $ put CANCDMOB, 0x42
.endm
";

pub fn rig_at(bitrate: u32, source: &str) -> Rig {
    let chip = boot(&format!("{MACROS} $ {source}"));
    Rig::new(VirtualBus::new(bitrate, 1), chip, NodeId::DEFAULT)
}

/// The program, 2 ms after its start.
pub fn rig(source: &str) -> Rig {
    let mut rig = rig_at(125_000, source);
    rig.bus.run_for(2 * MILLISECOND);
    rig
}

/// CANEN2 after these frames have passed.
fn free_mobs_after(mut rig: Rig, frames: &[Frame]) -> u8 {
    frames.iter().for_each(|frame| rig.bus.send(frame).unwrap());
    rig.bus.flush().unwrap();
    rig.chip().register(register::CANEN2)
}

#[test]
fn the_lowest_object_is_sent_first_whatever_its_identifier() {
    let mut rig = rig("enable $ send 3, 0x100, 7 $ send 2, 0x200, 1");
    let sent: Vec<Frame> = rig.bus.log().iter().map(|logged| logged.frame).collect();
    assert_eq!(sent, [Frame::new(0x200, &[1, 2]), Frame::new(0x100, &[7, 8])]);
    assert_eq!(rig.chip_mut().register(register::CANEN2), 0);
}

#[test]
fn the_lowest_matching_object_takes_a_frame_and_is_then_disabled() {
    let three = || rig("enable $ listen 2, 0x123 $ listen 1, 0x123 $ listen 0, 0x124");
    let frame = Frame::new(0x123, &[]);
    assert_eq!(free_mobs_after(three(), &[frame]), 0b101);
    assert_eq!(free_mobs_after(three(), &[frame; 3]), 0b001);
}

#[test]
fn a_reception_overwrites_the_identifier_and_the_length() {
    let mut rig = rig("enable $ listen 0, 0x120, 0x7F8 $ await_set CANSTMOB, RXOK
        lds r2, CANSTMOB $ lds r3, CANCDMOB $ lds r4, CANIDT2 $ lds r5, CANMSG $ lds r6, CANMSG
        put CANPAGE, 0x0A $ lds r7, CANMSG $ lds r8, CANMSG");
    rig.send(0x127, &[1, 2, 3]);
    rig.bus.run_for(MILLISECOND);
    assert_eq!(rig.chip().data()[2..9], [0xA0, 0x83, 0xE0, 1, 2, 3, 3]);
}

#[test]
fn remote_and_extended_frames_are_taken_unless_masked_out() {
    let remote = Frame::of_any_kind(0x123, false, true, &[]).unwrap();
    let extended = Frame::of_any_kind(0x123 << 18, true, false, &[]).unwrap();
    let source = "enable $ listen 0, 0x123 $ listen 1, 0x123, 0x7FF, 1 $ listen 2, 0x123, 0x7FF, 4";
    assert_eq!(free_mobs_after(rig(source), &[remote]), 0b101);
    assert_eq!(free_mobs_after(rig(source), &[extended]), 0b011);
}

#[test]
fn an_object_enabled_after_the_identifier_misses_the_frame() {
    let late = "enable $ await_set CANGSTA, RXBSY $ listen 0, 0x123";
    let frame = Frame::new(0x123, &[0; 8]);
    assert_eq!(free_mobs_after(rig(late), &[frame]), 1);
    assert_eq!(free_mobs_after(rig(late), &[frame; 2]), 0);
}

#[test]
fn a_frame_that_finds_every_object_full_is_counted() {
    let mut rig = rig("enable $ listen 0, 0x123");
    [0x123, 0x124, 0x123].into_iter().for_each(|id| rig.send(id, &[]));
    rig.bus.flush().unwrap();
    assert_eq!(rig.chip().can_overruns(), 1);
}

#[test]
fn cansit_shows_only_what_both_enables_let_through() {
    let signalled = |enables: &str| {
        let rig = rig(&format!("enable $ {enables} $ send 2, 0x100"));
        [register::CANSIT2, register::CANHPMOB].map(|address| rig.chip().register(address))
    };
    assert_eq!(signalled("put CANIE2, 4"), [0, 0xF0]);
    assert_eq!(signalled("put CANGIE, 0x10"), [0, 0xF0]);
    assert_eq!(signalled("put CANIE2, 4 $ put CANGIE, 0x10"), [4, 0x20]);
}

#[test]
fn enabling_takes_eleven_bits() {
    let rig = rig("enable $ put TCCR1B, 2 $ await_set CANGSTA, ENFG $ lds r2, TCNT1L");
    // A bit is four counts.
    assert!((43..=46).contains(&rig.chip().data()[2]));
}

#[test]
fn alone_a_frame_is_never_acknowledged_and_never_given_up() {
    let mut rig = rig_at(125_000, "enable $ send 0, 0x100 $ 2: lds r2, CANSTMOB $ rjmp 2b");
    rig.bus.set_port(Port::ListenOnly);
    rig.bus.run_for(100 * MILLISECOND);
    let state = [register::CANEN2, register::CANGSTA, register::CANTEC];
    assert_eq!(state.map(|address| rig.chip().register(address)), [1, 0x05, 128]);
    assert_eq!(rig.chip().data()[2], 0x01);

    rig.bus.set_port(Port::Active);
    assert_eq!(rig.receive(0x100, 2 * MILLISECOND), Some(vec![0, 1]));
}

#[test]
fn at_another_bit_rate_nothing_is_sent() {
    assert_eq!(rig_at(250_000, "enable $ send 0, 0x100").receive(0x100, 9 * MILLISECOND), None);
}

#[test]
fn a_software_reset_destroys_the_frame_on_the_wire_and_standby_does_not() {
    let frames = |control| {
        let source = "enable $ send 0, 0x100 $ await_set CANGSTA, TXBSY $ put CANGCON,";
        let rig = rig(&format!("{source} {control}"));
        (rig.bus.frame_count(), rig.chip().register(register::CANBT1))
    };
    assert_eq!(frames(1), (0, 0));
    assert_eq!(frames(0), (1, 2));
}

#[test]
fn bus_off_ends_after_128_times_11_bits() {
    let mut rig = rig("enable $ await_set CANGSTA, BOFF $ send 0, 0x100");
    rig.chip_mut().go_bus_off(10 * MILLISECOND);
    assert_eq!(rig.receive(0x100, 21 * MILLISECOND), None);
    assert!(rig.receive(0x100, MILLISECOND).is_some());
    assert_eq!(rig.chip().register(register::CANGIT), 0x40);
}

#[test]
fn each_rule_of_the_controller_trips() {
    let with_timing = |timing| format!("timing {timing} $ disable_all $ put CANGCON, 2");
    let cases = [
        // Three samples with prescaler 1; seven quanta; phase 2 longer than phase 1, and too short.
        (with_timing("0, 0x0C, 0x37"), Rule::BitTiming),
        (with_timing("2, 0x02, 0x12"), Rule::BitTiming),
        (with_timing("2, 0x0C, 0x32"), Rule::BitTiming),
        (with_timing("2, 0x0C, 0x06"), Rule::BitTiming),
        ("enable $ timing".into(), Rule::BitTimingWhileEnabled),
        ("timing $ put CANGCON, 2".into(), Rule::MobUndefined),
        ("enable $ select 0, 1 $ put CANCDMOB, 0x88".into(), Rule::MobUndefined),
        ("put CANPAGE, 0xF0 $ put CANCDMOB, 0".into(), Rule::NoSuchMob),
        ("enable $ send 0, 1 $ put CANMSG, 0".into(), Rule::MobChangedWhileSending),
        ("put CANGCON, 4".into(), Rule::CanTestMode),
    ];
    for (source, rule) in cases {
        assert_breaks(&format!("{MACROS} $ {source}"), rule);
    }
}
