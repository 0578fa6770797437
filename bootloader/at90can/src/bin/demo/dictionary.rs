//! The application's objects, by expedited SDO.

use elmbflash_at90can::{CHIP, eeprom, watchdog};
use elmbflash_protocol::NodeId;
use elmbflash_protocol::eeprom::{NODE_ID, SERIAL_NUMBER};
use elmbflash_protocol::object::{self, Object, program_control};
use elmbflash_protocol::sdo::{self, AbortCode};

use crate::program;

const NAME: [u8; 4] = *b"Demo";
const VERSION: [u8; 4] = *b"DM10";

/// Zephyr's master writes this to 1F51h:1 once the new program runs.
const CONFIRM: u8 = 0x80;

const IDENTITY_ENTRIES: Object = Object { sub: 0, ..object::VENDOR_ID };
const CONTROL_ENTRIES: Object = Object { sub: 0, ..object::PROGRAM_CONTROL };
const IDENTITY_PROGRAMS: Object = Object { sub: 0, ..object::PROGRAM_IDENTITY };
const STATUS_ENTRIES: Object = Object { sub: 0, ..object::FLASH_STATUS };
const CRC_ENTRIES: Object = Object { sub: 0, ..object::FLASH_CHECK };
const CRC_UNUSED: Object = Object { sub: 2, ..object::FLASH_CHECK };

/// What is to happen once the reply has been sent.
#[derive(PartialEq, Eq)]
pub enum Effect {
    None,
    EnterBootloader,
    /// The same, but the bootloader is to send the reply.
    LeaveReplyToBootloader,
}

#[derive(Default)]
pub struct Dictionary {
    node_id_unlocked: bool,
}

impl Dictionary {
    /// The reply, unless the request is an abort.
    pub fn serve(&mut self, request: [u8; 8]) -> Option<([u8; 8], Effect)> {
        let [command, low, high, sub, argument @ ..] = request;
        let object = Object { index: u16::from_le_bytes([low, high]), sub };
        let outcome = match command & sdo::COMMAND {
            sdo::ABORT => return None,
            sdo::UPLOAD => read(object).map(|(value, size)| {
                (sdo::UPLOAD_REPLY | sdo::expedited(size), value, Effect::None)
            }),
            sdo::DOWNLOAD if command & sdo::EXPEDITED != 0 => {
                self.write(object, argument).map(|effect| (sdo::DOWNLOAD_REPLY, 0, effect))
            }
            _ => Err(AbortCode::BAD_COMMAND),
        };
        let (first, value, effect) =
            outcome.unwrap_or_else(|code| (sdo::ABORT, code.0, Effect::None));
        let [a, b, c, d] = value.to_le_bytes();
        Some(([first, low, high, sub, a, b, c, d], effect))
    }

    fn write(&mut self, object: Object, argument: [u8; 4]) -> Result<Effect, AbortCode> {
        match object {
            object::ENTER_BOOTLOADER => return Ok(Effect::EnterBootloader),
            // "Stop program" is how a standard CANopen master asks for the bootloader.
            object::PROGRAM_CONTROL => match argument[0] {
                program_control::STOP if program::bootloader_answers_stop() => {
                    return Ok(Effect::LeaveReplyToBootloader);
                }
                program_control::STOP => return Ok(Effect::EnterBootloader),
                program_control::START | CONFIRM => {}
                _ => return Err(AbortCode::WRONG_STATE),
            },
            object::UNLOCK_NODE_ID => {
                self.node_id_unlocked = argument == serial_number();
                if !self.node_id_unlocked {
                    return Err(AbortCode::BAD_VALUE);
                }
            }
            object::NODE_ID => {
                if !core::mem::take(&mut self.node_id_unlocked) {
                    return Err(AbortCode::WRONG_STATE);
                }
                let node = NodeId::new(argument[0]).ok_or(AbortCode::BAD_VALUE)?;
                eeprom::start_write(NODE_ID, node.get());
                while eeprom::is_busy() {
                    watchdog::feed();
                }
            }
            _ => return Err(read(object).err().unwrap_or(AbortCode::READ_ONLY)),
        }
        Ok(Effect::None)
    }
}

/// The value and its size in bytes.
fn read(object: Object) -> Result<(u32, u8), AbortCode> {
    let four = |bytes| (u32::from_le_bytes(bytes), 4);
    let [maker, size, family] = CHIP.signature();
    Ok(match object {
        object::DEVICE_TYPE | object::VENDOR_ID | object::FLASH_STATUS => (0, 4),
        object::ERROR_REGISTER => (0, 1),
        object::DEVICE_NAME => four(NAME),
        object::SOFTWARE_VERSION => four(VERSION),
        IDENTITY_ENTRIES | CONTROL_ENTRIES | IDENTITY_PROGRAMS | STATUS_ENTRIES => (1, 1),
        object::PROGRAM_IDENTITY => (program::stored_crc().unwrap_or(0).into(), 4),
        object::PROGRAM_CONTROL => (program_control::START.into(), 1),
        CRC_ENTRIES => (3, 1),
        object::FLASH_CHECK => (program::check()?.into(), 2),
        CRC_UNUSED => (0, 2),
        object::STORED_CRC => (program::stored_crc()?.into(), 2),
        object::SERIAL_NUMBER => four(serial_number()),
        object::CHIP => four([maker, size, family, 0]),
        object::BOOTLOADER_IS_SECURE => (program::bootloader_is_secure().into(), 1),
        object::NODE_ID | object::UNLOCK_NODE_ID | object::ENTER_BOOTLOADER => {
            return Err(AbortCode::WRITE_ONLY);
        }
        _ => return Err(AbortCode::NO_OBJECT),
    })
}

fn serial_number() -> [u8; 4] {
    [0, 1, 2, 3].map(|place| eeprom::read(SERIAL_NUMBER + place))
}
