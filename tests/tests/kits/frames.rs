//! Frames on their way between the application's driver and the kit.

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::{NMT_ID, object};
use elmbflash_simulator::Sender;

use crate::application::*;

const JUMP: [u8; 8] = [0x2F, 0x00, 0x5E, 0, 1, 0, 0, 0];
const READ_NAME: [u8; 8] = [0x40, 0x08, 0x10, 0, 0, 0, 0, 0];

#[test]
fn other_frames_reach_the_application_untouched_and_get_no_reply() {
    // The rig's node is 5. Each of these differs in one way from a frame that the kit acts on.
    let frames: [(u32, bool, bool, &[u8]); 12] = [
        (0x605, true, false, &JUMP),
        (0x1_0605, true, false, &JUMP),
        (0x605 << 18, true, false, &JUMP),
        (0x605, false, true, &JUMP),
        (0x605, false, false, &JUMP[..7]),
        (0x606, false, false, &JUMP),
        (0x685, false, false, &JUMP),
        (0x205, false, false, &JUMP),
        (0, true, false, &[0x81, 5]),
        (0, false, false, &[0x81, 6]),
        (0, false, false, &[0x81, 5, 0]),
        (0, false, false, &[0x02, 5]),
    ];
    for application in applications() {
        let mut rig = application.running();
        rig.bus.restart_log(true);
        for (id, extended, remote, data) in frames {
            let frame = Frame::of_any_kind(id, extended, remote, data).unwrap();
            rig.bus.send(&frame).unwrap();
            let sum = frame.data().iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
            let rest = [extended.into(), remote.into(), data.len() as u8, sum];
            assert_eq!(rig.expect(ECHO_ID), [id.to_le_bytes(), rest].concat(), "{frame:?}");
            rig.bus.run_for(ms(3));
        }
        let sent = rig.bus.log().iter().filter(|logged| logged.sender != Sender::Host);
        assert_eq!(sent.count(), frames.len(), "the kit has sent something");
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), NAME.as_bytes());
    }
}

#[test]
fn the_application_sees_an_nmt_reset_but_no_request() {
    for application in applications() {
        let mut rig = application.running();
        rig.send(rig.node.sdo_request_id(), &READ_NAME);
        assert_eq!(rig.receive(ECHO_ID, ms(10)), None);
        rig.send(NMT_ID, &[0x81, 0]);
        assert_eq!(rig.expect(ECHO_ID), [0, 0, 0, 0, 0, 0, 2, 0x81]);
        rig.boot_up();
    }
}

#[test]
fn a_frame_that_the_driver_has_no_room_for_is_offered_until_it_has() {
    for application in applications() {
        let mut rig = application.running();
        let node = rig.node;
        let request = (node.sdo_request_id(), &READ_NAME[..], node.sdo_reply_id());
        for (id, data, answer_id) in [request, (NMT_ID, &[0x81, 5], node.boot_up_id())] {
            order(&mut rig, Order { driver_is_full: true, ..Order::default() });
            rig.send(id, data);
            assert_eq!(rig.receive(answer_id, ms(20)), None);
            rig.send(ORDER_ID, &[0; 4]);
            assert!(rig.receive(answer_id, ms(20)).is_some());
            assert_eq!(rig.receive(answer_id, ms(20)), None);
        }
    }
}

/// The flasher sends an abort and a request back to back.
#[test]
fn a_slow_main_loop_answers_the_newest_request() {
    for application in applications() {
        let mut rig = application.running();
        order(&mut rig, Order { loop_ms: 50, ..Order::default() });
        rig.send(rig.node.sdo_request_id(), &[0x80, 0x50, 0x1F, 1, 0, 0, 4, 5]);
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), NAME.as_bytes());
    }
}

/// The requests come at every phase of the main loop, and each differs from the last in all bytes
/// that the reply repeats.
#[test]
fn a_request_from_the_interrupt_is_never_half_taken() {
    for application in applications() {
        let mut rig = application.running();
        let mut rng = fastrand::Rng::with_seed(1);
        for name in (0x60..=0xFF).map(|byte| [byte; 3]) {
            rig.bus.run_for(ms(1) * rng.u32(..1000) / 4000);
            let reply = rig.sdo([0x40, name[0], name[1], name[2], 0, 0, 0, 0]);
            assert_eq!(reply, [0x80, name[0], name[1], name[2], 0, 0, 2, 6]);
        }
    }
}
