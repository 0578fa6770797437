//! The outbox against a model adapter, in virtual time.

use super::*;
use crate::bus::wire_time;

const BITRATE: u32 = 125_000;

#[derive(Default)]
struct Adapter {
    acknowledges: bool,
    /// It says so when it is full; otherwise it drops the frame.
    refuses: bool,
    capacity: usize,
    /// The host oversleeps by this much.
    lateness: Duration,
    /// The bus is this much slower for each frame than the host can know.
    hidden_delay: Duration,
}

impl Adapter {
    /// The frames that reached the wire, and when the last of them ended.
    fn carry(&self, frames: &[Frame]) -> (Vec<Frame>, Duration) {
        let mut outbox = outbox();
        frames.iter().for_each(|&frame| outbox.queue(frame));
        let (mut now, mut carried, mut ends) = (Duration::ZERO, Vec::new(), vec![Duration::ZERO]);
        loop {
            let last_end = *ends.last().unwrap();
            let has_room = ends.iter().filter(|&&end| end > now).count() < self.capacity;
            match outbox.next(now) {
                Next::Write(frame) if has_room => {
                    ends.push(last_end.max(now) + wire_time(&frame, BITRATE) + self.hidden_delay);
                    carried.push(frame);
                    if self.acknowledges {
                        outbox.accepted();
                    }
                }
                Next::Write(_) if self.refuses => outbox.refused(now),
                Next::Write(_) => {}
                Next::Wait(until) => now = until + self.lateness,
                Next::Idle | Next::GaveUp => return (carried, last_end),
            }
        }
    }
}

fn outbox() -> Outbox {
    Outbox::new(Backlog::new(BITRATE, None))
}

fn burst(count: u64) -> Vec<Frame> {
    (0..count).map(|number| Frame::new(0x6D0, &number.to_le_bytes())).collect()
}

fn write_all_that_may_go(outbox: &mut Outbox, now: Duration) -> Vec<Frame> {
    let written = || if let Next::Write(frame) = outbox.next(now) { Some(frame) } else { None };
    std::iter::from_fn(written).collect()
}

#[test]
fn a_late_host_keeps_the_wire_full_without_overrunning_three_mailboxes() {
    let frames = burst(1000);
    let lateness = Duration::from_micros(1500);
    let (carried, end) = Adapter { capacity: 3, lateness, ..Adapter::default() }.carry(&frames);
    assert_eq!(carried, frames);
    assert_eq!(end, frames.iter().map(|frame| wire_time(frame, BITRATE)).sum());
}

#[test]
fn refused_frames_are_sent_again_in_order() {
    let frames = burst(1000);
    for acknowledges in [false, true] {
        let hidden_delay = Duration::from_millis(3);
        let adapter = Adapter {
            acknowledges,
            refuses: true,
            capacity: 2,
            hidden_delay,
            ..Adapter::default()
        };
        assert_eq!(adapter.carry(&frames).0, frames);
    }
}

#[test]
fn several_refusals_in_flight_keep_their_order() {
    let (frames, mut outbox) = (burst(6), outbox());
    frames.iter().for_each(|&frame| outbox.queue(frame));
    assert_eq!(write_all_that_may_go(&mut outbox, Duration::ZERO), frames[..3]);
    outbox.accepted();
    outbox.refused(Duration::ZERO);
    outbox.refused(Duration::ZERO);
    for (step, frame) in (1..).zip(&frames[1..]) {
        assert_eq!(write_all_that_may_go(&mut outbox, LONGEST_PAUSE * step), [*frame]);
        outbox.accepted();
    }
}

#[test]
fn endless_refusal_ends() {
    let (mut outbox, mut now) = (outbox(), Duration::ZERO);
    burst(2).into_iter().for_each(|frame| outbox.queue(frame));
    assert!(matches!(outbox.next(now), Next::Write(_)));
    outbox.accepted();
    loop {
        match outbox.next(now) {
            Next::Write(_) => outbox.refused(now),
            Next::Wait(until) => now = until,
            end => break assert_eq!(end, Next::GaveUp),
        }
    }
    assert!((1..3).contains(&now.as_secs()), "{now:?}");
}

#[test]
fn a_reply_to_a_refused_request_ends_all_sending_again() {
    let (request, mut outbox) = (Frame::new(0x61F, &[0x40; 8]), outbox());
    outbox.queue(request);
    assert_eq!(write_all_that_may_go(&mut outbox, Duration::ZERO), [request]);
    outbox.refused(Duration::ZERO);
    assert_eq!(write_all_that_may_go(&mut outbox, REPLY_TIME), []);
    outbox.heard(&Frame::new(0x59F, &[0x43; 8]), REPLY_TIME);
    for (second, frame) in (1..).map(Duration::from_secs).zip(burst(3)) {
        outbox.queue(frame);
        assert_eq!(write_all_that_may_go(&mut outbox, second), [frame]);
        outbox.refused(second);
    }
    assert!(!outbox.may_have_sent_nothing());
}

#[test]
fn a_reply_to_an_earlier_request_does_not() {
    let (requests, mut outbox) = ([1, 2].map(|byte| Frame::new(0x61F, &[byte; 8])), outbox());
    requests.iter().for_each(|&frame| outbox.queue(frame));
    assert_eq!(write_all_that_may_go(&mut outbox, Duration::ZERO), requests);
    outbox.accepted();
    outbox.refused(Duration::ZERO);
    outbox.heard(&Frame::new(0x59F, &[0x60; 8]), Duration::ZERO);
    assert_eq!(write_all_that_may_go(&mut outbox, LONGEST_PAUSE), requests[1..]);
}

#[test]
fn an_adapter_that_refuses_from_the_start_is_offered_each_later_frame_once() {
    let (mut outbox, mut now, mut offered) = (outbox(), Duration::ZERO, Vec::new());
    burst(100).into_iter().for_each(|frame| outbox.queue(frame));
    loop {
        match outbox.next(now) {
            Next::Write(frame) => {
                offered.push(frame);
                outbox.refused(now);
            }
            Next::Wait(until) => now = until,
            end => break assert_eq!(end, Next::Idle),
        }
    }
    assert_eq!(offered[7..], burst(100));
    assert!(outbox.may_have_sent_nothing());
}

#[test]
fn an_adapter_that_overlooks_a_line_gets_one_at_a_time() {
    let mut outbox = outbox();
    burst(100).into_iter().for_each(|frame| outbox.queue(frame));
    let mut written_at = |seconds| {
        let count = write_all_that_may_go(&mut outbox, Duration::from_secs(seconds)).len();
        (0..count.min(3)).for_each(|_| outbox.accepted());
        count
    };
    assert_eq!([0, 1, 2, 3, 4].map(&mut written_at), [3, 4, 3, 4, 1]);
}

#[test]
fn missing_acknowledgements_hold_frames_back_but_not_for_ever() {
    let mut outbox = outbox();
    burst(100).into_iter().for_each(|frame| outbox.queue(frame));
    assert!(matches!(outbox.next(Duration::ZERO), Next::Write(_)));
    outbox.accepted();
    let mut written_by = |milliseconds| {
        write_all_that_may_go(&mut outbox, Duration::from_millis(milliseconds)).len()
    };
    assert_eq!((1..40).map(|step| written_by(10 * step)).sum::<usize>(), MOST_UNANSWERED);
    assert_eq!(written_by(1000), Lead::default().frames(false));
}

#[test]
fn frames_from_other_nodes_delay_ours() {
    let (mut outbox, other) = (outbox(), Frame::new(0x181, &[0x55; 8]));
    burst(4).into_iter().for_each(|frame| outbox.queue(frame));
    write_all_that_may_go(&mut outbox, Duration::ZERO);
    let Next::Wait(before) = outbox.next(Duration::ZERO) else { panic!("the adapter is full") };
    outbox.heard(&other, Duration::ZERO);
    assert_eq!(outbox.next(Duration::ZERO), Next::Wait(before + wire_time(&other, BITRATE)));
}

#[test]
fn a_reply_shows_that_its_request_has_left() {
    let mut outbox = outbox();
    for _ in 0..100 {
        outbox.queue(Frame::new(0x61F, &[0x40; 8]));
        assert!(matches!(outbox.next(Duration::ZERO), Next::Write(_)));
        outbox.heard(&Frame::new(0x59F, &[0x43; 8]), Duration::ZERO);
    }
}

#[test]
fn a_slow_serial_line_sets_the_pace() {
    let mut outbox = Outbox::new(Backlog::new(BITRATE, Some(22_000)));
    outbox.queue(burst(1)[0]);
    write_all_that_may_go(&mut outbox, Duration::ZERO);
    assert_eq!(outbox.drained_at(), Duration::from_millis(10));
}
