//! An application that behaves as a NIKHEF module does, as far as updates go. The kit does most of
//! it; the demo adds NMT's Stopped state and NIKHEF's emergencies. `elmbflash new` writes a project
//! to start your own from.
#![no_std]
#![no_main]

mod link;

use elmbflash_at90can::{registers, set, watchdog};
use elmbflash_kit::{Config, Frame, Kit};
use elmbflash_protocol::{NMT_ID, NMT_RESET_NODE, emergency, object, sdo};

const CONFIG: Config = Config::new("Demo", "DM10", 4_000_000);

const NMT_START: u8 = 0x01;
const NMT_STOP: u8 = 0x02;
const NMT_PRE_OPERATIONAL: u8 = 0x80;
const NMT_RESET_COMMUNICATION: u8 = 0x82;

const EMERGENCY_ID: u16 = 0x080;
const REPLY_ID: u16 = 0x580;
const REQUEST_ID: u16 = 0x600;

/// In MCUSR: brown-out, watchdog and JTAG.
const IRREGULAR_RESETS: u8 = 0x1C;

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    start_pwm();
    let mut kit = Kit::start(CONFIG);
    link::open();
    let mut reset_cause = kit.reset_cause();
    let mut is_stopped = false;
    loop {
        watchdog::feed();
        // Like NIKHEF's applications, it leaves its PWM running for the bootloader to stop.
        kit.poll(link::send, || true);
        let node = kit.node_id();
        if reset_cause & IRREGULAR_RESETS != 0 {
            hardware_emergency(node, 0xF0, core::mem::take(&mut reset_cause));
        }

        let Some(frame) = link::take() else { continue };
        match *frame.data {
            [command, to] if frame.id as u16 == NMT_ID && (to == 0 || to == node) => {
                match command {
                    NMT_STOP => is_stopped = true,
                    NMT_START | NMT_PRE_OPERATIONAL | NMT_RESET_NODE | NMT_RESET_COMMUNICATION => {
                        is_stopped = false;
                    }
                    _ => {}
                }
            }
            _ if is_stopped => continue,
            [command, low, high, 0, _, _, _, _]
                if frame.id as u16 == REQUEST_ID | u16::from(node)
                    && command & sdo::COMMAND == sdo::DOWNLOAD
                    && u16::from_le_bytes([low, high]) == object::ENTER_BOOTLOADER.index
                    && !elmbflash_kit::has_bootloader() =>
            {
                send(REPLY_ID, node, [sdo::DOWNLOAD_REPLY, low, high, 0, 0, 0, 0, 0]);
                hardware_emergency(node, 0xF1, 0);
                continue;
            }
            _ => {}
        }
        elmbflash_kit::receive(&frame);
    }
}

/// Stands for the application's real work: 25% on OC3A, as a miniHV drives its multiplier.
fn start_pwm() {
    set!(registers!(TC3).ocr3a(), 64);
    set!(registers!(TC3).tccr3a(), 0x81);
    set!(registers!(TC3).tccr3b(), 0x09);
    registers!(PORTE).ddre().write(|w| w.pe3().set_bit());
}

/// Emergency 5000h.
fn hardware_emergency(node: u8, cause: u8, detail: u8) {
    send(EMERGENCY_ID, node, [0x00, 0x50, emergency::ERROR_REGISTER, cause, detail, 0, 0, 0]);
}

fn send(base_id: u16, node: u8, data: [u8; 8]) {
    link::send(&Frame::new(base_id | u16::from(node), data, 8));
}
