//! The demo's CAN driver. It polls, and takes only data frames with 11-bit identifiers.

use elmbflash_at90can::can::{self, Identifier};
use elmbflash_at90can::{flash, registers, watchdog};
use elmbflash_kit::Frame;

/// CANBT1 to CANBT3 for 125 kbit/s at 4 MHz.
const DEFAULT_TIMING: [u8; 3] = [0x02, 0x0E, 0x18];

/// Rounds of a wait for the sender: about 0.2 s at 16 MHz. Alone on the bus, it would never end.
const PATIENCE: u32 = 200_000;

pub fn open() {
    can::reset();
    can::enable(bit_timing());
    (0..can::RECEIVERS).for_each(can::arm);
}

pub fn take() -> Option<Frame> {
    (0..can::RECEIVERS).find_map(|object| {
        let received = can::received(object)?;
        let controller = registers!(CAN);
        let id = [controller.canidt1().read().bits(), controller.canidt2().read().bits()];
        let mut bytes = [0; 8];
        let length = received.read(&mut bytes);
        can::arm(object);
        Some(Frame::new(u16::from_be_bytes(id) >> 5, bytes, length))
    })
}

/// Waits for the frame before it to leave, and tells whether that did.
#[inline(never)]
pub fn send(frame: &Frame) -> bool {
    let mut bytes = [0; 8];
    bytes.iter_mut().zip(&frame.data).for_each(|(to, from)| *to = *from);
    let has_room = has_sent();
    if has_room {
        can::send(Identifier::new(frame.id as u16), &bytes, frame.data.len() as u8);
    }
    has_room
}

fn has_sent() -> bool {
    (0..PATIENCE).any(|_| {
        watchdog::feed();
        can::can_send()
    })
}

/// The demo takes the timing of an elmbflash bootloader, so that one build suits every board. Such a
/// bootloader starts with an RJMP over its settings, where others have a table of JMPs.
fn bit_timing() -> [u8; 3] {
    let timing = flash::bit_timing();
    let is_rjmp = flash::setting(1) & 0xF0 == 0xC0;
    let reserved_bits = timing[0] & 0x81 | timing[1] & 0x91 | timing[2] & 0x80;
    if is_rjmp && reserved_bits == 0 && timing[1] != 0 { timing } else { DEFAULT_TIMING }
}
