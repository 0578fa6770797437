//! Adapters that speak slcan, on a serial port or over TCP.

mod backlog;
pub mod codec;
mod lead;
mod outbox;
mod port;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Bus, BusError, Frame};
use backlog::Backlog;
use codec::{Decoder, Line};
use outbox::{Next, Outbox};
use port::Port;

/// USB adapters ignore it, and most others start at it.
const DEFAULT_BAUD: u32 = 115_200;

/// How long an adapter gets to answer a command. Some never do.
const COMMAND_TIMEOUT: Duration = Duration::from_millis(60);

/// After this much silence, nothing stale is left.
const QUIET: Duration = Duration::from_millis(20);
const LONGEST_DISCARD: Duration = Duration::from_millis(400);
const OPENING_ATTEMPTS: u32 = 3;

/// Closing drops what the adapter still holds, and we only estimate when that is nothing.
const CLOSING_MARGIN: Duration = Duration::from_millis(50);

pub(super) struct Slcan {
    port: Box<dyn Port>,
    name: String,
    bitrate: u32,
    opened: Instant,
    decoder: Decoder,
    inbox: VecDeque<Frame>,
    outbox: Outbox,
}

impl Slcan {
    pub fn on_serial_port(path: &str, baud: Option<u32>, bitrate: u32) -> Result<Self, BusError> {
        let command = bitrate_command(bitrate)?;
        let port = port::Serial::open(path, baud.unwrap_or(DEFAULT_BAUD))?;
        Self::new(Box::new(port), path, bitrate, baud).open_channel(&command)
    }

    pub fn over_tcp(address: &str, bitrate: u32) -> Result<Self, BusError> {
        let command = bitrate_command(bitrate)?;
        let port = port::Tcp::connect(address)?;
        Self::new(Box::new(port), address, bitrate, None).open_channel(&command)
    }

    fn new(port: Box<dyn Port>, name: &str, bitrate: u32, baud: Option<u32>) -> Self {
        Self {
            port,
            name: name.into(),
            bitrate,
            opened: Instant::now(),
            decoder: Decoder::default(),
            inbox: VecDeque::new(),
            outbox: Outbox::new(Backlog::new(bitrate, baud)),
        }
    }

    fn open_channel(mut self, bitrate_command: &str) -> Result<Self, BusError> {
        // A late answer to an earlier command can pass for a refusal, so try again more slowly.
        for attempt in 1..=OPENING_ATTEMPTS {
            // Ends a half line and closes a channel that the last user left open.
            self.write("\rC\r")?;
            self.discard_stale_input(attempt * attempt)?;
            if self.command(bitrate_command)? {
                self.inbox.clear();
                // Not listen-only, even to listen: a lone module's frames need our acknowledgement.
                if self.command("O\r")? {
                    return Ok(self);
                }
            }
        }
        Err(BusError::new(
            format!("the adapter at {} refuses to open at {} bit/s", self.name, self.bitrate),
            "check --bitrate and that the adapter speaks slcan, then unplug it and plug it in again",
        ))
    }

    fn discard_stale_input(&mut self, patience: u32) -> Result<(), BusError> {
        let end = self.now() + LONGEST_DISCARD;
        let mut timeout = COMMAND_TIMEOUT;
        while !self.read(timeout * patience)?.is_empty() && self.now() < end {
            timeout = QUIET;
        }
        self.decoder = Decoder::default();
        Ok(())
    }

    /// Whether the adapter did not refuse it.
    fn command(&mut self, line: &str) -> Result<bool, BusError> {
        self.write(line)?;
        let deadline = self.now() + COMMAND_TIMEOUT;
        let mut accepted = None;
        while accepted.is_none() && self.now() < deadline {
            for line in self.read_lines(deadline)? {
                match line {
                    Line::Frame(frame) => self.inbox.push_back(frame),
                    Line::Accepted => accepted = Some(true),
                    Line::Refused => accepted = Some(false),
                    Line::Other(_) => {}
                }
            }
        }
        Ok(accepted != Some(false))
    }

    /// Writes the frames that may go now. If some must wait, says until when.
    fn write_due_frames(&mut self) -> Result<Option<Duration>, BusError> {
        loop {
            match self.outbox.next(self.now()) {
                Next::Write(frame) => self.write(&codec::encode(&frame))?,
                Next::Wait(until) => return Ok(Some(until)),
                Next::Idle => return Ok(None),
                Next::GaveUp => {
                    return Err(BusError::new(
                        format!("the adapter at {} keeps refusing frames", self.name),
                        "it probably gets no acknowledgement: check that a module is powered, \
                         the cable, the 120 ohm terminators at both ends, and --bitrate",
                    ));
                }
            }
        }
    }

    /// Takes in what the adapter says next, waiting no longer than `deadline`.
    fn listen(&mut self, deadline: Duration) -> Result<(), BusError> {
        for line in self.read_lines(deadline)? {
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
        self.port.read(timeout).map_err(|error| self.lost(&error))
    }

    fn write(&mut self, text: &str) -> Result<(), BusError> {
        self.port.write(text.as_bytes()).map_err(|error| self.lost(&error))
    }

    fn lost(&self, error: &std::io::Error) -> BusError {
        BusError::new(
            format!("lost the adapter at {}: {error}", self.name),
            "connect it again and repeat the command",
        )
    }

    fn close(&mut self) -> Result<(), BusError> {
        let drained = self.flush();
        let safe = self.outbox.drained_at() + CLOSING_MARGIN;
        while drained.is_ok() && self.now() < safe {
            self.listen(safe)?;
        }
        self.command("C\r").map(drop)
    }
}

fn bitrate_command(bitrate: u32) -> Result<String, BusError> {
    let code = codec::BITRATES.iter().position(|&known| known == bitrate).ok_or_else(|| {
        BusError::new(
            format!("slcan has no setting for {bitrate} bit/s"),
            "use --bitrate 10k, 20k, 50k, 100k, 125k, 250k, 500k, 800k or 1M, or SocketCAN",
        )
    })?;
    Ok(format!("S{code}\r"))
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
        loop {
            match self.write_due_frames()? {
                Some(until) => self.listen(until)?,
                None if self.now() >= self.outbox.drained_at() => return Ok(()),
                None => self.listen(self.outbox.drained_at())?,
            }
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
