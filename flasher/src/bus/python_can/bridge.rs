//! An open channel's bridge, as the byte stream to an adapter.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::Channel;
use super::link::{Link, Said};
use crate::bus::BusError;
use crate::bus::slcan::Port;

/// The script gives up on a full queue well before this, so the driver hangs.
const LONGEST_SEND: Duration = Duration::from_secs(5);

/// Some drivers hand our own frames back, not all of them marked as such.
const ECHO_TIME: Duration = Duration::from_secs(2);
const MOST_ECHOES: usize = 256;

pub(super) struct Bridge {
    link: Link,
    channel: Channel,
    /// Frames that the driver has yet to take, and since when it has had the first of them.
    untaken: (usize, Instant),
    sent: VecDeque<(String, Instant)>,
    /// A channel is of no use after its first failure.
    failure: Option<BusError>,
}

impl Bridge {
    pub fn new(link: Link, channel: Channel) -> Self {
        Self { link, channel, untaken: (0, Instant::now()), sent: VecDeque::new(), failure: None }
    }

    fn is_echo(&mut self, line: &str) -> bool {
        while self.sent.pop_front_if(|(_, time)| time.elapsed() > ECHO_TIME).is_some() {}
        let index = self.sent.iter().position(|(sent, _)| sent == line);
        index.and_then(|index| self.sent.remove(index)).is_some()
    }

    fn next_line(&mut self, timeout: Duration) -> Result<Option<String>, BusError> {
        match self.link.next(timeout.min(LONGEST_SEND / 10)) {
            Said::Line(line) => return Ok(Some(line)),
            Said::Word(word, text) => {
                return Err(self.channel.explain(&word, &text, self.link.python()));
            }
            Said::Ended(how) => return Err(self.channel.lost(&how)),
            Said::Nothing => {}
        }
        match self.untaken {
            (1.., since) if since.elapsed() > LONGEST_SEND => {
                Err(self.channel.lost("the driver hangs"))
            }
            _ => Ok(None),
        }
    }
}

impl Port for Bridge {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (line, now) = (String::from_utf8_lossy(bytes.trim_ascii()), Instant::now());
        self.link.write(&line);
        let (count, since) = self.untaken;
        self.untaken = (count + 1, if count == 0 { now } else { since });
        self.sent.push_back((line.into(), now));
        self.sent.drain(..self.sent.len().saturating_sub(MOST_ECHOES));
        Ok(())
    }

    fn read(&mut self, mut timeout: Duration) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while self.failure.is_none() {
            match self.next_line(std::mem::take(&mut timeout)) {
                Ok(Some(line)) if self.is_echo(&line) => {}
                Ok(Some(line)) => {
                    if line == "z" {
                        self.untaken = (self.untaken.0.saturating_sub(1), Instant::now());
                    }
                    bytes.extend(line.bytes().chain(*b"\r"));
                }
                Ok(None) => break,
                Err(error) => self.failure = Some(error),
            }
        }
        match &self.failure {
            Some(error) if bytes.is_empty() => Err(io::Error::other(error.clone())),
            _ => Ok(bytes),
        }
    }
}
