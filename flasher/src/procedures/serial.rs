//! Gives a board its serial number, through its bootloader.

use elmbflash_protocol::{crc16, eeprom};

use crate::handover::{Purpose, seize};
use crate::memory::write_eeprom;
use crate::sdo_client::{Patience, Peer};
use crate::state::Fact;
use crate::{Cause, Control, Module};

/// NIKHEF's record of a serial number: its four bytes, their CRC, and this mark.
type Record = [u8; 7];
const VALID: u8 = b'V';

const START: usize = eeprom::SERIAL_NUMBER as usize;

/// Gives the valid serial number that the EEPROM held before, if any.
pub(crate) async fn set(peer: &Peer<'_>, serial: u32, replace: bool) -> Result<Option<u32>, Cause> {
    let check_present = |present: Option<u32>| match present {
        Some(present) if present != serial && !replace => Err(Cause::HasSerial(present)),
        _ => Ok(()),
    };
    let check = |module: &Module| match module.is_known_secure() {
        true => Err(Cause::SecureSerial),
        false => check_present(told_by_application(module)),
    };
    let bootloader = seize(peer, Purpose::Borrow, check).await?;
    if bootloader.is_secure() {
        return Err(Cause::SecureSerial);
    }
    let programmer = bootloader.programmer(peer).await?;
    if programmer.try_read_eeprom(eeprom::SERIAL_NUMBER).await?.is_none() {
        return Err(Cause::ProbeFailed("it does not read its EEPROM"));
    }
    // The bytes below the record are equal in both copies, so they are not written.
    let mut present = vec![0; START];
    let wanted = [&present[..], &record(serial)].concat();
    for address in eeprom::SERIAL_NUMBER..wanted.len() as u16 {
        present.push(programmer.read_eeprom(address).await?);
    }
    let before = valid_in(&present);
    check_present(before)?;
    peer.check_unshared()?;
    peer.check()?;
    peer.uncancelled(async {
        write_eeprom(programmer, &present, &wanted).await?;
        peer.tracker.saw(Fact::EepromVerified);
        // The new number would pass for a second module's.
        peer.forget_values();
        programmer.end(Patience::Glance).await
    })
    .await?;
    Ok(before)
}

/// The serial number that a running application gives, unless that is not text: some give the
/// EEPROM's bytes unchecked.
pub(super) fn told_by_application(module: &Module) -> Option<u32> {
    let is_text = |serial: &u32| serial.to_le_bytes().iter().all(u8::is_ascii_alphanumeric);
    module.serial.filter(|serial| module.control == Control::Application && is_text(serial))
}

/// The four bytes in the serial number's place, in a copy of the EEPROM.
pub(super) fn stored_in(eeprom: &[u8]) -> u32 {
    u32::from_le_bytes(*eeprom[START..].first_chunk().expect("an EEPROM that holds the record"))
}

/// The serial number in a copy of the EEPROM, if its CRC and its mark follow it.
pub(super) fn valid_in(eeprom: &[u8]) -> Option<u32> {
    Some(stored_in(eeprom)).filter(|&serial| eeprom[START..].starts_with(&record(serial)))
}

fn record(serial: u32) -> Record {
    let bytes @ [a, b, c, d] = serial.to_le_bytes();
    let [high, low] = crc16(&bytes).to_be_bytes();
    [a, b, c, d, high, low, VALID]
}
