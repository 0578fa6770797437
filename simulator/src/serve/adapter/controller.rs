//! An adapter's CAN controller, whatever firmware drives it.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};

use super::{AdapterQuirk, LARGE_BUFFER};
use crate::{Port, VirtualBus};

/// How long a closed adapter tries to send what it still holds.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Controller {
    /// `None` stands for the bus's.
    pub bitrate: Option<u32>,
    channel: Port,
    room: usize,
    refuses_when_full: bool,
    closes_at_once: bool,
    lingers_until: Duration,
    frames_seen: u64,
    pub disturbances: u64,
}

impl Controller {
    pub fn new(quirks: &[AdapterQuirk]) -> Self {
        let (mut room, mut refuses_when_full) = (LARGE_BUFFER, true);
        for &quirk in quirks {
            match quirk {
                AdapterQuirk::DropsBeyond(frames) => (room, refuses_when_full) = (frames, false),
                AdapterQuirk::RefusesBeyond(frames) => room = frames,
                _ => {}
            }
        }
        Self {
            bitrate: None,
            channel: Port::Absent,
            room: room.min(LARGE_BUFFER),
            refuses_when_full,
            closes_at_once: quirks.contains(&AdapterQuirk::ClosesAtOnce),
            lingers_until: Duration::ZERO,
            frames_seen: 0,
            disturbances: 0,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.channel == Port::Absent
    }

    pub fn open(&mut self, bus: &mut VirtualBus, mode: Port) {
        (self.channel, self.frames_seen) = (mode, bus.frame_count());
        bus.set_port(if self.matches_bitrate(bus) { mode } else { Port::Absent });
    }

    pub fn close(&mut self, bus: &mut VirtualBus) {
        self.channel = Port::Absent;
        self.lingers_until = bus.now() + LINGER;
        if self.closes_at_once {
            bus.set_port(Port::Absent);
        }
    }

    /// `false` if it refuses the frame.
    pub fn transmit(&mut self, bus: &mut VirtualBus, frame: &Frame) -> bool {
        let full = bus.unsent_frames() >= self.room;
        if self.channel != Port::Active || full && self.refuses_when_full {
            return false;
        }
        self.disturbances += u64::from(!self.matches_bitrate(bus));
        full || !self.matches_bitrate(bus) || bus.send(frame).is_ok()
    }

    /// The frames that have arrived since the last call.
    pub fn receive(&mut self, bus: &mut VirtualBus) -> Vec<Frame> {
        let frames = std::iter::from_fn(|| bus.receive(Duration::ZERO).ok()?).collect();
        if self.channel == Port::Active && !self.matches_bitrate(bus) {
            self.disturbances += bus.frame_count().saturating_sub(self.frames_seen);
        }
        self.frames_seen = bus.frame_count();
        if !self.is_closed() {
            return frames;
        }
        if bus.unsent_frames() == 0 || bus.now() >= self.lingers_until {
            bus.set_port(Port::Absent);
        }
        Vec::new()
    }

    fn matches_bitrate(&self, bus: &VirtualBus) -> bool {
        self.bitrate.is_none_or(|bitrate| bitrate == bus.bitrate())
    }
}
