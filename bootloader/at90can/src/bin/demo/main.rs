//! An application that behaves as a NIKHEF module does, as far as updates go: copy it for your own.
//! docs/applications.md says which parts the flasher needs.
#![no_std]
#![no_main]

mod dictionary;
mod link;
mod program;

use elmbflash_at90can::{registers, set, watchdog};
use elmbflash_protocol::{NMT_RESET_NODE, NodeId, eeprom, settings};

use crate::dictionary::{Dictionary, Effect};
use crate::link::{Link, Request};

const NMT_START: u8 = 0x01;
const NMT_STOP: u8 = 0x02;
const NMT_PRE_OPERATIONAL: u8 = 0x80;
const NMT_RESET_COMMUNICATION: u8 = 0x82;

/// In MCUSR: brown-out, watchdog and JTAG.
const IRREGULAR_RESETS: u8 = 0x1C;

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    // Clearing MCUSR is what lets the bootloader tell a later jump from a reset.
    let cpu = registers!(CPU);
    let mut reset_flags = cpu.mcusr().read().bits();
    set!(cpu.mcusr(), 0);
    start_pwm();
    give_the_master_time();
    loop {
        run_node(core::mem::take(&mut reset_flags));
    }
}

/// Stands for the application's real work: 25% on OC3A, as a miniHV drives its multiplier.
fn start_pwm() {
    set!(registers!(TC3).ocr3a(), 64);
    set!(registers!(TC3).tccr3a(), 0x81);
    set!(registers!(TC3).tccr3b(), 0x09);
    registers!(PORTE).ddre().write(|w| w.pe3().set_bit());
}

/// About 20 ms at 4 MHz. Zephyr's master listens for the boot-up message only once it has dealt
/// with the reply to "start program".
fn give_the_master_time() {
    for _ in 0..10_000u16 {
        watchdog::feed();
    }
}

/// Serves the bus from boot-up until an NMT reset.
fn run_node(reset_flags: u8) {
    while elmbflash_at90can::eeprom::is_busy() {
        watchdog::feed();
    }
    let node = NodeId::from_eeprom(elmbflash_at90can::eeprom::read(eeprom::NODE_ID));
    let mut link = Link::open(node);
    link.boot_up();
    if reset_flags & IRREGULAR_RESETS != 0 {
        link.hardware_emergency(0xF0, reset_flags);
    }

    let mut dictionary = Dictionary::default();
    let mut stopped = false;
    loop {
        match link.wait() {
            Request::Nmt(NMT_RESET_NODE | NMT_RESET_COMMUNICATION) => return,
            Request::Nmt(NMT_STOP) => stopped = true,
            Request::Nmt(NMT_START | NMT_PRE_OPERATIONAL) => stopped = false,
            Request::Sdo(request) if !stopped => {
                let Some((reply, effect)) = dictionary.serve(request) else { continue };
                if effect == Effect::LeaveReplyToBootloader {
                    set!(registers!(CPU).gpior1(), settings::PENDING_STOP);
                    program::enter_bootloader();
                }
                link.reply(&reply);
                if effect == Effect::EnterBootloader {
                    if program::has_bootloader() {
                        program::enter_bootloader();
                    }
                    link.hardware_emergency(0xF1, 0);
                }
            }
            Request::Nmt(_) | Request::Sdo(_) => {}
        }
    }
}
