//! An estimate of the frames that wait in the adapter, which slcan itself never tells.

use std::collections::VecDeque;
use std::time::Duration;

use super::refusals::replier;
use crate::bus::{Frame, wire_time};

/// Other nodes' frames hold one of ours up for at most this many times its own length, so that a
/// flooded bus slows the sender and does not stop it.
const LONGEST_WAIT_IN_FRAMES: u32 = 128;

/// A start bit, eight data bits and a stop bit.
const SERIAL_BITS_PER_BYTE: u64 = 10;

pub(super) struct Backlog {
    bitrate: u32,
    baud: Option<u32>,
    frames: VecDeque<Departure>,
}

struct Departure {
    frame: Frame,
    expected: Duration,
    latest: Duration,
}

impl Backlog {
    /// `baud` is the speed of a real serial line, which may be slower than the bus.
    pub fn new(bitrate: u32, baud: Option<u32>) -> Self {
        Self { bitrate, baud, frames: VecDeque::new() }
    }

    /// `frame` was written to the adapter. It follows the one before without a gap, so a late
    /// wake-up costs nothing while the adapter still has work.
    pub fn add(&mut self, frame: Frame, now: Duration) {
        self.frames.retain(|departure| departure.expected > now);
        let duration = self.duration(&frame);
        let expected = self.below(1).max(now) + duration;
        let latest = expected + duration * LONGEST_WAIT_IN_FRAMES;
        self.frames.push_back(Departure { frame, expected, latest });
    }

    /// Another node's frame had the wire.
    pub fn heard(&mut self, frame: &Frame, now: Duration) {
        // An SDO reply proves that its request, and all before it, have left.
        let request = replier(frame).map(|node| node.sdo_request_id());
        let answered = |sent: &Departure| request.is_some() && sent.frame.data_id() == request;
        if let Some(index) = self.frames.iter().position(answered) {
            self.frames.drain(..=index);
        }
        // Our frames that were due while that frame had the wire cannot have left yet.
        let delay = wire_time(frame, self.bitrate);
        for departure in &mut self.frames {
            if departure.expected + delay > now {
                departure.expected = departure.latest.min(departure.expected + delay);
            }
        }
    }

    /// When the adapter will hold fewer than `count` frames.
    pub fn below(&self, count: usize) -> Duration {
        self.frames.iter().nth_back(count - 1).map_or(Duration::ZERO, |sent| sent.expected)
    }

    pub fn duration(&self, frame: &Frame) -> Duration {
        let on_serial_line = self.baud.map_or(Duration::ZERO, |baud| {
            let bytes = super::codec::encode(frame).len() as u64;
            Duration::from_secs(bytes * SERIAL_BITS_PER_BYTE) / baud
        });
        wire_time(frame, self.bitrate).max(on_serial_line)
    }
}
