//! Reads our bootloader's memories in [bursts](elmbflash_protocol::burst), and its flash's digest.
//!
//! Two bursts are asked for at a time, so that the wire does not wait for the host. One that
//! arrives damaged is asked for again, and halves the length of the next ones: on an adapter that
//! cannot keep up, they shrink until they fit its buffer.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use elmbflash_protocol::burst::{Burst, End, PAYLOAD, TAGS, data_mark};
use elmbflash_protocol::{ByteAddress, Chip, PAGE_SIZE, Page, crc16_from, crc32_from, object, sdo};

use super::Memory;
use crate::Cause;
use crate::link::REPLIES_KEPT;
use crate::sdo_client::{Answer, Patience, Peer, Request, abort_in};

/// Two bursts, each with the frame that ends it, must fit in the replies that the link keeps.
const LONGEST_BURST: usize = REPLIES_KEPT / 2 - 1;

/// Shorter bursts mean an adapter with little room, so they go one at a time.
const SHORTEST_PAIRED: usize = 8;

const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

/// At 4 MHz.
const DIGEST_TIME_PER_BYTE: Duration = Duration::from_micros(7);

/// Reads the bytes at the addresses in `range`, each of them checked by the module's CRC.
/// `progress` gets the number read so far.
///
/// The bootloader must announce [`burst_read`](elmbflash_protocol::status::Features::burst_read).
/// Reading keeps it in control, and needs neither Programming Enable nor End. The trailer comes as
/// it stands in flash, the half-written mark included.
pub(crate) async fn read(
    peer: &Peer<'_>,
    memory: Memory,
    range: Range<u32>,
    mut progress: impl FnMut(usize),
) -> Result<Vec<u8>, Cause> {
    let mut reader = Reader::new(peer, memory, range);
    let (mut advanced_at, mut wait) = (peer.link.now(), peer.grace());
    // Frames that arrived before the first request belong to no burst.
    peer.find_reply(|_| None::<()>);
    progress(0);
    while let Some(mut due) = reader.ask().await? {
        let look = || peer.find_reply(|frame| <[u8; 8]>::try_from(frame).ok());
        let done = reader.done;
        if let Some(frame) = peer.until_late(&mut due, wait, look).await? {
            reader.take(frame)?;
        } else {
            reader.give_up(reader.asked.len());
            wait = (wait * 3 / 2).min(LONGEST_BACKOFF.max(peer.grace()));
        }
        if reader.done > done {
            (advanced_at, wait) = (peer.link.now(), peer.grace());
            progress(reader.done);
        } else if peer.link.now() > advanced_at.max(reader.asked_again_at) + peer.endurance() {
            return Err(reader.failure(advanced_at));
        }
    }
    Ok(reader.bytes)
}

/// The [`crc32`](elmbflash_protocol::crc32) of the whole application section, trailer included,
/// from any of our bootloaders. EO10 and ES10 take a request for each page.
pub(crate) async fn flash_digest(peer: &Peer<'_>, chip: Chip) -> Result<u32, Cause> {
    let work = DIGEST_TIME_PER_BYTE * chip.boot_start().0;
    match peer.read_slow(object::SECTION_DIGEST, work).await? {
        Answer::Abort(sdo::AbortCode::NO_OBJECT) => {}
        answer => return answer.required(object::SECTION_DIGEST),
    }
    let mut digest = 0;
    for page in (0..=chip.last_page().0).map(Page) {
        // A CRC that starts at 0 is linear, so the pages' own digests add up to the whole.
        digest = crc32_from(digest, &[0; PAGE_SIZE]) ^ peer.read(object::page_digest(page)).await?;
    }
    Ok(digest)
}

struct Asked {
    burst: Burst,
    range: Range<u32>,
    due: Duration,
}

/// The last end that came with a tag.
#[derive(Clone, Copy)]
struct Ending {
    check: u16,
    was_right: bool,
}

struct Reader<'a> {
    peer: &'a Peer<'a>,
    memory: Memory,
    start: u32,
    bytes: Vec<u8>,
    done: usize,
    unasked: VecDeque<Range<u32>>,
    asked: VecDeque<Asked>,
    /// Data frames in the next burst.
    length: usize,
    tag: u8,
    /// The data frames since the last end.
    frames: Vec<[u8; 8]>,
    heard_at: Option<Duration>,
    /// When the first request since the last good burst left, which a load limit may put off.
    asked_again_at: Duration,
    has_advanced: bool,
    endings: [Option<Ending>; TAGS as usize],
    ends_differed: bool,
}

impl<'a> Reader<'a> {
    fn new(peer: &'a Peer<'a>, memory: Memory, range: Range<u32>) -> Self {
        Self {
            peer,
            memory,
            start: range.start,
            bytes: vec![0; range.len()],
            done: 0,
            unasked: Some(range).into_iter().filter(|range| !range.is_empty()).collect(),
            asked: VecDeque::new(),
            length: LONGEST_BURST,
            tag: 0,
            frames: Vec::new(),
            heard_at: None,
            asked_again_at: Duration::ZERO,
            has_advanced: true,
            endings: [None; TAGS as usize],
            ends_differed: false,
        }
    }

    /// Sends what requests it may, and says when the next frame is due. `None` once all is read.
    async fn ask(&mut self) -> Result<Option<Duration>, Cause> {
        let at_once = if self.length >= SHORTEST_PAIRED { 2 } else { 1 };
        while self.asked.len() < at_once
            && let Some(Range { start, end }) = self.unasked.pop_front()
        {
            let range = start..end.min(start + (self.length * PAYLOAD) as u32);
            if range.end < end {
                self.unasked.push_front(range.end..end);
            }
            self.tag = (self.tag + 1) % TAGS;
            self.endings[usize::from(self.tag)] = None;
            let burst = Burst {
                eeprom: self.memory == Memory::Eeprom,
                from: ByteAddress(start),
                frames: range.len().div_ceil(PAYLOAD) as u8,
                tag: self.tag,
            };
            let request = Request::download(object::BURST, &burst.to_bytes(), Patience::Once);
            let due = self.peer.send(request.data, u32::from(burst.frames) + 1).await?;
            self.asked.push_back(Asked { burst, range, due });
            if std::mem::take(&mut self.has_advanced) {
                self.asked_again_at = self.peer.link.now();
            }
        }
        Ok(self.asked.front().map(|next| next.due.max(self.heard_at.unwrap_or_default())))
    }

    fn take(&mut self, frame: [u8; 8]) -> Result<(), Cause> {
        let [low, high] = object::BURST.index.to_le_bytes();
        let [first, name @ .., a, b, c, d] = frame;
        if let Some(code) = abort_in(&frame, object::BURST) {
            return Err(Cause::Refused { object: object::BURST, code });
        } else if first == sdo::DOWNLOAD_REPLY && name == [low, high, object::BURST.sub] {
            self.end(End::parse([a, b, c, d]))?;
        } else if first != data_mark(first) {
            return Ok(());
        } else if self.frames.last() != Some(&frame) {
            self.frames.push(frame);
        }
        self.heard_at = Some(self.peer.link.now());
        Ok(())
    }

    fn end(&mut self, End { check, tag }: End) -> Result<(), Cause> {
        let frames = std::mem::take(&mut self.frames);
        let ending = &mut self.endings[usize::from(tag)];
        // One module gives one check for one request, however often CAN repeats either.
        match *ending {
            Some(earlier) if earlier.check == check => return Ok(()),
            Some(earlier) if earlier.was_right => return Err(Cause::SharedNodeId),
            Some(_) => self.ends_differed = true,
            None => {}
        }
        *ending = Some(Ending { check, was_right: false });
        let Some(place) = self.asked.iter().position(|asked| asked.burst.tag == tag) else {
            return Ok(());
        };

        // If the end before was lost, that burst's frames come first.
        let burst = self.asked[place].burst;
        let own = &frames[frames.len().saturating_sub(burst.frames.into())..];
        let data: Vec<u8> = own.iter().flat_map(|frame| &frame[1..]).copied().collect();
        let is_whole = own.iter().map(|frame| frame[0]).eq((1..=burst.frames).rev().map(data_mark));
        if !is_whole || crc16_from(burst.check_start(), &data) != check {
            self.give_up(place + 1);
            return Ok(());
        }
        *ending = Some(Ending { check, was_right: true });
        let range = self.asked.remove(place).expect("found above").range;
        self.bytes[(range.start - self.start) as usize..][..range.len()]
            .copy_from_slice(&data[..range.len()]);
        self.done += range.len();
        self.has_advanced = true;
        self.length = LONGEST_BURST.min(self.length + 1);
        // Bursts come in order, so those before it are lost.
        self.give_up(place);
        Ok(())
    }

    /// Takes the oldest `count` bursts for lost.
    fn give_up(&mut self, count: usize) {
        for lost in self.asked.drain(..count).rev() {
            match self.unasked.front_mut() {
                Some(next) if next.start == lost.range.end => next.start = lost.range.start,
                _ => self.unasked.push_front(lost.range),
            }
            self.length = self.length.div_ceil(2);
        }
    }

    fn failure(&self, advanced_at: Duration) -> Cause {
        if self.ends_differed {
            Cause::SharedNodeId
        } else if self.heard_at > Some(advanced_at + self.peer.endurance() / 2) {
            Cause::BadReply(object::BURST)
        } else {
            Cause::FellSilent(object::BURST)
        }
    }
}
