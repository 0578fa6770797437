//! A minimal driver for the AT90CAN's CAN controller. It receives every frame.

use avr_device::interrupt;
use elmbflash_kit::{Frame, pac};

/// Message objects 0 to 3 receive.
const RECEIVERS: u8 = 4;
const SENDER: u8 = 4;
const MESSAGE_OBJECTS: u8 = 15;

// In CANCDMOB.
const TRANSMIT: u8 = 0x40;
const RECEIVE: u8 = 0x80;
const EXTENDED: u8 = 0x10;
const LENGTH: u8 = 0x0F;
/// In CANIDT4.
const REMOTE: u8 = 0x04;

macro_rules! set {
    ($register:ident, $value:expr) => {{
        let value = $value;
        #[allow(unused_unsafe, reason = "a few registers' `bits` is safe")]
        // SAFETY: no register of the CAN controller bears on memory safety.
        can().$register().write(|w| unsafe { w.bits(value) });
    }};
}

macro_rules! get {
    ($register:ident) => {
        can().$register().read().bits()
    };
}

fn can() -> &'static pac::can::RegisterBlock {
    // SAFETY: the address is the controller's, and every access through it is volatile.
    unsafe { &*pac::CAN::ptr() }
}

/// Joins the bus, and enables the CAN interrupt. `timing` is CANBT1 to CANBT3.
pub fn start(timing: [u8; 3]) {
    can().cangcon().write(|w| w.swres().set_bit());
    for object in 0..MESSAGE_OBJECTS {
        set!(canpage, object << 4);
        set!(canstmob, 0);
        set_identifier(0);
        set!(canidm1, 0);
        set!(canidm2, 0);
        set!(canidm3, 0);
        set!(canidm4, 0);
        set!(cancdmob, if object < RECEIVERS { RECEIVE | 8 } else { 0 });
    }
    set!(canbt1, timing[0]);
    set!(canbt2, timing[1]);
    set!(canbt3, timing[2]);
    set!(canie2, (1 << RECEIVERS) - 1);
    can().cangie().write(|w| w.enit().set_bit().enrx().set_bit());
    can().cangcon().write(|w| w.enastb().set_bit());
}

/// Starts to send `frame`, unless the one before it has not left yet.
pub fn send(frame: &Frame) -> bool {
    interrupt::free(|_| {
        if get!(canen2) & 1 << SENDER != 0 {
            return false;
        }
        set!(canpage, SENDER << 4);
        set!(canstmob, 0);
        let id = if frame.extended { frame.id << 3 } else { frame.id << 21 };
        set_identifier(id | u32::from(if frame.remote { REMOTE } else { 0 }));
        for &byte in &frame.data {
            set!(canmsg, byte);
        }
        let format = if frame.extended { EXTENDED } else { 0 };
        set!(cancdmob, TRANSMIT | format | frame.data.len() as u8);
        true
    })
}

/// Takes a received frame. Call it from the CAN interrupt until it gives `None`.
pub fn take() -> Option<Frame> {
    (0..RECEIVERS).find(|object| {
        set!(canpage, object << 4);
        can().canstmob().read().rxok().bit_is_set()
    })?;
    let control = get!(cancdmob);
    let id = [get!(canidt1), get!(canidt2), get!(canidt3), get!(canidt4)];
    let mut frame = Frame::new(0, core::array::from_fn(|_| get!(canmsg)), control & LENGTH);
    (frame.extended, frame.remote) = (control & EXTENDED != 0, id[3] & REMOTE != 0);
    frame.id = match frame.extended {
        true => u32::from_be_bytes(id) >> 3,
        false => (u16::from_be_bytes([id[0], id[1]]) >> 5).into(),
    };
    set!(canstmob, 0);
    set!(cancdmob, RECEIVE | 8);
    Some(frame)
}

fn set_identifier(bits: u32) {
    let [first, second, third, fourth] = bits.to_be_bytes();
    set!(canidt1, first);
    set!(canidt2, second);
    set!(canidt3, third);
    set!(canidt4, fourth);
}
