//! The bootloader's objects. docs/elmbflash-bootloader.eds describes the same.

use elmbflash_protocol::object::{self, Object, program_control};
use elmbflash_protocol::status::{Capabilities, Fault, Features};
use elmbflash_protocol::stream;
use elmbflash_protocol::{NodeId, Page, eeprom, emergency, sdo};

use crate::job::Verdict;
use crate::place::Place;
use crate::refusal::Refusal;
use crate::store::stored_trailer;
use crate::{Board, Bootloader};

/// What stands behind an entry. The numbers come first, and the writable ones last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub(crate) enum Value {
    Zero = 0,
    One = 1,
    Three = 3,
    ErrorRegister,
    Name,
    Version,
    FlashStatus,
    FlashCheck,
    StoredCrc,
    Identity,
    SerialNumber,
    Capabilities,
    Status,
    PageDigest,
    SectionDigest,
    SecurityCounter,
    ProgramControl,
    ProgramData,
    Programming,
    NodeId,
    UnlockNodeId,
    Subscribe,
    Burst,
}

impl Value {
    pub(crate) fn is_writable(self) -> bool {
        self >= Self::ProgramControl
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) value: Value,
    /// As [`sdo::expedited`] gives it.
    pub(crate) size: u8,
}

/// One line of [`DICTIONARY`].
struct Row {
    index: u16,
    sub: u8,
    entry: Entry,
}

const fn row(object: Object, value: Value, size: u8) -> Row {
    let entry = Entry { value, size: sdo::expedited(size) };
    Row { index: object.index, sub: object.sub, entry }
}

/// Sub-index 0 of an index with further sub-indices has no row: it is the highest of those.
static DICTIONARY: [Row; 22] = [
    row(object::DEVICE_TYPE, Value::Zero, 4),
    row(object::ERROR_REGISTER, Value::ErrorRegister, 1),
    row(object::DEVICE_NAME, Value::Name, 4),
    row(object::SOFTWARE_VERSION, Value::Version, 4),
    row(object::VENDOR_ID, Value::Zero, 4),
    row(object::PROGRAM_DATA, Value::ProgramData, 4),
    row(object::PROGRAM_CONTROL, Value::ProgramControl, 1),
    row(object::PROGRAM_IDENTITY, Value::Identity, 4),
    row(object::FLASH_STATUS, Value::FlashStatus, 4),
    row(object::FLASH_CHECK, Value::FlashCheck, 2),
    row(Object { sub: 2, ..object::FLASH_CHECK }, Value::Zero, 2),
    row(object::STORED_CRC, Value::StoredCrc, 2),
    row(object::SERIAL_NUMBER, Value::SerialNumber, 4),
    row(object::NODE_ID, Value::NodeId, 1),
    row(object::UNLOCK_NODE_ID, Value::UnlockNodeId, 4),
    row(object::PROGRAMMING, Value::Programming, 4),
    row(object::CAPABILITIES, Value::Capabilities, 4),
    row(object::STATUS, Value::Status, 4),
    row(object::SUBSCRIBE, Value::Subscribe, 4),
    row(object::SECTION_DIGEST, Value::SectionDigest, 4),
    row(object::BURST, Value::Burst, 4),
    // Last, so that it can be left off.
    row(object::SECURITY_COUNTER, Value::SecurityCounter, 1),
];

impl<B: Board> Bootloader<B> {
    /// The entry that the request names.
    #[inline(always)]
    pub(crate) fn find(&self) -> Result<Entry, Refusal> {
        let (low, high, sub) = (self.request.data[1], self.request.data[2], self.request.data[3]);
        let [digests_low, digests_high] = object::PAGE_DIGESTS.to_le_bytes();
        let [last_sub, last_bank] = self.board.chip().last_page().0.to_le_bytes();
        let bank = low.wrapping_sub(digests_low);
        if high == digests_high && (bank < last_bank || bank == last_bank && sub <= last_sub) {
            return Ok(Entry { value: Value::PageDigest, size: sdo::expedited(4) });
        }
        if let Some(row) = self.row(sub) {
            Ok(row.entry)
        } else if self.row(0).is_none() && self.row(1).is_none() {
            Err(Refusal::NoObject)
        } else if sub != 0 {
            Err(Refusal::NoSubIndex)
        } else {
            let value = if self.row(3).is_some() { Value::Three } else { Value::One };
            Ok(Entry { value, size: sdo::expedited(1) })
        }
    }

    /// The row for `sub` of the request's index.
    #[inline(never)]
    fn row(&self, sub: u8) -> Option<&'static Row> {
        let rows = DICTIONARY.len() - usize::from(!self.board.is_anti_rollback());
        DICTIONARY[..rows].iter().find(|row| row.index == self.request_word(1) && row.sub == sub)
    }

    /// Puts the value into the reply, whose data bytes are still 0.
    #[inline(always)]
    pub(crate) fn read(&mut self, value: Value) -> Result<(), Refusal> {
        let secure = self.board.is_secure();
        match value {
            _ if value <= Value::Three => self.reply[4] = value as u8,
            Value::ErrorRegister => self.reply[4] = emergency::ERROR_REGISTER,
            Value::Name => self.reply_with(object::BOOTLOADER_NAME),
            Value::Version => self.reply_with(self.version()),
            Value::SerialNumber => self.read_serial_number(),
            Value::FlashStatus => self.reply[4] = self.flash_status(),
            Value::ProgramControl if self.job.verdict() == Verdict::Startable => {}
            Value::ProgramControl => self.reply[4] = program_control::CLEAR,
            Value::FlashCheck => {
                self.finish_job();
                self.has_crc()?;
                self.start_check();
                self.finish_job();
                [self.reply[4], self.reply[5]] = self.job.crc.to_le_bytes();
            }
            Value::StoredCrc | Value::Identity => match self.has_crc() {
                Ok(()) => {
                    self.read_stored_crc();
                }
                Err(refusal) if value == Value::StoredCrc => return Err(refusal),
                Err(_) => {}
            },
            Value::Capabilities => {
                let (stream_version, chip) = (stream::VERSION, self.board.chip());
                let mut bytes = Capabilities { stream_version, secure, chip }.to_bytes();
                bytes[1] |= self.feature_flags();
                self.reply_with(bytes);
            }
            Value::Status => {
                let Place { page, offset } = self.status_address();
                self.reply[4] = offset;
                [self.reply[5], self.reply[6]] = page.0.to_le_bytes();
                self.reply[7] = self.condition();
            }
            Value::PageDigest | Value::SectionDigest => self.read_digest(value),
            Value::SecurityCounter if self.board.is_anti_rollback() => {
                self.reply[4] = self.security_counter();
            }
            _ => return Err(Refusal::WriteOnly),
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn write(&mut self, value: Value) -> Result<(), Refusal> {
        let first = self.request.data[4];
        match value {
            // Four bytes are no program, and ELMBloader may send its instructions to this object.
            Value::Programming | Value::ProgramData => return self.run_instruction(),
            Value::ProgramControl => return self.control_program(first),
            Value::Burst => self.begin_burst(),
            Value::Subscribe => self.subscribe(),
            Value::UnlockNodeId => {
                self.read_serial_number();
                self.node_id_unlocked = self.reply[4..] == self.request.data[4..];
                self.clear_reply_data();
                if !self.node_id_unlocked {
                    return Err(Refusal::BadValue);
                }
            }
            Value::NodeId => {
                if !core::mem::take(&mut self.node_id_unlocked) {
                    return Err(Refusal::WrongState);
                }
                let node = NodeId::new(first).ok_or(Refusal::BadValue)?;
                self.board.write_eeprom(eeprom::NODE_ID, node.get());
            }
            _ => return Err(Refusal::Unsupported),
        }
        Ok(())
    }

    fn control_program(&mut self, command: u8) -> Result<(), Refusal> {
        match command {
            program_control::STOP => self.life.hold(),
            program_control::START_ON_TRIAL if !self.board.offers_trial() => {
                return Err(Refusal::BadValue);
            }
            program_control::START | program_control::START_ON_TRIAL => {
                self.request_start(command != program_control::START);
                if self.job.verdict() == Verdict::Unstartable {
                    return Err(Refusal::WrongState);
                }
            }
            program_control::CLEAR if !self.board.is_secure() => self.start_clear(),
            _ => return Err(Refusal::BadValue),
        }
        Ok(())
    }

    #[inline(always)]
    fn version(&self) -> [u8; 4] {
        match (self.board.is_secure(), self.board.is_anti_rollback()) {
            (false, _) => *b"EO20",
            (true, false) => *b"ES20",
            (true, true) => *b"EA20",
        }
    }

    #[inline(always)]
    fn feature_flags(&self) -> u8 {
        let trial = if self.board.offers_trial() { Features::TRIAL } else { 0 };
        let counter = if self.board.is_anti_rollback() { Features::ANTI_ROLLBACK } else { 0 };
        Features::BURST_READ | trial | counter
    }

    /// 1F57h: "in progress" in bit 0, and CiA 302-3's error code above it.
    #[inline(never)]
    fn flash_status(&self) -> u8 {
        const NO_VALID_PROGRAM: u8 = 1;
        const DATA_ERROR: u8 = 3;
        const WRITE_ERROR: u8 = 5;
        let error = match self.store.fault() {
            Some(Fault::FlashCell) => WRITE_ERROR,
            Some(_) => DATA_ERROR,
            None if self.job.verdict() == Verdict::Unstartable => NO_VALID_PROGRAM,
            None => 0,
        };
        error << 1 | u8::from(self.job.is_busy())
    }

    /// As it stands, whether or not its CRC is good: a module with a damaged serial number must
    /// still be able to take a node-ID.
    #[inline(never)]
    fn read_serial_number(&mut self) {
        self.reply[4] = self.serial_number_byte(0);
        self.reply[5] = self.serial_number_byte(1);
        self.reply[6] = self.serial_number_byte(2);
        self.reply[7] = self.serial_number_byte(3);
    }

    #[inline(never)]
    fn serial_number_byte(&mut self, place: u8) -> u8 {
        self.board.read_eeprom(eeprom::SERIAL_NUMBER + u16::from(place))
    }

    #[inline(always)]
    fn read_stored_crc(&mut self) {
        let at = stored_trailer(&mut self.board).less(2);
        self.board.read_flash(at, &mut self.reply[4..6]);
        self.reply.swap(4, 5);
    }

    #[inline(always)]
    fn read_digest(&mut self, value: Value) {
        let mut page = Page(0);
        if value == Value::PageDigest {
            page.0 = u16::from_le_bytes([self.request.data[3], self.request.data[1] & 1]);
        }
        loop {
            let [.., a, b, c, d] = self.reply;
            let digest = self.shown_digest(u32::from_le_bytes([a, b, c, d]), page);
            self.reply_with(digest.to_le_bytes());
            if value == Value::PageDigest || page == self.board.chip().last_page() {
                return;
            }
            page.0 += 1;
        }
    }
}
