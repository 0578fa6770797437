//! What canable2-fw does with the bytes that it gets, after its `slcan.c` and `usbd_cdc_if.c`.
//!
//! It keeps a line in one buffer that it never clears, and takes each field from its place there
//! without a look at the line's length. So a short line is completed by the lines before it.

use elmbflash_flasher::bus::Frame;

use super::controller::Controller;
use crate::{Port, VirtualBus};

const VERSION: &str = "b158aa7 github.com/normaldotcom/canable2.git\r";
const BITRATES: [u32; 9] =
    [10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 750_000, 1_000_000];
const BUFFER_SIZE: usize = 139;

pub(super) struct Canable {
    /// The command's letter, then the value of each digit.
    buffer: [u8; BUFFER_SIZE],
    length: usize,
    silent: bool,
    /// Frames given while the channel was closed. That they leave once it opens is the worst case,
    /// and not read from the source.
    held: Vec<Frame>,
}

impl Canable {
    pub fn new() -> Self {
        Self { buffer: [0; BUFFER_SIZE], length: 0, silent: false, held: Vec::new() }
    }

    /// Returns its answer.
    pub fn take(&mut self, can: &mut Controller, bus: &mut VirtualBus, byte: u8) -> &'static str {
        if byte == b'\r' {
            self.length = 0;
            return self.run(can, bus);
        }
        self.length %= BUFFER_SIZE;
        self.buffer[self.length] = match byte {
            _ if self.length == 0 => byte,
            b'a'.. => byte - b'a' + 10,
            b'A'.. => byte - b'A' + 10,
            _ => byte.wrapping_sub(b'0'),
        };
        self.length += 1;
        ""
    }

    fn run(&mut self, can: &mut Controller, bus: &mut VirtualBus) -> &'static str {
        let argument = usize::from(self.buffer[1]);
        match self.buffer[0] {
            b'O' if can.is_closed() => {
                can.open(bus, if self.silent { Port::ListenOnly } else { Port::Active });
                self.held.drain(..).for_each(|frame| _ = can.transmit(bus, &frame));
            }
            b'C' => can.close(bus),
            b'S' if can.is_closed() => {
                can.bitrate = BITRATES.get(argument).copied().or(can.bitrate)
            }
            b'M' if can.is_closed() => self.silent = argument == 1,
            b'V' => return VERSION,
            // `X` is reserved for firmware updates, and falls through to the sending.
            b't' | b'T' | b'r' | b'R' | b'X' => match self.frame() {
                Some(frame) if can.is_closed() => self.held.push(frame),
                Some(frame) => _ = can.transmit(bus, &frame),
                None => {}
            },
            _ => {}
        }
        ""
    }

    fn frame(&self) -> Option<Frame> {
        let number = |digits: &[u8]| {
            digits.iter().fold(0, |sum: u32, &digit| (sum << 4).wrapping_add(digit.into()))
        };
        let (extended, remote) = (b"TR".contains(&self.buffer[0]), b"rR".contains(&self.buffer[0]));
        let (id, rest) = self.buffer[1..].split_at(if extended { 8 } else { 3 });
        let pairs = rest[1..].chunks(2).take(rest[0].into());
        let data: Vec<u8> = pairs.map(|pair| number(pair) as u8).collect();
        Frame::of_any_kind(number(id), extended, remote, &data)
    }
}
