//! The chip's place on the virtual bus.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_simulator::Device;

use super::{EmulatedChip, State};
use crate::io::Sleep;

impl Device for EmulatedChip {
    fn advance(&mut self, now: Duration) {
        self.run_until(self.ticks_in(now));
    }

    fn next_activity(&self) -> Option<Duration> {
        self.is_running().then_some(Duration::ZERO)
    }

    fn is_on_bus(&self, bitrate: u32) -> bool {
        matches!(self.state, State::Awake | State::Asleep(Sleep::Idle))
            && self.io.can.is_on_bus(
                self.io_clock_hz(),
                bitrate,
                self.strict.is_some(),
                self.cpu.cycle,
            )
    }

    fn offer(&self) -> Option<(Frame, Duration)> {
        let (frame, ready_at) = self.io.can.offer()?;
        Some((frame, self.time_of(self.io.clock.at(ready_at).tick)))
    }

    fn send_started(&mut self) {
        self.io.can.send_started(self.cpu.cycle);
    }

    fn send_ended(&mut self, _now: Duration) {
        if let Some((mob, frame)) = self.io.can.send_ended(self.cpu.cycle) {
            self.note_sent(mob, frame);
        }
        self.io.unsettle();
    }

    fn receive_started(&mut self, frame: &Frame) {
        self.io.can.receive_started(frame, self.cpu.cycle);
    }

    fn receive_ended(&mut self, frame: &Frame, _now: Duration) {
        self.io.can.receive_ended(frame, self.cpu.cycle);
        self.io.unsettle();
    }
}
