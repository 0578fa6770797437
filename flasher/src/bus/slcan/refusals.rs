//! What a BEL in answer to a frame means. From most adapters it means "no room, not sent". From
//! those built on an MCP2515 library it can mean "not gone yet", and sending that frame again would
//! put it on the bus twice. A frame that is wrongly left alone is only lost, which every procedure
//! mends.

use std::collections::HashMap;

use elmbflash_protocol::NodeId;

use crate::bus::Frame;

/// So many refused requests are given time to be answered before they are sent again.
const TRIALS: u32 = 4;

/// An adapter that has never taken a frame is not full, however often it says so.
const MOST_WHILE_EMPTY: u32 = 8;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    SendAgain,
    SendAgainUnlessAnswered,
    LeaveAlone,
}

#[derive(Default)]
pub(super) struct Refusals {
    /// A refused frame is known to go out all the same.
    disproved: bool,
    /// Every frame so far has been refused, and too often.
    doubted: bool,
    any_refused: bool,
    any_taken: bool,
    trials: u32,
    requests: HashMap<NodeId, Requests>,
}

/// The SDO requests to one node that have had no reply.
#[derive(Default)]
struct Requests {
    taken: u32,
    refused: bool,
}

impl Refusals {
    pub fn are_believed(&self) -> bool {
        !self.disproved && !self.doubted
    }

    pub fn disbelieve(&mut self) {
        self.disproved = true;
    }

    /// Whether BELs were left alone, and nothing shows that any frame has left.
    pub fn may_all_be_true(&self) -> bool {
        !self.are_believed() && self.any_refused && !self.any_taken
    }

    pub fn written(&mut self, frame: &Frame) {
        if let Some(node) = addressee(frame) {
            self.requests.entry(node).or_default().taken += 1;
        }
    }

    pub fn accepted(&mut self) {
        (self.any_taken, self.doubted) = (true, false);
    }

    /// `frame` has been refused for the `count`th time.
    pub fn refused(&mut self, frame: &Frame, count: u32) -> Verdict {
        self.any_refused = true;
        self.doubted |= !self.any_taken && count >= MOST_WHILE_EMPTY;
        let requests = addressee(frame).and_then(|node| self.requests.get_mut(&node));
        let a_reply_would_tell = requests.is_some_and(|requests| {
            (requests.taken, requests.refused) = (requests.taken.saturating_sub(1), true);
            requests.taken == 0
        });
        if !self.are_believed() {
            Verdict::LeaveAlone
        } else if a_reply_would_tell && self.trials < TRIALS {
            self.trials += 1;
            Verdict::SendAgainUnlessAnswered
        } else {
            Verdict::SendAgain
        }
    }

    pub fn heard(&mut self, frame: &Frame) {
        let Some(requests) = replier(frame).and_then(|node| self.requests.get_mut(&node)) else {
            return;
        };
        self.disproved |= requests.refused && requests.taken == 0;
        *requests = Requests { taken: requests.taken.saturating_sub(1), refused: false };
        self.accepted();
    }
}

fn addressee(request: &Frame) -> Option<NodeId> {
    let id = request.data_id()?;
    NodeId::new(id as u8 & 0x7F).filter(|node| node.sdo_request_id() == id)
}

/// The node whose SDO reply this is.
pub(super) fn replier(reply: &Frame) -> Option<NodeId> {
    let id = reply.data_id()?;
    NodeId::new(id as u8 & 0x7F).filter(|node| node.sdo_reply_id() == id)
}
