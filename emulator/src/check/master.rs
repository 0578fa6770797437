//! A patient CANopen master. The flasher gives up on a slow answer, which must not fail a test.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{NMT_ID, NodeId};

use super::Cancelled;
use super::bench::Bench;
use super::observation::Answer;

/// The time that an application gets to make its receiver ready again after an answer.
const TURNAROUND: Duration = Duration::from_millis(5);

/// The time for each request of a text, and how often the first is made.
const TEXT_PATIENCE: Duration = Duration::from_millis(1500);
const TEXT_ATTEMPTS: usize = 3;
const MOST_SEGMENTS: u8 = 10;

const SYNC_ID: u16 = 0x080;
const GENERAL_ERROR: [u8; 4] = 0x0800_0000_u32.to_le_bytes();

pub(super) struct Master<'a, 'b> {
    /// The bench, perhaps through a trace.
    pub bus: &'a mut dyn Bus,
    pub bench: &'a Bench<'b>,
}

impl Master<'_, '_> {
    pub fn now(&self) -> Duration {
        self.bus.now()
    }

    /// The node-ID at which the application speaks, or should.
    pub fn node(&self) -> NodeId {
        self.bench.recorder().start().map_or(NodeId::DEFAULT, |start| start.node())
    }

    pub fn wait_until(&mut self, time: Duration) -> Result<(), Cancelled> {
        self.receive(time, |_| None::<()>).map(drop)
    }

    pub fn wait(&mut self, time: Duration) -> Result<(), Cancelled> {
        self.wait_until(self.now() + time)
    }

    pub fn command(&mut self, command: u8) -> Result<(), Cancelled> {
        self.send(NMT_ID, &[command, self.node().get()])
    }

    pub fn sync(&mut self) -> Result<(), Cancelled> {
        self.send(SYNC_ID, &[])
    }

    pub fn ask_for_bootloader(&mut self) -> Result<(), Cancelled> {
        let write = sdo::DOWNLOAD | sdo::expedited(1);
        let request = request(write, object::ENTER_BOOTLOADER, [1, 0, 0, 0]);
        self.send(self.node().sdo_request_id(), &request)
    }

    /// Asks once. A value that is too long for one frame reads as 0.
    pub fn read(&mut self, object: Object, patience: Duration) -> Result<Answer, Cancelled> {
        let Some([command, _, _, _, value @ ..]) = self.begin_upload(object, patience)? else {
            return Ok(Answer::Silence);
        };
        if command == sdo::ABORT {
            return Ok(Answer::Abort(AbortCode(u32::from_le_bytes(value))));
        }
        let mut bytes = [0; 4];
        match expedited(command, &value) {
            Some(value) => bytes[..value.len()].copy_from_slice(value),
            None => self.abort(object)?,
        }
        Ok(Answer::Value(u32::from_le_bytes(bytes)))
    }

    /// The text without its padding, if the application has it.
    pub fn read_text(&mut self, object: Object) -> Result<Option<String>, Cancelled> {
        let mut attempts = (0..TEXT_ATTEMPTS).map(|_| self.begin_upload(object, TEXT_PATIENCE));
        let bytes = match attempts.find_map(Result::transpose).transpose()? {
            None | Some([sdo::ABORT, ..]) => return Ok(None),
            Some([command, _, _, _, value @ ..]) => match expedited(command, &value) {
                Some(value) => value.to_vec(),
                None => self.segments(object)?,
            },
        };
        let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(Some(String::from_utf8_lossy(text).trim_end_matches(' ').to_owned()))
    }

    fn segments(&mut self, object: Object) -> Result<Vec<u8>, Cancelled> {
        let mut bytes = Vec::new();
        for number in 0..MOST_SEGMENTS {
            let request = [sdo::UPLOAD_SEGMENT | (number % 2 * sdo::TOGGLE), 0, 0, 0, 0, 0, 0, 0];
            let is_segment = |reply: &[u8; 8]| reply[0] & sdo::COMMAND == sdo::SEGMENT;
            let Some([head, data @ ..]) = self.exchange(request, TEXT_PATIENCE, is_segment)? else {
                break;
            };
            bytes.extend(&data[..data.len() - usize::from(head >> 1 & 7)]);
            if head & sdo::LAST_SEGMENT != 0 {
                return Ok(bytes);
            }
        }
        self.abort(object).map(|()| bytes)
    }

    fn begin_upload(
        &mut self,
        object: Object,
        patience: Duration,
    ) -> Result<Option<[u8; 8]>, Cancelled> {
        let request = request(sdo::UPLOAD, object, [0; 4]);
        self.exchange(request, patience, |reply| {
            let is_reply = [sdo::UPLOAD_REPLY, sdo::ABORT].contains(&(reply[0] & sdo::COMMAND));
            is_reply && reply[1..4] == request[1..4]
        })
    }

    fn abort(&mut self, object: Object) -> Result<(), Cancelled> {
        self.send(self.node().sdo_request_id(), &request(sdo::ABORT, object, GENERAL_ERROR))
    }

    /// After a reset the bootloader answers at the same node-ID, and that does not count.
    fn exchange(
        &mut self,
        request: [u8; 8],
        patience: Duration,
        accepts: impl Fn(&[u8; 8]) -> bool,
    ) -> Result<Option<[u8; 8]>, Cancelled> {
        let (node, bench) = (self.node(), self.bench);
        self.send(node.sdo_request_id(), &request)?;
        self.receive(self.now() + patience, |frame| {
            let mut reply = [0; 8];
            reply[..frame.data().len()].copy_from_slice(frame.data());
            let is_reply = frame.data_id() == Some(node.sdo_reply_id()) && accepts(&reply);
            (is_reply && bench.chip().is_in_application()).then_some(reply)
        })
    }

    /// Sending fails only if the application floods the bus. It is then seen not to answer.
    fn send(&mut self, id: u16, data: &[u8]) -> Result<(), Cancelled> {
        self.wait(TURNAROUND)?;
        let _ = self.bus.send(&Frame::new(id, data));
        Ok(())
    }

    fn receive<T>(
        &mut self,
        deadline: Duration,
        takes: impl Fn(&Frame) -> Option<T>,
    ) -> Result<Option<T>, Cancelled> {
        let found = std::iter::from_fn(|| self.bus.receive(deadline).ok().flatten())
            .find_map(|frame| takes(&frame));
        self.bench.check_cancelled().map(|()| found)
    }
}

fn request(command: u8, object: Object, [a, b, c, d]: [u8; 4]) -> [u8; 8] {
    let [low, high] = object.index.to_le_bytes();
    [command, low, high, object.sub, a, b, c, d]
}

/// The bytes of `value` that count, if the reply holds the whole value.
fn expedited(command: u8, value: &[u8; 4]) -> Option<&[u8]> {
    let unused = if command & sdo::SIZED == 0 { 0 } else { usize::from(command >> 2 & 3) };
    (command & sdo::EXPEDITED != 0).then(|| &value[..value.len() - unused])
}
