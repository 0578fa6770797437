//! Adapters that speak slcan, on a serial port or over TCP.

mod backlog;
pub mod codec;
mod failures;
mod firmware;
mod lead;
mod outbox;
mod port;
mod refusals;
#[cfg(feature = "serial")]
mod serial;
mod setup;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Bus, BusError, Frame, Mode};
use backlog::Backlog;
use codec::{Decoder, Line};
use failures::check_bitrate;
use firmware::Firmware;
use outbox::{Next, Outbox};
pub(super) use port::Port;
#[cfg(feature = "serial")]
pub(super) use serial::serial_ports;

/// Closing drops the frames that the adapter still holds, and their number is only an estimate.
const CLOSING_MARGIN: Duration = Duration::from_millis(50);

pub(super) struct Slcan {
    port: Box<dyn Port>,
    name: String,
    baud: Option<u32>,
    bitrate: u32,
    mode: Mode,
    /// `None` for a bridge, which takes frames and no commands.
    firmware: Option<Firmware>,
    has_spoken: bool,
    /// [`Mode::ListenOnly`] was asked for, and the adapter may lack it, so the channel is closed.
    pub declined_to_listen: bool,
    opened: Instant,
    decoder: Decoder,
    inbox: VecDeque<Frame>,
    outbox: Outbox,
}

impl Slcan {
    pub fn over_tcp(address: &str, bitrate: u32, mode: Mode) -> Result<Self, BusError> {
        check_bitrate(bitrate)?;
        Self::new(Box::new(port::Tcp::connect(address)?), address, bitrate, None).open(mode)
    }

    /// The channel behind `port` is open, and each frame is acknowledged or `port` fails.
    pub fn behind_bridge(port: Box<dyn Port>, name: &str, bitrate: u32, roomy: bool) -> Self {
        let mut bus = Self::new(port, name, bitrate, None);
        bus.has_spoken = true;
        bus.outbox.suit_bridge(roomy);
        bus
    }

    fn new(port: Box<dyn Port>, name: &str, bitrate: u32, baud: Option<u32>) -> Self {
        #[cfg(windows)]
        port::ask_for_fine_timers();
        Self {
            port,
            name: name.into(),
            baud,
            bitrate,
            mode: Mode::Normal,
            firmware: None,
            has_spoken: false,
            declined_to_listen: false,
            opened: Instant::now(),
            decoder: Decoder::default(),
            inbox: VecDeque::new(),
            outbox: Outbox::new(Backlog::new(bitrate, baud)),
        }
    }

    fn open(mut self, mode: Mode) -> Result<Self, BusError> {
        (self.mode, self.firmware) = (mode, Some(Firmware::Unheard));
        if self.wake()? { Ok(self) } else { Err(self.will_not_open()) }
    }

    pub fn can_retune(&self) -> bool {
        self.firmware.is_some()
    }

    /// Opens the channel anew, and drops the frames that wait. Says whether the adapter obeyed.
    pub fn retune(&mut self, bitrate: u32, mode: Mode) -> Result<bool, BusError> {
        (self.bitrate, self.mode) = (bitrate, mode);
        self.outbox = Outbox::new(Backlog::new(bitrate, self.baud));
        self.set_up()
    }

    pub fn unread(&mut self) -> VecDeque<Frame> {
        std::mem::take(&mut self.inbox)
    }

    /// `frames` are the next to be received.
    pub fn put_back(&mut self, mut frames: VecDeque<Frame>) {
        frames.append(&mut self.inbox);
        self.inbox = frames;
    }

    /// Writes the frames that may go now. If some must wait, says until when.
    fn write_due_frames(&mut self) -> Result<Option<Duration>, BusError> {
        loop {
            match self.outbox.next(self.now()) {
                Next::Write(frame) => self.write(&codec::encode(&frame))?,
                Next::Wait(until) => return Ok(Some(until)),
                Next::Idle => return Ok(None),
                Next::GaveUp => return Err(self.keeps_refusing()),
            }
        }
    }

    /// Takes in what the adapter says next, waiting no longer than `deadline`.
    fn listen(&mut self, deadline: Duration) -> Result<(), BusError> {
        let lines = self.read_lines(deadline)?;
        let answers = |line: &Line| !matches!(line, Line::Frame(_));
        if self.firmware == Some(Firmware::Unheard) && lines.iter().any(answers) {
            // The adapter was not awake for its set-up, so that is repeated.
            self.firmware = Some(Firmware::Taciturn);
            return if self.set_up()? { Ok(()) } else { Err(self.will_not_open()) };
        }
        for line in lines {
            match line {
                Line::Frame(frame) => {
                    self.outbox.heard(&frame, self.now());
                    self.inbox.push_back(frame);
                }
                Line::Accepted => self.outbox.accepted(),
                Line::Refused => self.outbox.refused(self.now()),
                Line::Other(_) => {}
            }
        }
        Ok(())
    }

    fn read_lines(&mut self, deadline: Duration) -> Result<Vec<Line>, BusError> {
        let bytes = self.read(deadline.saturating_sub(self.now()))?;
        Ok(bytes.into_iter().filter_map(|byte| self.decoder.push(byte)).collect())
    }

    fn read(&mut self, timeout: Duration) -> Result<Vec<u8>, BusError> {
        let bytes = self.port.read(timeout).map_err(|error| self.lost(error))?;
        self.has_spoken |= !bytes.is_empty();
        Ok(bytes)
    }

    fn write(&mut self, text: &str) -> Result<(), BusError> {
        self.port.write(text.as_bytes()).map_err(|error| self.lost(error))
    }

    fn drain(&mut self) -> Result<(), BusError> {
        loop {
            match self.write_due_frames()? {
                Some(until) => self.listen(until)?,
                None if self.now() >= self.outbox.drained_at() => return Ok(()),
                None => self.listen(self.outbox.drained_at())?,
            }
        }
    }

    fn close(&mut self) -> Result<(), BusError> {
        let drained = self.drain();
        let safe = self.outbox.drained_at() + CLOSING_MARGIN;
        while drained.is_ok() && self.now() < safe {
            self.listen(safe)?;
        }
        self.firmware.map_or(Ok(()), |firmware| self.close_channel(firmware))
    }
}

impl Bus for Slcan {
    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn bitrate(&self) -> u32 {
        self.bitrate
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        // A refusal that has arrived must be seen before the next frame overtakes it.
        self.listen(Duration::ZERO)?;
        self.outbox.queue(*frame);
        while let Some(until) = self.write_due_frames()? {
            self.listen(until)?;
        }
        Ok(())
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        while self.inbox.is_empty() {
            let last_look = self.now() >= deadline;
            let resend = self.write_due_frames()?;
            self.listen(resend.map_or(deadline, |resend| resend.min(deadline)))?;
            if last_look {
                break;
            }
        }
        Ok(self.inbox.pop_front())
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.drain()?;
        if !self.has_spoken {
            Err(self.never_answers())
        } else if self.outbox.may_have_sent_nothing() {
            Err(self.keeps_refusing())
        } else {
            Ok(())
        }
    }

    fn frames_were_lost(&mut self) {
        self.outbox.frames_were_lost();
    }
}

impl Drop for Slcan {
    fn drop(&mut self) {
        // An adapter that is gone needs no closing.
        let _ = self.close();
    }
}
