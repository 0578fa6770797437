//! Moves frames from the message objects to a queue in SRAM, in the order in which they came.
//!
//! The lowest armed object takes a frame, so an object armed again at once would overtake those
//! above it. The lower eight are therefore used in turn and armed together. The upper six take what
//! comes before that happens, which is older than anything that the lower ones take afterwards.
//! The order holds while [`Receiver::poll`] runs at least once in eight frames.

use core::arch::asm;

use elmbflash_bootloader::{Channel, Frame};

use crate::can::{self, Identifier, RECEIVERS, Received};
use crate::watchdog;

const LOWER_OBJECTS: u8 = 8;
const SLOTS: u8 = 128;

pub(crate) struct Receiver {
    /// The lower object that takes the next frame.
    next: u8,
    oldest: u8,
    free: u8,
    sdo: Identifier,
    stream: Identifier,
    queue: [Frame; SLOTS as usize],
}

impl Receiver {
    pub(crate) const fn new() -> Self {
        Self {
            next: 0,
            oldest: 0,
            free: 0,
            sdo: Identifier::new(0),
            stream: Identifier::new(0),
            queue: [Frame { channel: Channel::Nmt, length: 0, data: [0; 8] }; SLOTS as usize],
        }
    }

    pub(crate) fn start(&mut self) {
        (0..RECEIVERS).for_each(can::arm);
    }

    #[inline(always)]
    pub(crate) fn listen(&mut self, channel: Channel, id: u16) {
        match channel {
            Channel::Nmt => {}
            Channel::Sdo => self.sdo = Identifier::new(id),
            Channel::Stream => self.stream = Identifier::new(id),
        }
    }

    /// Every wait and every long loop calls this, so it feeds the watchdog too.
    #[inline(never)]
    pub(crate) fn poll(&mut self) {
        watchdog::feed();
        loop {
            if self.next == 0 && !can::upper_objects_armed() {
                for object in LOWER_OBJECTS..RECEIVERS {
                    if let Some(received) = can::received(object) {
                        self.push(received);
                        can::arm(object);
                    }
                }
            }
            let Some(received) = can::received(self.next) else { return };
            self.push(received);
            self.next = (self.next + 1) % LOWER_OBJECTS;
            if self.next == 0 {
                (0..LOWER_OBJECTS).for_each(can::arm);
            }
        }
    }

    /// Drops a frame that is not for us, or that finds the queue full.
    fn push(&mut self, received: Received) {
        let channel = match received.identifier() {
            id if id == const { Identifier::new(elmbflash_protocol::NMT_ID) } => Channel::Nmt,
            id if id == self.sdo => Channel::Sdo,
            id if id == self.stream => Channel::Stream,
            _ => return,
        };
        let frame = self.slot(self.free);
        frame.channel = channel;
        frame.length = received.read(&mut frame.data);
        let free = (self.free + 1) % SLOTS;
        if free != self.oldest {
            self.free = free;
        }
    }

    #[inline(never)]
    fn slot(&mut self, index: u8) -> &mut Frame {
        let offset: u16;
        // SAFETY: the product is the offset of a slot, and r1 is cleared again. The compiler spends
        // twice the code on it.
        unsafe {
            asm!(
                "mul {index}, {size}",
                "movw {offset}, r0",
                "clr r1",
                index = in(reg) index % SLOTS,
                size = in(reg) size_of::<Frame>() as u8,
                offset = lateout(reg_pair) offset,
                options(pure, nomem, nostack),
            );
            &mut *self.queue.as_mut_ptr().byte_add(offset.into())
        }
    }

    pub(crate) fn pop(&mut self, frame: &mut Frame) -> bool {
        if self.oldest == self.free {
            return false;
        }
        let oldest = self.slot(self.oldest);
        // SAFETY: two borrows, one of them mutable, cannot overlap. Assigning the frame would link
        // in a `memmove` of 650 bytes.
        unsafe { core::ptr::copy_nonoverlapping(oldest, frame, 1) };
        self.oldest = (self.oldest + 1) % SLOTS;
        true
    }
}
