//! Reading and writing objects.

use std::time::Duration;

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::{self, AbortCode};

use super::exchange::padded;
use super::{Patience, Peer, Request, Retry};
use crate::Cause;

/// The objects that are read in segments are names.
const MOST_SEGMENTS: usize = 37;

/// Some servers' aborts do not say which object they are about.
const UNNAMED: Object = Object { index: 0, sub: 0 };

/// A segment cannot be asked for twice, so a loss restarts the upload.
const UPLOAD_ATTEMPTS: u32 = 8;

const SLOW_READ_ATTEMPTS: u32 = 6;

/// What came of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer<T> {
    Value(T),
    Abort(AbortCode),
    Silence,
}

impl<T> Answer<T> {
    pub fn value(self) -> Option<T> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }

    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Answer<U> {
        match self {
            Self::Value(value) => Answer::Value(convert(value)),
            Self::Abort(code) => Answer::Abort(code),
            Self::Silence => Answer::Silence,
        }
    }

    /// The value that `object` had to give.
    pub fn required(self, object: Object) -> Result<T, Cause> {
        match self {
            Self::Value(value) => Ok(value),
            Self::Abort(code) => Err(Cause::Refused { object, code }),
            Self::Silence => Err(Cause::FellSilent(object)),
        }
    }
}

impl Request {
    pub fn new(command: u8, object: Object, argument: [u8; 4], patience: Patience) -> Self {
        Self { data: frame(command, object, argument), patience, retry: Retry::Same }
    }

    /// An expedited write of one to four bytes.
    pub fn download(object: Object, value: &[u8], patience: Patience) -> Self {
        let command = sdo::DOWNLOAD | sdo::expedited(value.len() as u8);
        Self::new(command, object, number(value).to_le_bytes(), patience)
    }
}

fn frame(command: u8, object: Object, [a, b, c, d]: [u8; 4]) -> [u8; 8] {
    let [low, high] = object.index.to_le_bytes();
    [command, low, high, object.sub, a, b, c, d]
}

pub(crate) fn abort(object: Object, code: AbortCode) -> [u8; 8] {
    frame(sdo::ABORT, object, code.0.to_le_bytes())
}

/// Whether an SDO frame carries `object`'s index and sub-index.
pub(super) fn names(data: &[u8], object: Object) -> bool {
    data.get(1..4) == Some(&frame(0, object, [0; 4])[1..4])
}

/// The code, if `reply` aborts a transfer of `object`.
pub(crate) fn abort_in(reply: &[u8; 8], object: Object) -> Option<AbortCode> {
    (reply[0] == sdo::ABORT && names(reply, object))
        .then(|| AbortCode(u32::from_le_bytes(argument(reply))))
}

fn answer_in(
    reply: &[u8; 8],
    object: Object,
    is_reply: impl Fn(&[u8; 8]) -> bool,
) -> Option<Answer<[u8; 8]>> {
    match abort_in(reply, object) {
        Some(code) => Some(Answer::Abort(code)),
        None => (names(reply, object) && is_reply(reply)).then_some(Answer::Value(*reply)),
    }
}

fn argument(&[_, _, _, _, argument @ ..]: &[u8; 8]) -> [u8; 4] {
    argument
}

/// The data of an expedited upload.
fn expedited_data(reply: &[u8; 8]) -> &[u8] {
    let unused = if reply[0] & sdo::SIZED == 0 { 0 } else { usize::from(reply[0] >> 2 & 3) };
    &reply[4..8 - unused]
}

impl Peer<'_> {
    /// Makes a request about an object, whose reply is an abort or one that `is_reply` knows.
    pub async fn ask(
        &self,
        object: Object,
        request: Request,
        is_reply: impl Fn(&[u8; 8]) -> bool,
    ) -> Result<Answer<[u8; 8]>, Cause> {
        let accept = |reply: &[u8; 8]| answer_in(reply, object, &is_reply);
        Ok(self.exchange(request, accept).await?.unwrap_or(Answer::Silence))
    }

    /// Makes an upload's first request. A short silence may come from a stalled adapter, so an
    /// object that the node is known to answer for is then read too. Replies come in order, so that
    /// reply shows that the first request was ignored.
    async fn begin_upload(
        &self,
        object: Object,
        request: Request,
    ) -> Result<Answer<[u8; 8]>, Cause> {
        let is_reply = |reply: &[u8; 8]| reply[0] & sdo::COMMAND == sdo::UPLOAD_REPLY;
        let asked = self.link.moment();
        let accept = |reply: &[u8; 8]| {
            answer_in(reply, object, is_reply).or(abort_in(reply, UNNAMED).map(Answer::Abort))
        };
        let answer = self.exchange(request, accept).await?.unwrap_or(Answer::Silence);
        let started = self.heard().program_started();
        let landmark = self.landmark.get().filter(|&(_, since)| Some(since) >= started);
        if answer != Answer::Silence {
            self.landmark.set(landmark.or(Some((object, asked))));
            return Ok(answer);
        }
        let is_useful = |&(other, _): &_| other != object && request.patience == Patience::Glance;
        let Some((landmark, _)) = landmark.filter(is_useful) else { return Ok(answer) };

        let accept = |reply: &[u8; 8]| {
            answer_in(reply, object, is_reply).or(names(reply, landmark).then_some(Answer::Silence))
        };
        let barrier = Request::new(sdo::UPLOAD, landmark, [0; 4], Patience::Contact);
        let answer = self.exchange(barrier, accept).await?;
        if answer.is_none() {
            self.landmark.set(None);
        }
        Ok(answer.unwrap_or(Answer::Silence))
    }

    /// Reads an object of any length.
    pub async fn upload(
        &self,
        object: Object,
        patience: Patience,
        retry: Retry,
    ) -> Result<Answer<Vec<u8>>, Cause> {
        let request = Request { retry, ..Request::new(sdo::UPLOAD, object, [0; 4], patience) };
        for _ in 0..UPLOAD_ATTEMPTS {
            match self.begin_upload(object, request).await? {
                Answer::Value(reply) if reply[0] & sdo::EXPEDITED == 0 => {
                    let size = u32::from_le_bytes(argument(&reply)) as usize;
                    let size = Some(size).filter(|_| reply[0] & sdo::SIZED != 0);
                    if let Some(value) = self.upload_segments(object, size).await? {
                        return Ok(Answer::Value(value));
                    }
                    self.pause(self.grace()).await?;
                }
                answer => return Ok(answer.map(|reply| expedited_data(&reply).to_vec())),
            }
        }
        Ok(Answer::Abort(AbortCode::TIMED_OUT))
    }

    async fn upload_segments(
        &self,
        object: Object,
        size: Option<usize>,
    ) -> Result<Option<Vec<u8>>, Cause> {
        let mut value = Vec::new();
        let mut toggle = 0;
        for _ in 0..MOST_SEGMENTS {
            let data = [sdo::UPLOAD_SEGMENT | toggle, 0, 0, 0, 0, 0, 0, 0];
            let request = Request { data, patience: Patience::Once, retry: Retry::Same };
            let accept = |reply: &[u8; 8]| {
                (reply[0] & (sdo::COMMAND | sdo::TOGGLE) == sdo::SEGMENT | toggle).then_some(*reply)
            };
            let Some(reply) = self.exchange(request, accept).await? else { return Ok(None) };
            value.extend(&reply[1..8 - usize::from(reply[0] >> 1 & 7)]);
            if reply[0] & sdo::LAST_SEGMENT != 0 {
                return Ok(size.is_none_or(|size| size == value.len()).then_some(value));
            }
            toggle ^= sdo::TOGGLE;
        }
        // Without an abort the server would keep waiting for the next request.
        self.send(abort(object, AbortCode::TOO_LONG), 0).await?;
        Ok(Some(value))
    }

    pub async fn read_number(
        &self,
        object: Object,
        patience: Patience,
    ) -> Result<Answer<u32>, Cause> {
        Ok(match self.upload(object, patience, Retry::Same).await? {
            Answer::Value(bytes) if !(1..=4).contains(&bytes.len()) => {
                Answer::Abort(AbortCode::WRONG_LENGTH)
            }
            answer => answer.map(|bytes| number(&bytes)),
        })
    }

    /// Reads a number that the node must have.
    pub async fn read(&self, object: Object) -> Result<u32, Cause> {
        self.read_number(object, Patience::PROMPT).await?.required(object)
    }

    /// Reads a number that the node may lack.
    pub async fn read_optional(&self, object: Object) -> Result<Option<u32>, Cause> {
        Ok(self.read_number(object, Patience::Glance).await?.value())
    }

    /// Reads an object that takes `work` to compute. Each request would start that work anew, so
    /// it is repeated only once the node has shown, by answering a later one, that it is idle.
    pub async fn read_slow(&self, object: Object, work: Duration) -> Result<Answer<u32>, Cause> {
        let accept =
            |reply: &[u8; 8]| match abort_in(reply, object) {
                Some(code) => Some(Answer::Abort(code)),
                None => (names(reply, object) && reply[0] & sdo::COMMAND == sdo::UPLOAD_REPLY)
                    .then(|| match reply[0] & sdo::EXPEDITED {
                        0 => Answer::Abort(AbortCode::WRONG_LENGTH),
                        _ => Answer::Value(number(expedited_data(reply))),
                    }),
            };
        for attempt in 1..=SLOW_READ_ATTEMPTS {
            let due = self.send(frame(sdo::UPLOAD, object, [0; 4]), 1).await?;
            let look = || self.find_reply(|reply| accept(&padded(reply)?));
            if let Some(answer) = self.until(due + self.grace() + work * attempt, look).await? {
                return Ok(answer);
            }
            let ping =
                Request::new(sdo::UPLOAD, object::STORED_CRC, [0; 4], Patience::Insist(work));
            let accept_either = |reply: &[u8; 8]| match accept(reply) {
                None => names(reply, object::STORED_CRC).then_some(None),
                answer => Some(answer),
            };
            match self.exchange(ping, accept_either).await? {
                Some(Some(answer)) => return Ok(answer),
                Some(None) => {}
                None => break,
            }
        }
        Ok(Answer::Silence)
    }

    /// Writes one to four bytes.
    pub async fn write(
        &self,
        object: Object,
        value: &[u8],
        patience: Patience,
    ) -> Result<Answer<()>, Cause> {
        let request = Request::download(object, value, patience);
        let answer = self.ask(object, request, |reply| reply[0] == sdo::DOWNLOAD_REPLY).await?;
        Ok(answer.map(drop))
    }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().take(4).rev().fold(0, |number, &byte| number << 8 | u32::from(byte))
}
