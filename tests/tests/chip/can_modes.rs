//! The CAN controller's interrupts, its timer, and its special modes.

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::NodeId;
use elmbflash_simulator::{Port, VirtualBus};
use elmbflash_tests::Rig;
use elmbflash_tests::chip::register::*;

use crate::can::{MACROS, MILLISECOND, rig, rig_at};
use crate::program::*;

fn handling(vector: &str, handler: &str, main: &str) -> Rig {
    let chip = interrupted(vector, &format!("{MACROS} $ {handler}"), main);
    let mut rig = Rig::new(VirtualBus::new(125_000, 1), chip, NodeId::DEFAULT);
    rig.bus.run_for(2 * MILLISECOND);
    rig
}

fn after(mut rig: Rig, frames: &[Frame]) -> Rig {
    frames.iter().for_each(|frame| rig.bus.send(frame).unwrap());
    rig.bus.run_for(5 * MILLISECOND);
    rig
}

fn sent(rig: &Rig) -> Vec<Frame> {
    let own = rig.bus.log().iter().filter(|logged| logged.sender == rig.id.sender());
    own.map(|logged| logged.frame).collect()
}

#[test]
fn a_frame_wakes_the_chip_and_interrupts_until_its_flag_is_cleared() {
    let interrupts = |enables: u8, sleep_mode: u8| {
        let handler = "inc r2 $ lds r3, CANHPMOB $ sbrs r2, 1 $ reti $ put CANSTMOB, 0";
        let main = format!(
            "enable $ listen 9, 0x123 $ put CANIE1, 2 $ put CANGIE, {enables}
            put SMCR, {sleep_mode} $ sei $ sleep"
        );
        let rig = after(handling("CANIT", handler, &main), &[Frame::new(0x123, &[])]);
        [rig.chip().data()[2], rig.chip().data()[3], rig.chip().register(CANGIT)]
    };
    assert_eq!(interrupts(0xA0, 1), [2, 0x90, 0x00]);
    assert_eq!(interrupts(0x20, 1), [0, 0, 0x80]);
    assert_eq!(interrupts(0x90, 1), [0, 0, 0x00]);
    // In power-down the controller has no clock.
    assert_eq!(interrupts(0xA0, 5), [0, 0, 0x00]);
}

#[test]
fn bus_off_and_a_missing_acknowledgement_interrupt() {
    let mut rig = handling("CANIT", "inc r2 $ put CANGIT, 0x40", "enable $ put CANGIE, 0xC0 $ sei");
    rig.chip_mut().go_bus_off(MILLISECOND);
    assert_eq!(after(rig, &[]).chip().data()[2], 1);

    let main = "enable $ select 0, 0 $ put CANIE2, 1 $ put CANGIE, 0x88 $ sei
        await_set CANTIMH, 3 $ send 0, 0x100";
    let mut rig = handling("CANIT", "lds r2, CANSTMOB $ put CANCDMOB, 0 $ put CANSTMOB, 0", main);
    rig.bus.set_port(Port::ListenOnly);
    assert_eq!(after(rig, &[]).chip().data()[2], 0x01);
}

#[test]
fn the_timer_stamps_frames_and_overruns() {
    let source = "put CANTCON, 3 $ enable $ listen 0, 0x123 $ await_set CANSTMOB, RXOK
        lds r2, CANSTML $ lds r3, CANSTMH";
    let rig = after(rig(source), &[Frame::new(0x123, &[])]);
    let stamp = u16::from_le_bytes([rig.chip().data()[2], rig.chip().data()[3]]);
    // A count is 8 µs, and the controller is enabled after 114 µs.
    assert!(((rig.bus.log()[0].end.as_micros() - 114) / 8).abs_diff(stamp.into()) <= 1, "{stamp}");

    let mut rig = handling("OVRIT", "inc r2", "enable $ put CANGIE, 1 $ sei");
    rig.bus.run_for(400 * MILLISECOND);
    assert_eq!((rig.chip().data()[2], rig.chip().register(CANGIT)), (3, 0));
}

#[test]
fn an_identifier_of_29_bits_is_received_and_sent() {
    let source = "enable $ put CANPAGE, 0 $ put CANSTMOB, 0 $ .irp n, 0,1,2,3
        put CANIDT4+\\n, 0 $ put CANIDM4+\\n, 0 $ .endr $ put CANIDM4, 1 $ put CANCDMOB, 0x98
        await_set CANSTMOB, RXOK $ put CANCDMOB, 0x51";
    let frame = Frame::of_any_kind(0x1234_5678, true, false, &[9]).unwrap();
    assert_eq!(sent(&after(rig(source), &[Frame::new(1, &[]), frame])), [frame]);
}

#[test]
fn a_remote_frame_is_answered_once_without_the_cpu() {
    let source = "enable $ listen 0, 0x123 $ put CANIDT4, 4 $ put CANMSG, 7 $ put CANMSG, 8
        put CANCDMOB, 0xA2 $ 2: lds r2, CANSTMOB $ lds r3, CANCDMOB $ lds r4, CANIDT4 $ rjmp 2b";
    let remote = Frame::of_any_kind(0x123, false, true, &[0; 2]).unwrap();
    let rig = after(rig(source), &[remote; 2]);
    assert_eq!(sent(&rig), [Frame::new(0x123, &[7, 8])]);
    assert_eq!(rig.chip().data()[2..5], [0x40, 0x82, 0]);
}

#[test]
fn a_frame_buffer_is_complete_when_all_its_objects_are_full() {
    let flags = |frames: usize, then: &str| {
        let source = format!(
            "enable $ .irp mob, 1,4 $ listen \\mob, 0x123 $ put CANCDMOB, 0xC8 $ .endr
            await_set CANGIT, BXOK $ {then} $ put CANGIT, 0x10"
        );
        after(rig(&source), &vec![Frame::new(0x123, &[]); frames]).chip().register(CANGIT)
    };
    let rewrite = "put CANCDMOB, 0xC8 $ put CANPAGE, 0x10 $ put CANCDMOB, 0";
    assert_eq!(flags(1, ""), 0);
    assert_eq!(flags(2, "put CANCDMOB, 0xC8"), 0x10);
    assert_eq!(flags(2, rewrite), 0);
}

#[test]
fn in_listening_mode_it_receives_and_sends_nothing() {
    let source = "enable $ put CANGCON, 0x0A $ listen 1, 0x123 $ send 0, 0x100";
    let rig = after(rig(source), &[Frame::new(0x123, &[])]);
    assert_eq!(sent(&rig), []);
    assert_eq!([CANEN2, CANTEC].map(|address| rig.chip().register(address)), [1, 0]);
}

#[test]
fn an_abort_lets_only_the_frame_on_the_wire_finish() {
    let rig = rig("enable $ send 0, 1 $ send 1, 2 $ await_set CANGSTA, TXBSY $ put CANGCON, 0x82");
    assert_eq!((sent(&rig), rig.chip().register(CANEN2)), (vec![Frame::new(1, &[0, 1])], 0));
}

#[test]
fn in_ttc_mode_a_frame_is_tried_once() {
    let mut rig = rig_at(125_000, "enable $ put CANGCON, 0x22 $ send 0, 0x100");
    rig.bus.set_port(Port::ListenOnly);
    rig.bus.run_for(10 * MILLISECOND);
    assert_eq!([CANEN2, CANTEC].map(|address| rig.chip().register(address)), [0, 8]);
}

#[test]
fn the_bit_rate_follows_the_clock_prescaler() {
    assert_eq!(rig("timing").chip().can_bitrate(), None);
    assert_eq!(rig("enable").chip().can_bitrate(), Some(125_000));
    let mut slow = rig_at(62_500, "put CLKPR, 0x80 $ put CLKPR, 1 $ enable $ send 0, 0x100");
    assert!(slow.receive(0x100, 5 * MILLISECOND).is_some());
    assert_eq!(slow.chip().can_bitrate(), Some(62_500));
}
