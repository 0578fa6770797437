//! Updates by CiA 302-3: the code goes to object 1F50h in an SDO block transfer.
//!
//! An acknowledgement does not say which block it is for. So it is trusted only while all has gone
//! well; after that each block ends with our [`sdo::BLOCK_SYNC`], whose answer cannot be mistaken.

use std::time::Duration;

use elmbflash_images::SealedImage;
use elmbflash_protocol::crc16_from;
use elmbflash_protocol::object::PROGRAM_DATA;
use elmbflash_protocol::sdo::{self, AbortCode};

use crate::link::{NO_DEADLINE, Turns};
use crate::memory;
use crate::sdo_client::{Patience, Peer, Request, Retry, abort};
use crate::state::Step;
use crate::{Cause, Stage};

const SEGMENT_SIZE: usize = 7;

/// The bootloader needs this long to write the pages of one block, and the trailer with the first.
const WRITE_TIME: Duration = Duration::from_millis(100);

/// The transfer has stalled once the module has taken nothing of this many blocks in a row.
const FRUITLESS_BLOCKS: u32 = 16;

pub(super) async fn update(
    peer: &Peer<'_>,
    image: &SealedImage,
    transfers: &Turns,
) -> Result<(), Cause> {
    let turn = peer.until(NO_DEADLINE, || transfers.take(1)).await?;
    peer.tracker.before(Step::WriteFlash(image));
    let sent = Transfer { peer, code: image.code(), tag: 0 }.run().await;
    drop(turn);
    if sent.is_err() {
        // The transfer is aborted, since the module would take later requests for data. The abort
        // may fail, as the module may be gone.
        let _ = peer.uncancelled(peer.send(abort(PROGRAM_DATA, AbortCode::TIMED_OUT), 0)).await;
    }
    memory::explained(peer, sent).await?;
    memory::await_sealed(peer, image).await
}

struct Transfer<'a> {
    peer: &'a Peer<'a>,
    code: &'a [u8],
    tag: u8,
}

impl Transfer<'_> {
    async fn run(mut self) -> Result<(), Cause> {
        let block_size = self.begin().await?;
        let total = self.code.len().div_ceil(SEGMENT_SIZE);
        let (mut taken, mut fruitless, mut all_well) = (0, 0, true);
        while taken < total {
            self.peer.progress(Stage::Writing, taken * SEGMENT_SIZE, self.code.len());
            let end = total.min(taken + block_size);
            let due = self.send_block(taken..end, &mut all_well).await?;
            all_well = all_well && self.acknowledged(due).await? == Some(end - taken);
            let now_taken = if all_well { end } else { self.synchronise().await? };
            if !(taken..=end).contains(&now_taken) {
                return Err(Cause::BadReply(PROGRAM_DATA));
            }
            if now_taken < end {
                self.peer.link.note_loss();
            }
            fruitless = if now_taken == taken { fruitless + 1 } else { 0 };
            if fruitless == FRUITLESS_BLOCKS {
                return Err(Cause::Stalled);
            }
            taken = now_taken;
        }
        self.end(total * SEGMENT_SIZE - self.code.len()).await
    }

    /// Starts the transfer, and returns the number of segments in a block.
    async fn begin(&mut self) -> Result<usize, Cause> {
        let command = sdo::BLOCK_DOWNLOAD | sdo::BLOCK_CRC | sdo::BLOCK_SIZED;
        let size = (self.code.len() as u32).to_le_bytes();
        let request = Request::new(command, PROGRAM_DATA, size, Patience::PROMPT);
        let request = Request { retry: Retry::AbortFirst, ..request };
        let is_reply = |reply: &[u8; 8]| reply[0] & !sdo::BLOCK_CRC == sdo::BLOCK_REPLY;
        let reply = self.peer.ask(PROGRAM_DATA, request, is_reply).await?.required(PROGRAM_DATA)?;
        // The reply may be to a try that has been aborted since, and segments sent to a module that
        // expects none would be taken for requests.
        if self.synchronise().await? != 0 || !(1..=sdo::BLOCK_SEGMENTS).contains(&reply[4]) {
            return Err(Cause::BadReply(PROGRAM_DATA));
        }
        Ok(reply[4].into())
    }

    /// Gives the time at which the acknowledgement is due.
    async fn send_block(
        &self,
        segments: std::ops::Range<usize>,
        all_well: &mut bool,
    ) -> Result<Duration, Cause> {
        let mut due = Duration::ZERO;
        for (number, segment) in (1..).zip(segments.clone()) {
            while let Some(early) = self.peer.find_reply(|reply| reply.try_into().ok()) {
                check_not_aborted(&early)?;
                *all_well &= early[0] != sdo::BLOCK_ACK;
            }
            let rest = &self.code[segment * SEGMENT_SIZE..];
            let length = rest.len().min(SEGMENT_SIZE);
            let mut frame = [0; 8];
            frame[0] = if length == rest.len() { number | sdo::BLOCK_LAST } else { number };
            frame[1..=length].copy_from_slice(&rest[..length]);
            due = self.peer.send(frame, (segment + 1 == segments.end).into()).await?;
        }
        Ok(due)
    }

    /// Returns how many segments of the block the module acknowledges, or `None` if it is late.
    async fn acknowledged(&self, due: Duration) -> Result<Option<usize>, Cause> {
        let accept = |reply: &[u8]| {
            let reply: [u8; 8] = reply.try_into().ok()?;
            matches!(reply[0], sdo::BLOCK_ACK | sdo::ABORT).then_some(reply)
        };
        let deadline = due + self.peer.grace() + WRITE_TIME;
        let Some(reply) = self.peer.until(deadline, || self.peer.find_reply(accept)).await? else {
            return Ok(None);
        };

        check_not_aborted(&reply).map(|()| Some(reply[1].into()))
    }

    /// Returns how many segments the module has taken in all. The request also starts a new block.
    async fn synchronise(&mut self) -> Result<usize, Cause> {
        self.tag = self.tag.wrapping_add(1);
        let data = [sdo::BLOCK_SYNC, self.tag, 0, 0, 0, 0, 0, 0];
        let request = Request { data, patience: Patience::PROMPT, retry: Retry::Vary };
        let accept = |reply: &[u8; 8]| {
            (reply[0] == sdo::ABORT || reply[..2] == [sdo::BLOCK_SYNC_REPLY, self.tag])
                .then_some(*reply)
        };
        let reply = self.peer.exchange(request, accept).await?;
        let reply = reply.ok_or(Cause::FellSilent(PROGRAM_DATA))?;
        check_not_aborted(&reply).map(|()| u16::from_le_bytes([reply[2], reply[3]]).into())
    }

    /// A repeat of this request is aborted if only the reply was lost, so the flash has to tell
    /// whether the transfer succeeded.
    async fn end(&self, unused_bytes: usize) -> Result<(), Cause> {
        let command = sdo::BLOCK_DOWNLOAD | sdo::BLOCK_END | (unused_bytes as u8) << 2;
        let [low, high] = crc16_from(0, self.code).to_le_bytes();
        let data = [command, low, high, 0, 0, 0, 0, 0];
        let request = Request { data, patience: Patience::Insist(WRITE_TIME), retry: Retry::Same };
        let accept = |reply: &[u8; 8]| {
            [sdo::BLOCK_REPLY | sdo::BLOCK_END, sdo::ABORT].contains(&reply[0]).then_some(())
        };
        self.peer.exchange(request, accept).await?.ok_or(Cause::FellSilent(PROGRAM_DATA))
    }
}

/// A module that has left the transfer reads a segment as a request, so its abort may name any
/// object.
fn check_not_aborted(reply: &[u8; 8]) -> Result<(), Cause> {
    match *reply {
        [sdo::ABORT, _, _, _, code @ ..] => {
            Err(Cause::Refused { object: PROGRAM_DATA, code: AbortCode(u32::from_le_bytes(code)) })
        }
        _ => Ok(()),
    }
}
