//! NIKHEF's own bootloader, with no more than is known or inferred of it: the life cycle and the
//! instructions of 5F50h, which behave as an AVR's serial programming does.

use std::time::Duration;

use elmbflash_bootloader::Channel;
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{
    ERASED, NMT_RESET_NODE, NodeId, PAGE_SIZE, Page, PageData, WordAddress, emergency, isp, object,
};

use super::hardware::Hardware;
use super::sdo::{abort, object_of, reply, written};
use super::{Next, Quirk, Traits};

const WINDOW: Duration = Duration::from_secs(4);
const CYCLES_PER_FRAME: usize = 1000;
const READ_FLASH_HIGH: u8 = isp::READ_FLASH | isp::HIGH_BYTE;
const LOAD_PAGE_HIGH: u8 = isp::LOAD_PAGE | isp::HIGH_BYTE;

pub(super) struct NikhefBootloader {
    node: NodeId,
    window_end: Option<Duration>,
    enabled: bool,
    /// A word enters the page buffer with its high byte.
    low_byte: u8,
    buffer: PageData,
}

impl NikhefBootloader {
    pub(super) fn boot(hardware: &mut Hardware, traits: &Traits) -> Self {
        let node =
            if traits.has(Quirk::IgnoresStoredNodeId) { NodeId::DEFAULT } else { hardware.node() };
        hardware.can.sdo_id = Some(node.sdo_request_id());
        let announcement = emergency::in_control(hardware.chip, hardware.reset_flags);
        hardware.transmit(node.emergency_id(), &announcement);
        let window_end = (hardware.reset_flags != 0).then_some(hardware.now + WINDOW);
        Self { node, window_end, enabled: false, low_byte: ERASED, buffer: [ERASED; PAGE_SIZE] }
    }

    pub(super) fn step(&mut self, hardware: &mut Hardware, traits: &Traits) -> Next {
        if self.window_end.is_some_and(|end| end <= hardware.now) {
            hardware.can.outbox = None;
            return self.start(hardware);
        }
        if hardware.can.outbox.is_some() {
            return Next::Wait(self.window_end);
        }
        let Some((channel, frame)) = hardware.can.inbox.pop_front() else {
            return Next::Wait(self.window_end);
        };
        hardware.spend(CYCLES_PER_FRAME);
        match (channel, frame.data()) {
            (Channel::Nmt, &[NMT_RESET_NODE, node]) if node == 0 || node == self.node.get() => {
                return self.start(hardware);
            }
            (Channel::Sdo, request) => {
                if let Ok(request) = request.try_into()
                    && let Some(answer) = self.serve(hardware, traits, request)
                {
                    hardware.transmit(self.node.sdo_reply_id(), &answer);
                }
            }
            _ => {}
        }
        Next::Continue
    }

    /// It knows nothing of CRCs: anything with a reset vector starts.
    fn start(&mut self, hardware: &mut Hardware) -> Next {
        if !hardware.flash.bytes.starts_with(&[ERASED; 2]) {
            return Next::StartApplication;
        }
        self.window_end = None;
        hardware.transmit(self.node.emergency_id(), &emergency::CANNOT_START);
        Next::Continue
    }

    fn serve(
        &mut self,
        hardware: &mut Hardware,
        traits: &Traits,
        request: &[u8; 8],
    ) -> Option<[u8; 8]> {
        let object = object_of(request);
        let own = if traits.has(Quirk::InstructionsAt1F50) {
            object::PROGRAM_DATA
        } else {
            object::PROGRAMMING
        };
        match written(request) {
            Some(instruction) if object == own => {
                Some(match self.execute(hardware, traits, instruction) {
                    Some(answer) => {
                        self.window_end = None;
                        reply(sdo::DOWNLOAD_REPLY, object, &answer)
                    }
                    None => abort(object, AbortCode::BAD_VALUE),
                })
            }
            _ if request[0] == sdo::ABORT || traits.has(Quirk::IgnoresUnknownObjects) => None,
            _ => Some(abort(object, AbortCode::NO_OBJECT)),
        }
    }

    fn execute(
        &mut self,
        hardware: &mut Hardware,
        traits: &Traits,
        instruction: [u8; 4],
    ) -> Option<[u8; 4]> {
        let [opcode, high, low, mut data] = instruction;
        let address = u16::from_be_bytes([high, low]);
        // Address bits beyond the chip's flash are ignored.
        let word = WordAddress(address & (hardware.chip.flash_size() / 2 - 1) as u16);
        match opcode {
            isp::CONTROL if high == isp::ENABLE => {
                self.enabled = true;
                let echo = if traits.has(Quirk::NoEnableEcho) { 0 } else { isp::ENABLE };
                return Some([opcode, high, echo, data]);
            }
            _ if !self.enabled => return None,
            isp::CONTROL if high == isp::ERASE && traits.has(Quirk::NoErase) => {}
            isp::CONTROL if high == isp::ERASE => {
                (0..=hardware.chip.last_page().0)
                    .for_each(|page| hardware.program(Page(page), None));
            }
            isp::READ_SIGNATURE if traits.has(Quirk::NoSignature) => data = 0,
            isp::READ_SIGNATURE => data = *hardware.chip.signature().get(usize::from(low & 3))?,
            isp::READ_FLASH | READ_FLASH_HIGH if traits.has(Quirk::NoFlashRead) => {}
            isp::READ_FLASH | READ_FLASH_HIGH => {
                data = hardware.flash.bytes[word.byte(opcode == READ_FLASH_HIGH).0 as usize];
            }
            isp::LOAD_PAGE | LOAD_PAGE_HIGH | isp::WRITE_PAGE if traits.has(Quirk::NoWrite) => {}
            isp::LOAD_PAGE | LOAD_PAGE_HIGH if traits.has(Quirk::WritesBytewise) => {
                let at = Some(word.byte(opcode == LOAD_PAGE_HIGH))
                    .filter(|&at| at < hardware.chip.boot_start())?;
                let mut page = [ERASED; PAGE_SIZE];
                page[usize::from(at.offset())] = data;
                hardware.program(at.page(), Some(&page));
            }
            isp::WRITE_PAGE if traits.has(Quirk::WritesBytewise) => return None,
            isp::LOAD_PAGE => self.low_byte = data,
            LOAD_PAGE_HIGH => {
                self.buffer.as_chunks_mut().0[usize::from(low & 0x7F)] = [self.low_byte, data]
            }
            isp::WRITE_PAGE => {
                let page = Some(word.byte(false).page())
                    .filter(|&page| page <= hardware.chip.last_page())?;
                hardware.program(page, Some(&self.buffer));
                self.buffer.fill(ERASED);
            }
            isp::READ_EEPROM => data = hardware.load_eeprom(address),
            isp::WRITE_EEPROM => hardware.store_eeprom(address, data),
            isp::END => self.enabled = false,
            _ => return None,
        }
        Some([opcode, high, low, data])
    }
}
