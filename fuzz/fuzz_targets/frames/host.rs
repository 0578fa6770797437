//! Turns the fuzzer's choices into frames that are well formed enough to get far.

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use elmbflash_bootloader::{Channel, Frame};
use elmbflash_images::{Command, KnownFlash, SealedImage, Stream};
use elmbflash_protocol::manifest::Manifest;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::stream::{COMMIT, Commit, DEFAULT_ID, Subscription};
use elmbflash_protocol::{ByteAddress, NMT_RESET_NODE, PAGE_SIZE, Page, Trailer, crc32, isp, sdo};

const SESSION: u16 = 0x1234;
/// The CRC's polynomial: a change by it leaves only the hash to notice.
const UNSEEN_BY_CRC: [u8; 3] = [0x01, 0x10, 0x21];
const OBJECTS: [Object; 17] = [
    object::PROGRAM_DATA,
    object::PROGRAM_CONTROL,
    object::PROGRAM_IDENTITY,
    object::FLASH_STATUS,
    object::FLASH_CHECK,
    object::STORED_CRC,
    object::SERIAL_NUMBER,
    object::NODE_ID,
    object::UNLOCK_NODE_ID,
    object::PROGRAMMING,
    object::CAPABILITIES,
    object::STATUS,
    object::SUBSCRIBE,
    object::SECURITY_COUNTER,
    object::SECTION_DIGEST,
    object::BURST,
    object::page_digest(Page(0)),
];

#[derive(Arbitrary, Debug)]
pub enum Message {
    Raw {
        channel: u8,
        length: u8,
        data: [u8; 8],
    },
    ResetNode,
    Read {
        object: u8,
    },
    Write {
        object: u8,
        value: [u8; 4],
    },
    Enable,
    Erase,
    Instruction([u8; 4]),
    ProgramPage {
        page: u16,
        word: u8,
        value: u8,
    },
    BeginDownload {
        block: bool,
        size: u16,
    },
    Segments {
        block: bool,
        count: u8,
        fill: u8,
        last: bool,
    },
    Subscribe,
    Poll {
        head: u8,
    },
    /// Any record with a good check.
    Record {
        page: u16,
        start: Vec<u8>,
        fill: u8,
    },
    /// A commit whose digest is right.
    Commit {
        end: u16,
        trailer: [u8; 3],
    },
    /// A run of the signed update's records, with a small change to one of them or not.
    Genuine {
        skip: u8,
        take: u8,
        change: Option<(u8, u8, u8)>,
    },
}

#[derive(Default)]
pub struct Host {
    sequence: u8,
    /// Whether the genuine signature, and the genuine manifest, have been sent.
    authorised: [bool; 2],
}

impl Host {
    pub fn has_authorised(&self) -> bool {
        self.authorised == [true; 2]
    }

    pub fn frames(&mut self, message: Message, update: &SealedImage, flash: &[u8]) -> Vec<Frame> {
        let instruction = |bytes| write(object::PROGRAMMING, bytes);
        let pick = |index: u8| OBJECTS[usize::from(index) % OBJECTS.len()];
        match message {
            Message::Raw { channel, length, data } => {
                let channel =
                    [Channel::Nmt, Channel::Sdo, Channel::Stream][usize::from(channel % 3)];
                vec![Frame { channel, length: length.min(8), data }]
            }
            Message::ResetNode => {
                vec![Frame {
                    channel: Channel::Nmt,
                    length: 2,
                    data: [NMT_RESET_NODE, 31, 0, 0, 0, 0, 0, 0],
                }]
            }
            Message::Read { object } => vec![request(sdo::UPLOAD, pick(object), [0; 4])],
            Message::Write { object, value } => vec![write(pick(object), value)],
            Message::Enable => vec![instruction([isp::CONTROL, isp::ENABLE, 0, 0])],
            Message::Erase => vec![instruction([isp::CONTROL, isp::ERASE, 0, 0])],
            Message::Instruction(bytes) => vec![instruction(bytes)],
            Message::ProgramPage { page, word, value } => {
                let [high, low] = (page << 7).to_be_bytes();
                [[isp::LOAD_PAGE, 0, word, value], [isp::WRITE_PAGE, high, low, 0]]
                    .map(instruction)
                    .into()
            }
            Message::BeginDownload { block, size } => {
                let command = if block {
                    sdo::BLOCK_DOWNLOAD | sdo::BLOCK_SIZED
                } else {
                    sdo::DOWNLOAD | sdo::SIZED
                };
                vec![request(command, object::PROGRAM_DATA, u32::from(size).to_le_bytes())]
            }
            Message::Segments { block, count, fill, last } => {
                (0..=count).map(|n| segment(block, n, fill, last && n == count)).collect()
            }
            Message::Subscribe => {
                self.sequence = 0;
                let subscription = Subscription { id: DEFAULT_ID, session: SESSION };
                vec![write(object::SUBSCRIBE, subscription.to_bytes())]
            }
            Message::Poll { head } => {
                vec![Frame {
                    channel: Channel::Stream,
                    length: 3,
                    data: [head, 0, 0, 0, 0, 0, 0, 0],
                }]
            }
            Message::Record { page, mut start, fill } => {
                start.resize(PAGE_SIZE, fill);
                self.stream(&[(Page(page & 0x1FF), start.try_into().unwrap())])
            }
            Message::Commit { end, trailer } => {
                let digest = crc32(&flash[..end.into()]);
                let commit =
                    Commit { end: ByteAddress(end.into()), digest, trailer: Trailer(trailer) };
                self.stream(&[(COMMIT, commit.to_page())])
            }
            Message::Genuine { skip, take, change } => self.genuine(update, skip, take, change),
        }
    }

    fn genuine(
        &mut self,
        update: &SealedImage,
        skip: u8,
        take: u8,
        change: Option<(u8, u8, u8)>,
    ) -> Vec<Frame> {
        let opening = update.signature_records().unwrap();
        let pages = (0..update.body().len().div_ceil(PAGE_SIZE) as u16).map(Page);
        let mut records = opening.to_vec();
        records.extend(pages.map(|page| (page, update.page(page))));
        records.push(update.commit_record());
        let count = records.len();
        // Past a manifest's end its record is padding, which nothing signs or reads.
        let signed = |(page, data): &Command| (*page, data[..Manifest::SIZE].to_vec());
        if let Some((record, offset, bits)) = change {
            let pattern: &[u8] = if bits % 2 == 0 { &UNSEEN_BY_CRC } else { &[bits] };
            let bytes = &mut records[usize::from(record) % count].1[usize::from(offset)..];
            bytes.iter_mut().zip(pattern).for_each(|(byte, bits)| *byte ^= bits);
        }
        records.drain(..usize::from(skip) % count);
        records.truncate(take.into());
        self.authorised[0] |= records.contains(&opening[0]);
        self.authorised[1] |= records.iter().any(|record| signed(record) == signed(&opening[1]));
        self.stream(&records)
    }

    fn stream(&mut self, records: &[Command]) -> Vec<Frame> {
        static UNKNOWN: LazyLock<KnownFlash> = LazyLock::new(KnownFlash::unknown);
        let mut frames = Stream::pack(records, &[], &UNKNOWN, &[]).frames(SESSION);
        for frame in &mut frames {
            frame[0] = self.sequence;
            self.sequence = self.sequence.wrapping_add(1);
        }
        frames.into_iter().map(|data| Frame { channel: Channel::Stream, length: 8, data }).collect()
    }
}

fn request(command: u8, object: Object, [a, b, c, d]: [u8; 4]) -> Frame {
    let [low, high] = object.index.to_le_bytes();
    Frame { channel: Channel::Sdo, length: 8, data: [command, low, high, object.sub, a, b, c, d] }
}

fn write(object: Object, value: [u8; 4]) -> Frame {
    request(sdo::DOWNLOAD | sdo::EXPEDITED, object, value)
}

fn segment(block: bool, number: u8, fill: u8, last: bool) -> Frame {
    let mut data = [fill; 8];
    data[0] = if block {
        (number % sdo::BLOCK_SEGMENTS + 1) | (u8::from(last) * sdo::BLOCK_LAST)
    } else {
        (number % 2 * sdo::TOGGLE) | (u8::from(last) * sdo::LAST_SEGMENT)
    };
    Frame { channel: Channel::Sdo, length: 8, data }
}
