//! Notices two modules at one node-ID, from replies that one module cannot have given.

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo;

use super::names;

/// What is read to identify a module.
const WATCHED: [Object; 5] = [
    object::SERIAL_NUMBER,
    object::DEVICE_NAME,
    object::SOFTWARE_VERSION,
    object::CAPABILITIES,
    object::STORED_CRC,
];

#[derive(Default)]
pub(super) struct TwinWatch {
    records: [Record; WATCHED.len()],
    saw_repeat: bool,
    shared: bool,
}

#[derive(Default)]
struct Record {
    requests: u32,
    reply: Option<Vec<u8>>,
}

impl TwinWatch {
    pub fn note_request(&mut self, request: &[u8]) {
        if let Some((_, record)) = self.record_for(request) {
            record.requests += 1;
        }
    }

    pub fn observe(&mut self, reply: &[u8]) {
        let is_value = |reply: &[u8]| reply[0] & sdo::COMMAND == sdo::UPLOAD_REPLY;
        let Some((object, record)) = self.record_for(reply) else { return };
        if record.requests == 0 || !is_value(reply) && reply[0] != sdo::ABORT {
            return;
        }
        let asked_once = record.requests == 1;
        let Some(earlier) = record.reply.replace(reply.to_vec()) else { return };
        // Between two requests the application may have started, but the serial number stays.
        let is_fixed = object == object::SERIAL_NUMBER && is_value(reply) && is_value(&earlier);
        self.saw_repeat |= asked_once;
        self.shared |= earlier != reply && (asked_once || is_fixed);
    }

    pub fn is_shared(&self) -> bool {
        self.shared
    }

    pub fn saw_repeat(&self) -> bool {
        self.saw_repeat
    }

    pub fn forget_values(&mut self) {
        self.records.iter_mut().for_each(|record| record.reply = None);
    }

    fn record_for(&mut self, frame: &[u8]) -> Option<(Object, &mut Record)> {
        WATCHED.into_iter().zip(&mut self.records).find(|(object, _)| names(frame, *object))
    }
}
