//! An slcan adapter: a firmware between a client's bytes and a CAN controller.

mod canable;
mod controller;
mod lawicel;
mod quirk;

use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::bus::slcan_codec::encode;

use crate::VirtualBus;
use canable::Canable;
use controller::Controller;
use lawicel::Lawicel;
pub use quirk::AdapterQuirk;

/// More than any host sends ahead, but a bound on memory.
pub(super) const LARGE_BUFFER: usize = 100_000;

/// The end of one line, a whole old reply, a refusal, and the start of another line.
const STALE_BYTES: &[u8] = b"0000\rt59F88008100000000206\r\x07t59F84";

enum Firmware {
    Lawicel(Lawicel),
    Canable(Canable),
}

enum Power {
    /// It starts when the first byte comes, because a pty does not tell when it is opened.
    Off,
    StartingUntil(Duration),
    On,
}

pub(super) struct Adapter {
    quirks: Vec<AdapterQuirk>,
    power: Power,
    firmware: Firmware,
    can: Controller,
    to_client: Vec<u8>,
}

impl Adapter {
    pub(super) fn new(quirks: &[AdapterQuirk]) -> Self {
        let firmware = match quirks.contains(&AdapterQuirk::Canable) {
            true => Firmware::Canable(Canable::new()),
            false => Firmware::Lawicel(Lawicel::new(quirks)),
        };
        let can = Controller::new(quirks);
        Self { quirks: quirks.to_vec(), power: Power::Off, firmware, can, to_client: Vec::new() }
    }

    pub(super) fn disturbances(&self) -> u64 {
        self.can.disturbances
    }

    pub(super) fn client_arrived(&mut self) {
        if let Firmware::Lawicel(firmware) = &mut self.firmware {
            firmware.forget_half_line();
        }
        self.leave_stale_bytes();
    }

    /// `packet` is what has arrived together.
    pub(super) fn take_input(&mut self, bus: &mut VirtualBus, mut packet: &[u8]) {
        if let Power::Off = self.power {
            let delay = self.quirks.iter().find_map(|&quirk| match quirk {
                AdapterQuirk::WakesAfter(delay) => Some(delay),
                _ => None,
            });
            self.power = Power::StartingUntil(bus.now() + delay.unwrap_or_default());
        }
        if !self.is_awake(bus) {
            return;
        }
        if self.has(AdapterQuirk::Uccb) || self.has(AdapterQuirk::ArduinoMonitor) {
            packet = packet.split_inclusive(|&byte| byte == b'\r').next().unwrap_or_default();
        }
        for &byte in packet {
            let was_closed = self.can.is_closed();
            let answer = match &mut self.firmware {
                Firmware::Lawicel(firmware) => firmware.take(&mut self.can, bus, byte),
                Firmware::Canable(firmware) => firmware.take(&mut self.can, bus, byte),
            };
            if self.can.is_closed() && !was_closed {
                self.leave_stale_bytes();
            }
            // Only a version and a serial number are longer than an acknowledgement with flags.
            if !self.has(AdapterQuirk::Anonymous) || answer.len() <= "F00\r".len() {
                self.to_client.extend(answer.bytes());
            }
        }
    }

    pub(super) fn take_output(&mut self, bus: &mut VirtualBus) -> Vec<u8> {
        let passes_frames_on = self.is_awake(bus)
            && match &self.firmware {
                Firmware::Lawicel(firmware) => firmware.passes_frames_on(),
                Firmware::Canable(_) => true,
            };
        for frame in self.can.receive(bus).iter().filter(|_| passes_frames_on) {
            self.to_client.extend(encode(frame).trim_end().bytes());
            if self.has(AdapterQuirk::Timestamps) {
                self.to_client.extend(format!("{:04X}", bus.now().as_millis() % 60_000).bytes());
            }
            self.to_client.push(b'\r');
        }
        std::mem::take(&mut self.to_client)
    }

    pub(super) fn close(&mut self, bus: &mut VirtualBus) {
        self.can.close(bus);
    }

    fn is_awake(&mut self, bus: &mut VirtualBus) -> bool {
        if matches!(self.power, Power::StartingUntil(time) if bus.now() >= time) {
            self.power = Power::On;
            if let Firmware::Lawicel(firmware) = &mut self.firmware {
                self.to_client.extend(firmware.start(&mut self.can, bus).bytes());
            }
        }
        matches!(self.power, Power::On)
    }

    fn leave_stale_bytes(&mut self) {
        if self.has(AdapterQuirk::StaleBytes) {
            self.to_client.extend(STALE_BYTES);
        }
    }

    fn has(&self, quirk: AdapterQuirk) -> bool {
        self.quirks.contains(&quirk)
    }
}
