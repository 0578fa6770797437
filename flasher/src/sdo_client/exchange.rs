//! One request and its reply, over a bus that loses, repeats and delays frames.
//!
//! A request is repeated early, since that is harmless, and given up late, since a module may be
//! slow: both follow the lateness that the node has shown.

use std::time::Duration;

use elmbflash_protocol::object;
use elmbflash_protocol::sdo::{AbortCode, COMMAND, EXPEDITED, SEGMENT, SIZED, UPLOAD_REPLY};

use super::{Peer, sdo};
use crate::Cause;

/// What an adapter and an operating system may add to any reply.
const JITTER: Duration = Duration::from_millis(10);

/// The lateness assumed of a node that has never answered.
const FIRST_LATENESS: Duration = Duration::from_millis(40);

/// A first or repeated request may raise the lateness to the former limit, and any other to the
/// latter.
const DOUBTFUL_LATENESS: Duration = Duration::from_millis(160);
const LONGEST_LATENESS: Duration = Duration::from_secs(5);

const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// How long to keep asking.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    /// A repeat would do harm, or is the caller's business.
    Once,
    /// There is probably no such node.
    Scan,
    /// The node is there, but may ignore this request.
    Glance,
    /// The node should be there, but may be starting or busy.
    Contact,
    /// The node must answer, after so much work at 4 MHz.
    Insist(Duration),
}

impl Patience {
    pub const PROMPT: Self = Self::Insist(Duration::ZERO);
}

/// What a repeated request needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    Same,
    /// The server may be in a block transfer, where it takes all but an abort for data.
    AbortFirst,
    /// The server ignores a frame that equals the one before, so the last byte counts the tries.
    Vary,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub data: [u8; 8],
    pub patience: Patience,
    pub retry: Retry,
}

impl Peer<'_> {
    /// How long after it was due a reply is taken for lost.
    pub fn grace(&self) -> Duration {
        self.lateness() * 3 + JITTER + self.link.frames(4)
    }

    /// How much later than the wire allows it usually answers.
    pub fn lateness(&self) -> Duration {
        self.lateness.get().unwrap_or(FIRST_LATENESS)
    }

    /// How long a node that must answer, or advance, may fail to.
    pub fn endurance(&self) -> Duration {
        Duration::from_secs(8) + (self.grace() * 20).min(Duration::from_secs(60))
    }

    /// Notes that a reply that was `due` has just come.
    pub fn note_reply(&self, due: Duration) {
        let sample = self.link.now().saturating_sub(due);
        let lateness = match self.lateness.get() {
            Some(smoothed) => (smoothed * 7 + sample.min(self.grace() * 2)) / 8,
            // The first request may have found the node still starting.
            None => sample.min(DOUBTFUL_LATENESS),
        };
        self.lateness.set(Some(lateness.min(LONGEST_LATENESS)));
        self.answered_at.set(Some(self.link.now()));
    }

    /// Sends `request` until `accept` makes something of a reply. `None` means silence.
    pub async fn exchange<T>(
        &self,
        request: Request,
        mut accept: impl FnMut(&[u8; 8]) -> Option<T>,
    ) -> Result<Option<T>, Cause> {
        let Request { mut data, patience, retry } = request;
        let (least_tries, least_time) = self.limits(patience);
        let work = if let Patience::Insist(work) = patience { work } else { Duration::ZERO };
        let mut wait = self.grace() + work;
        let mut first_due = None;
        let mut replies = 0;
        // Frames that arrived before the request cannot be its reply.
        self.find_reply(|_| None::<()>);
        for tries in 1.. {
            self.twins.borrow_mut().note_request(&data);
            let mut due = self.send(data, 1).await?;
            let look = || {
                self.find_reply(|data| {
                    replies += 1;
                    accept(&padded(data)?)
                })
            };
            let reply = self.until_late(&mut due, wait, look).await?;
            let first_due = *first_due.get_or_insert(due);
            if let Some(reply) = reply {
                if work.is_zero() {
                    // A node that answers every try at once, but wrongly, is not a slow one.
                    let longest = self.lateness().max(DOUBTFUL_LATENESS);
                    let earliest = self.link.now().saturating_sub(longest);
                    let is_prompt = tries > 1 && replies >= tries;
                    self.note_reply(if is_prompt { first_due.max(earliest) } else { first_due });
                }
                return Ok(Some(reply));
            }
            if tries >= least_tries && self.link.now() >= first_due + least_time {
                break;
            }
            if tries >= 2 && patience != Patience::Glance {
                wait = (wait * 3 / 2).min(LONGEST_BACKOFF.max(self.grace()) + work);
            }
            match retry {
                Retry::Same => {}
                Retry::AbortFirst => {
                    self.send(sdo::abort(object::PROGRAM_DATA, AbortCode::TIMED_OUT), 0).await?;
                }
                Retry::Vary => data[7] = data[7].wrapping_add(1),
            }
        }
        Ok(None)
    }

    /// A request is given up once both these tries and this time are used up.
    fn limits(&self, patience: Patience) -> (u32, Duration) {
        match patience {
            Patience::Once => (1, Duration::ZERO),
            Patience::Scan => (3, Duration::ZERO),
            Patience::Glance => (6, Duration::ZERO),
            Patience::Contact => (6, Duration::from_secs(3)),
            // A chip may run at 1 MHz, and its emulation at a fraction of that.
            Patience::Insist(work) => (8, self.endurance() + work * 8),
        }
    }
}

/// Some servers leave a reply's unused bytes out. One that lacks data bytes is no reply: zeros in
/// their place would read as "the flash is good" or "0 V".
pub(super) fn padded(data: &[u8]) -> Option<[u8; 8]> {
    let &command = data.first()?;
    let is_expedited = command & (COMMAND | EXPEDITED) == UPLOAD_REPLY | EXPEDITED;
    let needed = match command & COMMAND {
        SEGMENT => 8 - usize::from(command >> 1 & 7),
        UPLOAD_REPLY if is_expedited && command & SIZED != 0 => 8 - usize::from(command >> 2 & 3),
        UPLOAD_REPLY if is_expedited => 5,
        _ => 1,
    };
    let mut full = [0; 8];
    full[..data.len()].copy_from_slice(data);
    (data.len() >= needed).then_some(full)
}
