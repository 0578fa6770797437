//! The objects of a NIKHEF application, and those that CiA 302-3 masters ask any application for.

use elmbflash_protocol::object::{self, Object, program_control};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{NodeId, Trailer, crc16, eeprom};

use super::hardware::Hardware;
use super::{Quirk, Traits};

/// NIKHEF's routine works bit by bit.
const CHECK_CYCLES_PER_BYTE: usize = 200;

const FLASH_CHECK_ENTRIES: Object = Object { sub: 0, ..object::FLASH_CHECK };
const LIFE_TIME_FACTOR: Object = Object { index: 0x100D, sub: 0 };
const IDENTITY_ENTRIES: Object = Object { sub: 0, ..object::VENDOR_ID };

/// From the miniHV's manual: the voltage set in V, then the output and the bleeder's in 0.1 V.
pub(super) const SET_VOLTAGE: Object = Object { index: 0x2000, sub: 1 };
const MEASURED_VOLTAGES: [Object; 2] =
    [Object { index: 0x2000, sub: 3 }, Object { index: 0x2000, sub: 5 }];

/// What Zephyr's runner writes to 1F51h:1 to confirm an image.
const CONFIRM: u8 = 0x80;

#[derive(Default)]
pub(super) struct Dictionary {
    pub(super) volts: u16,
    node_id_unlocked: bool,
}

impl Dictionary {
    pub(super) fn read(
        &self,
        hardware: &mut Hardware,
        traits: &Traits,
        object: Object,
    ) -> Result<Vec<u8>, AbortCode> {
        let is_supply = traits.name == "MiHV";
        Ok(match object {
            _ if lacks(traits, object) => return Err(AbortCode::NO_OBJECT),
            object::DEVICE_TYPE | object::VENDOR_ID | object::FLASH_STATUS => vec![0; 4],
            object::ERROR_REGISTER => vec![0],
            IDENTITY_ENTRIES => vec![1],
            LIFE_TIME_FACTOR if traits.has(Quirk::LifeGuarding) => vec![3],
            object::DEVICE_NAME if traits.has(Quirk::Renamed) => b"Othr".to_vec(),
            object::DEVICE_NAME => traits.name.clone().into_bytes(),
            object::SOFTWARE_VERSION => traits.version.clone().into_bytes(),
            object::SERIAL_NUMBER => serial_number(hardware)?.to_vec(),
            object::CHIP if traits.has(Quirk::TellsChip) => {
                [&hardware.chip.signature()[..], &[0]].concat()
            }
            object::BOOTLOADER_IS_SECURE if traits.has(Quirk::TellsIfSecure) => {
                vec![hardware.secure.into()]
            }
            object::PROGRAM_CONTROL => vec![program_control::START],
            object::PROGRAM_IDENTITY => {
                u32::from(stored_crc(hardware).unwrap_or(0)).to_le_bytes().to_vec()
            }
            SET_VOLTAGE if is_supply => self.volts.to_le_bytes().to_vec(),
            _ if is_supply && MEASURED_VOLTAGES.contains(&object) => {
                self.volts.saturating_mul(10).to_le_bytes().to_vec()
            }
            FLASH_CHECK_ENTRIES => vec![3],
            object::FLASH_CHECK => check_flash(hardware)?.to_le_bytes().to_vec(),
            object::STORED_CRC => stored_crc(hardware)?.to_le_bytes().to_vec(),
            object::NODE_ID | object::UNLOCK_NODE_ID | object::ENTER_BOOTLOADER => {
                return Err(AbortCode::WRITE_ONLY);
            }
            _ => return Err(AbortCode::NO_OBJECT),
        })
    }

    pub(super) fn write(
        &mut self,
        hardware: &mut Hardware,
        traits: &Traits,
        object: Object,
        data: [u8; 4],
    ) -> Result<(), AbortCode> {
        let unlocked = std::mem::take(&mut self.node_id_unlocked);
        match object {
            _ if lacks(traits, object) => return Err(AbortCode::NO_OBJECT),
            object::UNLOCK_NODE_ID if data == serial_number(hardware)? => {
                self.node_id_unlocked = true
            }
            object::NODE_ID if !unlocked => return Err(AbortCode::UNSUPPORTED),
            object::NODE_ID if NodeId::new(data[0]).is_some() => {
                hardware.store_eeprom(eeprom::NODE_ID, data[0]);
            }
            object::PROGRAM_CONTROL if matches!(data[0], program_control::START | CONFIRM) => {}
            SET_VOLTAGE if traits.name == "MiHV" => {
                self.volts = u16::from_le_bytes([data[0], data[1]])
            }
            object::UNLOCK_NODE_ID | object::NODE_ID | object::PROGRAM_CONTROL => {
                return Err(AbortCode::BAD_VALUE);
            }
            _ => return Err(AbortCode::NO_OBJECT),
        }
        Ok(())
    }
}

fn lacks(traits: &Traits, object: Object) -> bool {
    match object {
        object::SERIAL_NUMBER => traits.has(Quirk::NoSerialNumber),
        object::NODE_ID | object::UNLOCK_NODE_ID => {
            traits.has(Quirk::NodeIdBySwitches) || traits.has(Quirk::ReadsSwitches)
        }
        _ => object.index == object::FLASH_CHECK.index && traits.has(Quirk::NoFlashCheck),
    }
}

/// ELMBio counts the bytes in 16 bits, so for so many its loop never ends.
pub(super) fn check_never_ends(hardware: &Hardware, traits: &Traits) -> bool {
    traits.has(Quirk::HangsOnLongFlashCheck)
        && sealed_part(hardware).is_ok_and(|sealed| sealed.len() >= 0x1_0000)
}

pub(super) fn check_flash(hardware: &mut Hardware) -> Result<u16, AbortCode> {
    let sealed = sealed_part(hardware)?;
    let (length, crc) = (sealed.len(), crc16(sealed));
    hardware.spend(CHECK_CYCLES_PER_BYTE * length);
    Ok(crc)
}

fn stored_crc(hardware: &Hardware) -> Result<u16, AbortCode> {
    Ok(u16::from_be_bytes(*sealed_part(hardware)?.last_chunk().expect("at least two bytes")))
}

/// The EEPROM's record of a serial number: the number, its CRC and a mark.
pub(super) fn serial_record(serial: [u8; 4]) -> [u8; 7] {
    let ([a, b, c, d], [high, low]) = (serial, crc16(&serial).to_be_bytes());
    [a, b, c, d, high, low, b'V']
}

fn serial_number(hardware: &Hardware) -> Result<[u8; 4], AbortCode> {
    let stored = &hardware.eeprom[usize::from(eeprom::SERIAL_NUMBER)..];
    let serial = [stored[0], stored[1], stored[2], stored[3]];
    stored.starts_with(&serial_record(serial)).then_some(serial).ok_or(AbortCode::HARDWARE)
}

/// The code and its CRC.
fn sealed_part(hardware: &Hardware) -> Result<&[u8], AbortCode> {
    let (body, trailer) = hardware.application_section().split_last_chunk().expect("a trailer");
    let length = Trailer(*trailer).length().ok_or(AbortCode::UNSUPPORTED)?;
    body.get(..length.0 as usize).filter(|sealed| sealed.len() >= 2).ok_or(AbortCode::HARDWARE)
}
