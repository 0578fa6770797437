//! Firmwares that answer each line, after LAWICEL's CAN232 manual, `can-232.cpp` of
//! arduino-canbus-monitor and `slcan.c` of the UCCB.

use std::time::Duration;

use elmbflash_flasher::bus::slcan_codec::{Decoder, Line};
use elmbflash_flasher::bus::{Bus, Frame, wire_time};

use super::AdapterQuirk::{self, *};
use super::controller::Controller;
use crate::{Port, VirtualBus};

const BITRATES: [u32; 9] =
    [10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 800_000, 1_000_000];

/// The Arduino's library polls its controller for a frame's end a fixed number of times, and then
/// reports a time-out. How long that takes is an estimate.
const ARDUINO_PATIENCE: Duration = Duration::from_micros(700);

/// `None` is a BEL.
type Answer = Option<&'static str>;

pub(super) struct Lawicel {
    quirks: Vec<AdapterQuirk>,
    decoder: Decoder,
    auto_poll: bool,
}

impl Lawicel {
    pub fn new(quirks: &[AdapterQuirk]) -> Self {
        let auto_poll = !quirks.contains(&Can232) && !quirks.contains(&ArduinoMonitor);
        Self { quirks: quirks.to_vec(), decoder: Decoder::default(), auto_poll }
    }

    /// Returns what it says unasked.
    pub fn start(&mut self, can: &mut Controller, bus: &mut VirtualBus) -> &'static str {
        if !self.has(ArduinoMonitor) {
            return "";
        }
        can.bitrate = Some(125_000);
        can.open(bus, Port::Active);
        "\r"
    }

    pub fn forget_half_line(&mut self) {
        self.decoder = Decoder::default();
    }

    pub fn passes_frames_on(&self) -> bool {
        self.auto_poll || !self.has(Can232)
    }

    /// Returns its answer.
    pub fn take(&mut self, can: &mut Controller, bus: &mut VirtualBus, byte: u8) -> &'static str {
        let answer = match self.decoder.push(byte) {
            None => return "",
            Some(Line::Frame(frame)) => self.transmit(can, bus, &frame),
            Some(Line::Accepted) => Some("\r"),
            Some(Line::Refused) => None,
            Some(Line::Other(command)) => self.obey(can, bus, &command),
        };
        match answer {
            None => "\x07",
            Some(_) if self.has(NoAcknowledgement) => "",
            Some(answer) => answer,
        }
    }

    fn transmit(&self, can: &mut Controller, bus: &mut VirtualBus, frame: &Frame) -> Answer {
        let is_slow = wire_time(frame, bus.bitrate()) > ARDUINO_PATIENCE;
        if !can.transmit(bus, frame) || self.has(ArduinoMonitor) && is_slow {
            return None;
        }
        Some(match frame.is_extended() {
            _ if self.has(BareAcknowledgement) || !self.auto_poll => "\r",
            false => "z\r",
            true => "Z\r",
        })
    }

    fn obey(&mut self, can: &mut Controller, bus: &mut VirtualBus, command: &[u8]) -> Answer {
        let (closed, arduino, uccb) = (can.is_closed(), self.has(ArduinoMonitor), self.has(Uccb));
        match *command {
            [b'S', b'7'] if closed && arduino => can.bitrate = Some(500_000),
            [b'S', code @ b'0'..=b'8'] if closed => {
                can.bitrate = Some(BITRATES[usize::from(code - b'0')]);
            }
            [b'O'] if closed || uccb => can.open(bus, Port::Active),
            [b'O'] if arduino => {}
            [b'L'] if closed && !self.has(NoListenOnly) => can.open(bus, Port::ListenOnly),
            [b'C'] if !closed || uccb => can.close(bus),
            [b'X', on] if closed && (arduino || self.has(Can232)) => self.auto_poll = on == b'1',
            [b'V'] => return Some(if arduino { "V1013\r" } else { "V0101\r" }),
            [b'N'] if arduino => return Some("NA123\r"),
            [b'N'] => return Some(if uccb { "N3A00C512\r" } else { "NSIMU\r" }),
            [b'F'] if !closed => return Some("F00\r"),
            _ => return None,
        }
        Some("\r")
    }

    fn has(&self, quirk: AdapterQuirk) -> bool {
        self.quirks.contains(&quirk)
    }
}
