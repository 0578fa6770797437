//! One message object.

use elmbflash_flasher::bus::Frame;
use fastrand::Rng;

use crate::register::{CANCDMOB, CANIDM4, CANIDT4, CANSTMH, CANSTML, CANSTMOB};

/// Bits of CANSTMOB.
pub const DLCW: u8 = 0x80;
pub const TXOK: u8 = 0x40;
pub const RXOK: u8 = 0x20;
pub const BERR: u8 = 0x10;
pub const AERR: u8 = 0x01;

/// Bits of CANCDMOB.
const RPLV: u8 = 0x20;
const IDE: u8 = 0x10;
const DLC: u8 = 0x0F;

/// Bits of the 32 in CANIDT and CANIDM.
const STANDARD_SHIFT: u32 = 21;
const EXTENDED_SHIFT: u32 = 3;
const RTR: u32 = 0x04;
const IDEMSK: u32 = 0x01;

/// CONMOB.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Disabled,
    Send,
    Receive,
    FrameBuffer,
}

#[derive(Default)]
pub struct Mob {
    /// CANSTMOB to CANSTMH.
    registers: [u8; (CANSTMH - CANSTMOB) as usize + 1],
    /// A bit for each of `registers` that has been written.
    defined: u16,
    pub data: [u8; 8],
    /// The cycle from which it has been waiting to send.
    pub ready_at: u64,
    /// Whether a remote frame has turned it into a sender.
    replying: bool,
}

impl Mob {
    pub fn undefined(rng: &mut Rng) -> Self {
        let registers = std::array::from_fn(|_| rng.u8(..));
        Self { registers, data: rng.u64(..).to_le_bytes(), ..Self::default() }
    }

    pub fn get(&self, register: u8) -> u8 {
        self.registers[usize::from(register - CANSTMOB)]
    }

    pub fn set(&mut self, register: u8, value: u8) {
        self.registers[usize::from(register - CANSTMOB)] = value;
        self.defined |= 1 << (register - CANSTMOB);
    }

    /// A write to CANCDMOB.
    pub fn configure(&mut self, control: u8, ready_at: u64) {
        self.set(CANCDMOB, control);
        (self.ready_at, self.replying) = (ready_at, false);
    }

    /// Turns the remote frame that it has taken into the header of its reply.
    pub fn prepare_reply(&mut self, ready_at: u64) {
        self.set(CANIDT4, self.get(CANIDT4) & !(RTR as u8));
        self.set(CANCDMOB, self.get(CANCDMOB) & !RPLV);
        (self.ready_at, self.replying) = (ready_at, true);
    }

    pub fn stamp(&mut self, time: u16) {
        (CANSTML..).zip(time.to_le_bytes()).for_each(|(register, byte)| self.set(register, byte));
    }

    pub fn raise(&mut self, flags: u8) {
        self.registers[0] |= flags;
    }

    pub fn mode(&self) -> Mode {
        if self.replying {
            return Mode::Send;
        }
        [Mode::Disabled, Mode::Send, Mode::Receive, Mode::FrameBuffer]
            [usize::from(self.get(CANCDMOB) >> 6)]
    }

    pub fn receives(&self) -> bool {
        matches!(self.mode(), Mode::Receive | Mode::FrameBuffer)
    }

    pub fn replies_by_itself(&self) -> bool {
        self.mode() == Mode::Receive && self.get(CANCDMOB) & RPLV != 0
    }

    /// The datasheet does not say what a software reset makes of an object that is in use.
    pub fn forget_mode(&mut self) {
        if self.mode() != Mode::Disabled {
            self.defined &= !(1 << (CANCDMOB - CANSTMOB));
        }
    }

    /// Whether every register that its mode uses has been written.
    pub fn is_defined(&self) -> bool {
        let written = |register: u8| self.defined >> (register - CANSTMOB) & 1 != 0;
        let whole = |low: u8| {
            [low, low + 2, low + 3].into_iter().all(written)
                && (written(low + 1) || !self.is_extended())
        };
        written(CANCDMOB)
            && match self.mode() {
                Mode::Disabled => true,
                Mode::Send => written(CANSTMOB) && whole(CANIDT4),
                _ => written(CANSTMOB) && whole(CANIDT4) && whole(CANIDM4),
            }
    }

    pub fn frame(&self) -> Frame {
        let (tag, extended) = (self.long(CANIDT4), self.is_extended());
        let id = tag >> if extended { EXTENDED_SHIFT } else { STANDARD_SHIFT };
        let length = usize::from(self.get(CANCDMOB) & DLC).min(8);
        Frame::of_any_kind(id, extended, tag & RTR != 0, &self.data[..length])
            .expect("the registers hold no more bits than a frame")
    }

    /// Without IDEMSK an object takes both kinds of identifier, aligned at their first bit.
    pub fn accepts(&self, frame: &Frame) -> bool {
        let mask = self.long(CANIDM4);
        let (tag, present) = tag_of(frame);
        (self.long(CANIDT4) ^ tag) & mask & present == 0
            && (mask & IDEMSK == 0 || self.is_extended() == frame.is_extended())
    }

    /// A hit overwrites the identifier, its kind and the length, before any data has come.
    pub fn take_header(&mut self, frame: &Frame) {
        for (register, byte) in (CANIDT4..).zip(tag_of(frame).0.to_le_bytes()) {
            self.set(register, byte);
        }
        let (control, length) = (self.get(CANCDMOB), frame.data().len() as u8);
        if control & DLC != length {
            self.raise(DLCW);
        }
        self.set(CANCDMOB, control & !(IDE | DLC) | (u8::from(frame.is_extended()) * IDE) | length);
    }

    pub fn take_data(&mut self, frame: &Frame) {
        if !frame.is_remote() {
            self.data[..frame.data().len()].copy_from_slice(frame.data());
        }
    }

    fn is_extended(&self) -> bool {
        self.get(CANCDMOB) & IDE != 0
    }

    fn long(&self, low: u8) -> u32 {
        u32::from_le_bytes([0, 1, 2, 3].map(|byte| self.get(low + byte)))
    }
}

/// A frame's header as CANIDT holds it, and which of those bits the frame has.
fn tag_of(frame: &Frame) -> (u32, u32) {
    let shift = if frame.is_extended() { EXTENDED_SHIFT } else { STANDARD_SHIFT };
    (frame.id() << shift | (u32::from(frame.is_remote()) * RTR), u32::MAX << shift | RTR)
}
