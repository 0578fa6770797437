//! The SDO server and its objects.

use core::mem::{replace, take};
use core::task::Poll;

use crate::{FlashCheck, SealError, eeprom, jump, stored_crc};

// The first byte of a frame, and its parts.
const COMMAND: u8 = 0xE0;
const DOWNLOAD: u8 = 0x20;
const DOWNLOAD_REPLY: u8 = 0x60;
const UPLOAD: u8 = 0x40;
const UPLOAD_REPLY: u8 = 0x40;
const UPLOAD_SEGMENT: u8 = 0x60;
const ABORT: u8 = 0x80;
const TOGGLE: u8 = 0x10;
const EXPEDITED: u8 = 0x02;
const SIZED: u8 = 0x01;

// The abort codes.
const BAD_COMMAND: u32 = 0x0504_0001;
const WRITE_ONLY: u32 = 0x0601_0001;
const READ_ONLY: u32 = 0x0601_0002;
const NO_OBJECT: u32 = 0x0602_0000;
const HARDWARE_ERROR: u32 = 0x0606_0000;
const BAD_VALUE: u32 = 0x0609_0030;
const WRONG_STATE: u32 = 0x0800_0022;

// The values of 1F51h:1.
const PROGRAM_STOP: u8 = 0;
const PROGRAM_START: u8 = 1;
const PROGRAM_CONFIRM: u8 = 0x80;

const SIGNATURE: [u8; 4] = [0x1E, if cfg!(feature = "at90can128") { 0x97 } else { 0x96 }, 0x81, 0];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Object {
    ZeroU8,
    ZeroU16,
    ZeroU32,
    OneEntry,
    ThreeEntries,
    Name,
    Version,
    ProgramControl,
    ProgramIdentity,
    FlashCheck,
    StoredCrc,
    SerialNumber,
    NodeId,
    UnlockNodeId,
    EnterBootloader,
    Chip,
    BootloaderIsSecure,
}

fn look_up(index: u16, sub: u8) -> Option<Object> {
    Some(match (index, sub) {
        (0x1000, 0) | (0x1018 | 0x1F57, 1) => Object::ZeroU32,
        (0x1001, 0) => Object::ZeroU8,
        (0x1008, 0) => Object::Name,
        (0x100A, 0) => Object::Version,
        (0x1018 | 0x1F51 | 0x1F56 | 0x1F57, 0) => Object::OneEntry,
        (0x1F51, 1) => Object::ProgramControl,
        (0x1F56, 1) => Object::ProgramIdentity,
        (0x3000, 0) => Object::ThreeEntries,
        (0x3000, 1) => Object::FlashCheck,
        (0x3000, 2) => Object::ZeroU16,
        (0x3000, 3) => Object::StoredCrc,
        (0x3100, 0) => Object::SerialNumber,
        (0x3300, 0) => Object::NodeId,
        (0x3301, 0) => Object::UnlockNodeId,
        (0x5E00, 0) => Object::EnterBootloader,
        (0x5F61, 0) => Object::Chip,
        (0x5F65, 0) => Object::BootloaderIsSecure,
        _ => return None,
    })
}

/// What is to happen with the server's [`frame`](Server::frame).
#[derive(Clone, Copy)]
pub enum Effect {
    None,
    Reply,
    ReplyAndJump,
    LeaveReplyToBootloader,
}

/// A read that takes more than one reply, or more than one turn of the main loop.
#[derive(Clone, Copy)]
enum Transfer {
    None,
    Check,
    Segments { due: u8, rest: &'static [u8] },
}

pub struct Server {
    name: &'static str,
    version: &'static str,
    /// The request that is being served, and then its reply.
    frame: [u8; 8],
    transfer: Transfer,
    check: FlashCheck,
    node_id_is_unlocked: bool,
}

impl Server {
    pub fn new(name: &'static str, version: &'static str, check: FlashCheck) -> Self {
        let (frame, transfer) = ([0; 8], Transfer::None);
        Self { name, version, frame, transfer, check, node_id_is_unlocked: false }
    }

    pub fn frame(&self) -> [u8; 8] {
        self.frame
    }

    /// Forgets what was under way. The frame's first byte is then the boot-up message.
    pub fn reset(&mut self) {
        (self.frame[0], self.transfer, self.node_id_is_unlocked) = (0, Transfer::None, false);
    }

    /// Any request ends the transfer before it.
    pub fn serve(&mut self, request: [u8; 8], may_stop: impl FnOnce() -> bool) -> Effect {
        self.frame = request;
        let [command, low, high, sub, ..] = request;
        let object = look_up(u16::from_le_bytes([low, high]), sub);
        let last = replace(&mut self.transfer, Transfer::None);
        let is_download = command & (COMMAND | EXPEDITED) == DOWNLOAD | EXPEDITED;
        let outcome = match (last, object) {
            _ if command == ABORT => Ok(Effect::None),
            (Transfer::Segments { due, rest }, _) if command == due => Ok(self.segment(due, rest)),
            _ if command != UPLOAD && !is_download => Err(BAD_COMMAND),
            (_, None) => Err(NO_OBJECT),
            (_, Some(object)) if is_download => self.download(object, may_stop),
            (_, Some(object)) => self.upload(object, matches!(last, Transfer::Check)),
        };
        outcome.unwrap_or_else(|code| self.reply(ABORT, code))
    }

    /// Takes a flash check one piece further.
    pub fn work(&mut self) -> Effect {
        if !matches!(self.transfer, Transfer::Check) {
            return Effect::None;
        }
        let Poll::Ready(result) = self.check.step() else { return Effect::None };
        self.transfer = Transfer::None;
        match result {
            Ok(remainder) => self.reply(expedited(2), remainder.into()),
            Err(error) => self.reply(ABORT, error.abort_code()),
        }
    }

    #[inline(never)]
    fn reply(&mut self, command: u8, value: u32) -> Effect {
        self.frame[0] = command;
        self.frame[4..].copy_from_slice(&value.to_le_bytes());
        Effect::Reply
    }

    fn upload(&mut self, object: Object, was_checking: bool) -> Result<Effect, u32> {
        let (value, size) = match object {
            Object::ZeroU8 => (0, 1),
            Object::ZeroU16 => (0, 2),
            Object::ZeroU32 => (0, 4),
            Object::OneEntry => (1, 1),
            Object::ThreeEntries => (3, 1),
            Object::Name => return Ok(self.text(self.name)),
            Object::Version => return Ok(self.text(self.version)),
            Object::ProgramControl => (PROGRAM_START.into(), 1),
            Object::ProgramIdentity => (stored_crc().unwrap_or(0).into(), 4),
            Object::FlashCheck => {
                // A master that repeats its request must not set a slow check back.
                if !was_checking {
                    self.check.restart();
                }
                self.transfer = Transfer::Check;
                return Ok(Effect::None);
            }
            Object::StoredCrc => (stored_crc().map_err(SealError::abort_code)?.into(), 2),
            Object::SerialNumber => (u32::from_le_bytes(eeprom::serial_number()), 4),
            Object::Chip => (u32::from_le_bytes(SIGNATURE), 4),
            Object::BootloaderIsSecure => (jump::bootloader_is_secure().into(), 1),
            Object::NodeId | Object::UnlockNodeId | Object::EnterBootloader => {
                return Err(WRITE_ONLY);
            }
        };
        Ok(self.reply(expedited(size), value))
    }

    #[inline(never)]
    fn text(&mut self, text: &'static str) -> Effect {
        let length = text.len() as u8;
        if length > 4 {
            self.transfer = Transfer::Segments { due: UPLOAD_SEGMENT, rest: text.as_bytes() };
            return self.reply(UPLOAD_REPLY | SIZED, length.into());
        }
        self.frame[0] = expedited(length);
        fill(&mut self.frame[4..], text.as_bytes());
        Effect::Reply
    }

    fn segment(&mut self, due: u8, rest: &'static [u8]) -> Effect {
        let unused = 7u8.saturating_sub(rest.len() as u8);
        let rest = fill(&mut self.frame[1..], rest);
        self.frame[0] = due & TOGGLE | unused << 1 | u8::from(rest.is_empty());
        if !rest.is_empty() {
            self.transfer = Transfer::Segments { due: due ^ TOGGLE, rest };
        }
        Effect::Reply
    }

    fn download(&mut self, object: Object, may_stop: impl FnOnce() -> bool) -> Result<Effect, u32> {
        let [_, _, _, _, value @ ..] = self.frame;
        self.reply(DOWNLOAD_REPLY, 0);
        match (object, value[0]) {
            (Object::EnterBootloader, _) | (Object::ProgramControl, PROGRAM_STOP) => {
                require(jump::has_bootloader(), HARDWARE_ERROR)?;
                require(may_stop(), WRONG_STATE)?;
                // Zephyr's master repeats nothing, so it must get no reply until the bootloader
                // listens.
                let leaves = object == Object::ProgramControl && jump::bootloader_answers_stop();
                return Ok(if leaves {
                    Effect::LeaveReplyToBootloader
                } else {
                    Effect::ReplyAndJump
                });
            }
            (Object::ProgramControl, command) => {
                require(matches!(command, PROGRAM_START | PROGRAM_CONFIRM), WRONG_STATE)?;
            }
            (Object::UnlockNodeId, _) => {
                self.node_id_is_unlocked = value == eeprom::serial_number();
                require(self.node_id_is_unlocked, BAD_VALUE)?;
            }
            (Object::NodeId, id) => {
                require(take(&mut self.node_id_is_unlocked), WRONG_STATE)?;
                require(eeprom::is_node_id(id), BAD_VALUE)?;
                eeprom::store_node_id(id);
            }
            _ => return Err(READ_ONLY),
        }
        Ok(Effect::Reply)
    }
}

/// The first byte of a reply that holds a value of `size` bytes.
const fn expedited(size: u8) -> u8 {
    UPLOAD_REPLY | (4 - size) << 2 | EXPEDITED | SIZED
}

fn require(condition: bool, abort_code: u32) -> Result<(), u32> {
    if condition { Ok(()) } else { Err(abort_code) }
}

/// Fills `room` from `text` and then with zeros, and returns what did not fit.
#[inline(never)]
fn fill<'a>(room: &mut [u8], text: &'a [u8]) -> &'a [u8] {
    let mut bytes = text.iter();
    room.iter_mut().for_each(|place| *place = bytes.next().copied().unwrap_or(0));
    bytes.as_slice()
}
