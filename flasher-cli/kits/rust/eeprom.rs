//! The node-ID and the serial number, which lie where the bootloader looks for them.

use core::arch::asm;

use avr_device::interrupt;

use crate::{registers, set};

const SERIAL_NUMBER: u16 = 0x0100;
const NODE_ID: u16 = 0x0107;
const DEFAULT_NODE_ID: u8 = 31;

pub fn is_node_id(id: u8) -> bool {
    (1..=127).contains(&id)
}

/// The node-ID with which the bootloader answers.
pub fn stored_node_id() -> u8 {
    Some(read(NODE_ID)).filter(|&id| is_node_id(id)).unwrap_or(DEFAULT_NODE_ID)
}

pub fn serial_number() -> [u8; 4] {
    let at = SERIAL_NUMBER;
    [read(at), read(at + 1), read(at + 2), read(at + 3)]
}

/// Starts the write, which then takes 8.5 ms by itself.
pub fn store_node_id(id: u8) {
    when_free(|| {
        set!(registers!(EEPROM).eear(), NODE_ID);
        set!(registers!(EEPROM).eedr(), id);
        // SAFETY: touches EECR alone. It is assembly because EEWE must follow EEMWE in four cycles.
        unsafe { asm!("sbi 0x1F, 2", "sbi 0x1F, 1", options(nostack)) };
    });
}

#[inline(never)]
fn read(address: u16) -> u8 {
    when_free(|| {
        let eeprom = registers!(EEPROM);
        set!(eeprom.eear(), address);
        eeprom.eecr().modify(|_, w| w.eere().set_bit());
        eeprom.eedr().read().bits()
    })
}

pub fn is_busy() -> bool {
    registers!(EEPROM).eecr().read().eewe().bit_is_set()
}

/// Waits with interrupts on, and runs `access` with them off, since they may use the EEPROM too.
#[inline(always)]
fn when_free<T>(access: impl Fn() -> T) -> T {
    loop {
        if let Some(result) = interrupt::free(|_| (!is_busy()).then(&access)) {
            return result;
        }
        avr_device::asm::wdr();
    }
}
