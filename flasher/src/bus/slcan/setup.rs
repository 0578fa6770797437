//! Opening and closing an adapter's channel.
//!
//! Each command has a write of its own, and the next waits for its answer or for a while. No line
//! is ever empty: a CANable would run the line before once more, even another program's frame.

use std::time::Duration;

use super::Slcan;
use super::codec::{BEL, BITRATES, Decoder, Line};
use super::firmware::Firmware;
use crate::bus::{Bus, BusError, Mode};

/// How long an adapter gets to answer a command. Some never do.
const COMMAND_TIMEOUT: Duration = Duration::from_millis(60);

/// After this much silence, nothing stale is left.
const QUIET: Duration = Duration::from_millis(20);
const LONGEST_DISCARD: Duration = Duration::from_millis(400);
const ATTEMPTS: u32 = 3;

/// An Arduino resets when its port opens, and is deaf for a second or two.
const WAKING_TIME: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Accepted,
    Refused,
    None,
}

impl Slcan {
    /// Sets up an adapter whose port has just been opened. Says whether it takes the bit rate.
    ///
    /// Only one that says nothing at all is waited for. Going on without it would lose the first
    /// frames, or send them at the rate that it wakes up with.
    pub(super) fn wake(&mut self) -> Result<bool, BusError> {
        let deadline = self.now() + WAKING_TIME;
        loop {
            let is_open = self.set_up()?;
            if self.firmware != Some(Firmware::Unheard) || !self.speaks_before(deadline)? {
                return Ok(is_open);
            }
            if !self.inbox.is_empty() {
                self.firmware = Some(Firmware::Taciturn);
            }
        }
    }

    /// Says whether the channel is open.
    pub(super) fn set_up(&mut self) -> Result<bool, BusError> {
        // A late answer to an earlier command can pass for a refusal, so try again more slowly.
        for attempt in 1..=ATTEMPTS {
            let patience = attempt * attempt;
            let firmware = self.greet(COMMAND_TIMEOUT * patience)?;
            let timeout = if firmware == Firmware::Canable { QUIET } else { COMMAND_TIMEOUT };
            if self.open_channel(firmware, timeout * patience)? {
                self.outbox.suit(firmware);
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn close_channel(&mut self, firmware: Firmware) -> Result<(), BusError> {
        self.command("C", COMMAND_TIMEOUT)?;
        if self.mode != Mode::Normal && firmware.may_have_silent_mode() {
            self.command("M0", COMMAND_TIMEOUT)?;
        }
        Ok(())
    }

    /// Leaves the channel closed and nothing stale to be read.
    fn greet(&mut self, timeout: Duration) -> Result<Firmware, BusError> {
        // The first `C` may only end a half line that the last user left.
        self.ask("C", timeout, |_| false)?;
        let known = self.firmware.filter(|&known| known != Firmware::Unheard);
        self.has_spoken = known.is_some();
        let is_whole = |said: &[u8]| matches!(said.last(), Some(&(b'\r' | BEL)));
        let version = self.ask("V", timeout, is_whole)?;
        let is_canable = Firmware::greeting(&version, &[]) == Firmware::Canable;
        let closed = self.ask("C", if is_canable { QUIET } else { timeout }, |_| false)?;
        let firmware = match Firmware::greeting(&version, &closed) {
            Firmware::Unheard => known.unwrap_or(Firmware::Unheard),
            Firmware::Lawicel if version.starts_with(b"V") => {
                Firmware::numbered(&version, &self.ask("N", timeout, is_whole)?)
            }
            firmware => firmware,
        };
        (self.firmware, self.decoder) = (Some(firmware), Decoder::default());
        Ok(firmware)
    }

    fn open_channel(&mut self, firmware: Firmware, timeout: Duration) -> Result<bool, BusError> {
        let Some(code) = BITRATES.iter().position(|&known| known == self.bitrate) else {
            return Ok(false);
        };
        match self.command(&format!("S{code}"), timeout)? {
            Answer::Refused => return Ok(false),
            // Without auto-poll a CAN232 delivers no frames. Others refuse it, and need none.
            Answer::Accepted if firmware != Firmware::Canable => _ = self.command("X1", timeout)?,
            _ => {}
        }
        let listens = self.mode != Mode::Normal;
        if firmware.may_have_silent_mode() {
            self.command(if listens { "M1" } else { "M0" }, timeout)?;
        }
        self.inbox.clear();
        let listening = if listens { self.command("L", timeout)? } else { Answer::Refused };
        let is_silent = listening == Answer::Accepted || firmware == Firmware::Canable;
        self.declined_to_listen = self.mode == Mode::ListenOnly && !is_silent;
        Ok(match listening {
            _ if self.declined_to_listen => true,
            Answer::Accepted => true,
            Answer::Refused => self.command("O", timeout)? != Answer::Refused,
            // If `L` has opened the channel, this changes nothing.
            Answer::None => self.command("O", timeout).map(|_| true)?,
        })
    }

    fn speaks_before(&mut self, deadline: Duration) -> Result<bool, BusError> {
        if self.now() >= deadline {
            return Ok(false);
        }
        while !self.has_spoken && self.now() < deadline {
            self.command("V", PROBE_INTERVAL)?;
        }
        Ok(self.has_spoken)
    }

    /// What the adapter says after `command`, until that `is_whole` or the adapter falls silent.
    fn ask(
        &mut self,
        command: &str,
        mut timeout: Duration,
        is_whole: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<u8>, BusError> {
        self.write(&format!("{command}\r"))?;
        let (mut said, end) = (Vec::new(), self.now() + timeout.max(LONGEST_DISCARD));
        loop {
            let bytes = self.read(timeout)?;
            said.extend(&bytes);
            if bytes.is_empty() || is_whole(&said) || self.now() >= end {
                return Ok(said);
            }
            timeout = QUIET;
        }
    }

    fn command(&mut self, command: &str, timeout: Duration) -> Result<Answer, BusError> {
        self.write(&format!("{command}\r"))?;
        let (mut answer, deadline) = (Answer::None, self.now() + timeout);
        while answer == Answer::None && self.now() < deadline {
            for line in self.read_lines(deadline)? {
                match line {
                    Line::Frame(frame) => self.inbox.push_back(frame),
                    Line::Accepted => answer = Answer::Accepted,
                    Line::Refused => answer = Answer::Refused,
                    Line::Other(_) => {}
                }
            }
        }
        Ok(answer)
    }
}
