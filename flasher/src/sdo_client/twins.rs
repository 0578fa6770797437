//! Notices two modules at one node-ID, from replies that one module cannot have given.

use std::collections::VecDeque;

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::{isp, sdo};

use super::names;

/// What is read to identify a module.
const WATCHED: [Object; 5] = [
    object::SERIAL_NUMBER,
    object::DEVICE_NAME,
    object::SOFTWARE_VERSION,
    object::CAPABILITIES,
    object::STORED_CRC,
];

/// A slow twin may be this many replies behind.
const READS_KEPT: usize = 16;

#[derive(Default)]
pub(super) struct TwinWatch {
    /// The last replies that gave a byte of the EEPROM.
    reads: VecDeque<[u8; 4]>,
    /// The last such requests since anything was written.
    asked_reads: VecDeque<[u8; 3]>,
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
        if request[0] & sdo::COMMAND != sdo::UPLOAD && memory_read_in(request).is_none() {
            self.reads.clear();
            self.asked_reads.clear();
        }
        if let Some([opcode, high, low, 0]) = memory_read_in(request) {
            keep(&mut self.asked_reads, [opcode, high, low]);
        }
        if let Some((_, record)) = self.record_for(request) {
            record.requests += 1;
        }
    }

    pub fn observe(&mut self, reply: &[u8]) {
        if let Some(read @ [opcode, high, low, byte]) = memory_read_in(reply)
            && reply[0] == sdo::DOWNLOAD_REPLY
            && self.asked_reads.contains(&[opcode, high, low])
        {
            self.shared |= self.reads.iter().any(|it| it[..3] == read[..3] && it[3] != byte);
            keep(&mut self.reads, read);
        }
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
        self.reads.clear();
    }

    fn record_for(&mut self, frame: &[u8]) -> Option<(Object, &mut Record)> {
        WATCHED.into_iter().zip(&mut self.records).find(|(object, _)| names(frame, *object))
    }
}

/// The instruction, if `frame` reads the EEPROM or answers that. The flash is left out, since a
/// late reply may give a byte as it was before a write.
fn memory_read_in(frame: &[u8]) -> Option<[u8; 4]> {
    match *frame {
        [_, 0x50, 0x5F | 0x1F, 1, isp::READ_EEPROM, high, low, byte] => {
            Some([isp::READ_EEPROM, high, low, byte])
        }
        _ => None,
    }
}

fn keep<T>(last: &mut VecDeque<T>, item: T) {
    if last.len() == READS_KEPT {
        last.pop_front();
    }
    last.push_back(item);
}
