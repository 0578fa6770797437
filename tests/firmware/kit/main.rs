//! The application in which tests/tests/kits tries the Rust kit. main.c is its twin, and
//! tests/tests/kits/application.rs says what both do.
#![no_std]
#![no_main]
#![feature(abi_avr_interrupt, asm_experimental_arch)]

#[path = "../../../flasher-cli/templates/rust/can.rs"]
mod can;

use core::arch::asm;
use core::cell::Cell;

use avr_device::interrupt::{self, Mutex};
use elmbflash_kit::{Config, Frame, Kit, pac};

const CONFIG: Config = Config::new("KitT", "1.2.3-rc4+567890", 4_000_000);
const CAN_TIMING: [u8; 3] = [0x02, 0x0E, 0x18];
const ORDER_ID: u32 = 0x123;
const REPORT_ID: u16 = 0x124;
const ECHO_ID: u16 = 0x125;

// The places in an order.
const REFUSES: usize = 0;
const LOOP_MS: usize = 1;
const DRIVER_IS_FULL: usize = 2;
const WRITES_EEPROM: usize = 3;

static ORDER: Mutex<Cell<[u8; 4]>> = Mutex::new(Cell::new([0; 4]));
static MUST_REPORT: Mutex<Cell<bool>> = Mutex::new(Cell::new(false));

fn order(place: usize) -> u8 {
    interrupt::free(|section| ORDER.borrow(section).get()[place])
}

fn chip() -> pac::Peripherals {
    // SAFETY: the main loop and the handlers share no register that takes two accesses.
    unsafe { pac::Peripherals::steal() }
}

fn ticks() -> u16 {
    chip().TC1.tcnt1().read().bits()
}

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    // SAFETY: halves the clock, and starts timer 1 at 2 µs a tick and timer 0's overflow interrupt.
    unsafe {
        asm!(
            "sts 0x61, {change}", "sts 0x61, {one}", "sts 0x81, {two}", "sts 0x44, {two}",
            "sts 0x6E, {one}",
            change = in(reg) 0x80u8, one = in(reg) 1u8, two = in(reg) 2u8,
        );
    }
    let mut kit = Kit::start(CONFIG);
    can::start(CAN_TIMING);
    // SAFETY: no critical section is under way.
    unsafe { interrupt::enable() };
    let (mut longest, mut asked) = (0u16, 0u8);
    loop {
        avr_device::asm::wdr();
        let began = ticks();
        let send = |frame: &Frame| order(DRIVER_IS_FULL) == 0 && can::send(frame);
        kit.poll(send, || {
            asked += 1;
            order(REFUSES) == 0
        });
        longest = longest.max(ticks().wrapping_sub(began));

        if interrupt::free(|section| MUST_REPORT.borrow(section).take()) {
            let [low, high] = core::mem::take(&mut longest).to_le_bytes();
            let report = [low, high, asked, kit.reset_cause(), kit.node_id(), 0, 0, 0];
            while !can::send(&Frame::new(REPORT_ID, report, 5)) {}
        }
        let began = ticks();
        while ticks().wrapping_sub(began) < 500 * u16::from(order(LOOP_MS)) {}
    }
}

#[unsafe(export_name = "__vector_18")]
extern "avr-interrupt" fn can_interrupt() {
    while let Some(frame) = can::take() {
        if elmbflash_kit::receive(&frame) {
            continue;
        }
        if let (ORDER_ID, Some(&order)) = (frame.id, frame.data.first_chunk()) {
            interrupt::free(|section| {
                ORDER.borrow(section).set(order);
                MUST_REPORT.borrow(section).set(true);
            });
        } else {
            let [a, b, c, d] = frame.id.to_le_bytes();
            let data = if frame.remote { &[][..] } else { &frame.data };
            let sum = data.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
            let (extended, remote) = (frame.extended.into(), frame.remote.into());
            let echo = [a, b, c, d, extended, remote, frame.data.len() as u8, sum];
            can::send(&Frame::new(ECHO_ID, echo, 8));
        }
    }
}

#[unsafe(export_name = "__vector_17")]
extern "avr-interrupt" fn timer_interrupt() {
    #[cfg(feature = "at90can128")]
    // SAFETY: RAMPZ bears only on reads of the flash.
    chip().CPU.rampz().modify(|r, w| unsafe { w.bits(r.bits() ^ 1) });

    static TURN: Mutex<Cell<u8>> = Mutex::new(Cell::new(0));
    let turn = interrupt::free(|section| {
        let turn = TURN.borrow(section);
        turn.replace(turn.get().wrapping_add(1))
    });
    let eeprom = chip().EEPROM;
    if order(WRITES_EEPROM) != 0 && eeprom.eecr().read().eewe().bit_is_clear() {
        // SAFETY: touches the EEPROM's registers alone, while no write is under way.
        unsafe {
            eeprom.eear().write(|w| w.bits(0x300));
            if turn % 32 == 0 {
                asm!("out 0x20, {}", "sbi 0x1F, 2", "sbi 0x1F, 1", in(reg) turn);
            }
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        avr_device::asm::nop();
    }
}
