//! The CAN controller's message objects.

use core::arch::asm;

use crate::{registers, set};

/// Objects 0 to 13 receive.
pub const RECEIVERS: u8 = 14;
const SENDER: u8 = 14;

const SOFTWARE_RESET: u8 = 0x01;
const ENABLE: u8 = 0x02;
const TRANSMIT: u8 = 0x40;
const RECEIVE: u8 = 0x80;
/// In CANIDM4: RTR and IDE must match, so remote and extended frames are not taken.
const STANDARD_DATA_ONLY: u8 = 0x05;

/// An 11-bit identifier as CANIDT2 and CANIDT1 hold it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identifier(u8, u8);

impl Identifier {
    /// From the number.
    #[inline(never)]
    pub const fn new(id: u16) -> Self {
        let [low, high] = (id << 5).to_le_bytes();
        Self(low, high)
    }
}

/// Resets the controller, and its objects, which are undefined at power-up. Each is left disabled,
/// with a filter for any standard data frame.
pub fn reset() {
    let can = registers!(CAN);
    set!(can.cangcon(), SOFTWARE_RESET);
    for object in (0..SENDER + 1).rev() {
        select(object);
        // SAFETY: writes the object's ten registers, CANSTMOB to CANIDM1, and nothing else.
        unsafe {
            asm!(
                "1:",
                "st X+, r1",
                "cpi r26, 0xF8",
                "brne 1b",
                inout("X") can.canstmob().as_ptr() => _,
                options(nostack),
            );
        }
        set!(can.canidm4(), STANDARD_DATA_ONLY);
    }
}

/// Joins the bus after a [`reset`]. `timing` is CANBT1 to CANBT3. It does not wait: on a bus that
/// is stuck or at another bit rate, the controller may never be ready.
pub fn enable(timing: [u8; 3]) {
    let can = registers!(CAN);
    set!(can.canbt1(), timing[0]);
    set!(can.canbt2(), timing[1]);
    set!(can.canbt3(), timing[2]);
    set!(can.cangcon(), ENABLE);
}

/// Points the registers at `object`, and CANMSG at its first byte.
#[inline(always)]
fn select(object: u8) {
    set!(registers!(CAN).canpage(), object << 4);
}

/// Lets `object` take a frame. Its filter ignores the identifier that the last one left there.
pub fn arm(object: u8) {
    let can = registers!(CAN);
    select(object);
    set!(can.canstmob(), 0);
    set!(can.cancdmob(), RECEIVE | 8);
}

/// Whether all of the objects 8 to 13 are armed.
#[inline(always)]
pub(crate) fn upper_objects_armed() -> bool {
    registers!(CAN).canen1().read().bits() & 0x3F == 0x3F
}

/// A frame in a message object. It is good until another object is touched.
pub struct Received(());

/// The frame in `object`, if it has one.
#[inline(always)]
pub fn received(object: u8) -> Option<Received> {
    select(object);
    registers!(CAN).canstmob().read().rxok().bit_is_set().then_some(Received(()))
}

impl Received {
    /// Its identifier.
    #[inline(always)]
    pub fn identifier(&self) -> Identifier {
        let can = registers!(CAN);
        Identifier(can.canidt2().read().bits() & 0xE0, can.canidt1().read().bits())
    }

    /// Copies its data, and returns its length.
    #[inline(always)]
    pub fn read(self, data: &mut [u8; 8]) -> u8 {
        let can = registers!(CAN);
        // SAFETY: writes the eight bytes of `data`. The compiler's loop is twice as long and slow.
        unsafe {
            asm!(
                "1:",
                "lds r0, 0xFA", // CANMSG
                "st X+, r0",
                "dec {count}",
                "brne 1b",
                count = inout(reg) 8u8 => _,
                inout("X") data.as_mut_ptr() => _,
                options(nostack),
            );
        }
        (can.cancdmob().read().bits() & 0x0F).min(8)
    }
}

/// Whether the last frame has been sent and acknowledged.
#[inline(always)]
pub fn can_send() -> bool {
    registers!(CAN).canen1().read().bits() & 1 << (SENDER - 8) == 0
}

/// Starts sending `length` bytes. Call it only when [`can_send`].
pub fn send(id: Identifier, data: &[u8; 8], length: u8) {
    let can = registers!(CAN);
    let Identifier(low, high) = id;
    select(SENDER);
    set!(can.canstmob(), 0);
    set!(can.canidt2(), low);
    set!(can.canidt1(), high);
    // SAFETY: reads the eight bytes of `data`. The bus idles during this loop, in a burst.
    unsafe {
        asm!(
            "1:",
            "ld r0, X+",
            "sts 0xFA, r0", // CANMSG
            "dec {count}",
            "brne 1b",
            count = inout(reg) 8u8 => _,
            inout("X") data.as_ptr() => _,
            options(nostack),
        );
    }
    set!(can.cancdmob(), TRANSMIT | length);
}
