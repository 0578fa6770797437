//! The node's side of the bus.

use elmbflash_at90can::can::{self, Identifier, Received};
use elmbflash_at90can::{flash, watchdog};
use elmbflash_protocol::{NMT_ID, NodeId, emergency};
use heapless::Vec;

/// CANBT1 to CANBT3 for 125 kbit/s at 4 MHz.
const DEFAULT_TIMING: [u8; 3] = [0x02, 0x0E, 0x18];

/// Rounds of a wait for the sender: about 0.2 s at 16 MHz. Alone on the bus, it would never end.
const PATIENCE: u32 = 200_000;

pub enum Request {
    /// A command for this node.
    Nmt(u8),
    Sdo([u8; 8]),
}

pub struct Link {
    node: NodeId,
}

impl Link {
    pub fn open(node: NodeId) -> Self {
        can::reset();
        can::enable(bit_timing());
        (0..can::RECEIVERS).for_each(can::arm);
        Self { node }
    }

    pub fn wait(&mut self) -> Request {
        loop {
            watchdog::feed();
            if let Some(request) = (0..can::RECEIVERS).find_map(|object| self.take(object)) {
                return request;
            }
        }
    }

    fn take(&mut self, object: u8) -> Option<Request> {
        let received = can::received(object)?;
        let id = received.identifier();
        let data = read(received);
        can::arm(object);
        match *data {
            [command, node] if id == Identifier::new(NMT_ID) => {
                [0, self.node.get()].contains(&node).then_some(Request::Nmt(command))
            }
            _ if id == Identifier::new(self.node.sdo_request_id()) => {
                data.into_array().ok().map(Request::Sdo)
            }
            _ => None,
        }
    }

    pub fn boot_up(&mut self) {
        send(self.node.boot_up_id(), &[0; 8], 1);
    }

    pub fn reply(&mut self, reply: &[u8; 8]) {
        send(self.node.sdo_reply_id(), reply, 8);
    }

    /// Emergency 5000h.
    pub fn hardware_emergency(&mut self, cause: u8, detail: u8) {
        let data = [0x00, 0x50, emergency::ERROR_REGISTER, cause, detail, 0, 0, 0];
        send(self.node.emergency_id(), &data, 8);
    }
}

fn read(received: Received) -> Vec<u8, 8> {
    let mut bytes = [0; 8];
    let length = received.read(&mut bytes);
    let mut data = Vec::from_array(bytes);
    data.truncate(length.into());
    data
}

/// Returns once the frame has left, so that a jump to the bootloader cannot cut it off.
fn send(id: u16, data: &[u8; 8], length: u8) {
    if has_sent() {
        can::send(Identifier::new(id), data, length);
        has_sent();
    }
}

fn has_sent() -> bool {
    (0..PATIENCE).any(|_| {
        watchdog::feed();
        can::can_send()
    })
}

/// That of an elmbflash bootloader, if there is one, so that one build suits every board. Such a
/// bootloader starts with an RJMP over its settings, where others have a table of JMPs.
fn bit_timing() -> [u8; 3] {
    let timing = flash::bit_timing();
    let is_rjmp = flash::setting(1) & 0xF0 == 0xC0;
    let reserved_bits = timing[0] & 0x81 | timing[1] & 0x91 | timing[2] & 0x80;
    if is_rjmp && reserved_bits == 0 && timing[1] != 0 { timing } else { DEFAULT_TIMING }
}
