//! The way to the bootloader.

use core::arch::asm;

use avr_device::asm::wdr;
use avr_device::interrupt;

use crate::flash::{self, BOOT_START};
use crate::{eeprom, registers, set};

/// A bootloader that begins with this word replies to "stop program" if it finds
/// [`PENDING_STOP`] in GPIOR1.
const ANSWERS_STOP: u16 = 0xC00A;
pub(crate) const PENDING_STOP: u8 = 0x51;

/// The second byte of every secure bootloader.
const JUMPS_OVER_KEY: u8 = 0xC1;

const MESSAGE_OBJECTS: u8 = 15;
/// In CANCDMOB.
const RECEIVES: u8 = 0x80;

/// CLKPR as it was before `main`. The bootloader's bit rate holds only with that.
static mut PRESCALER_AT_START: u8 = 0;

/// Whether the boot section holds a program.
pub fn has_bootloader() -> bool {
    flash::read_pair(BOOT_START) as u8 != 0xFF
}

pub(crate) fn bootloader_answers_stop() -> bool {
    flash::read_pair(BOOT_START) == ANSWERS_STOP
}

pub(crate) fn bootloader_is_secure() -> bool {
    (flash::read_pair(BOOT_START) >> 8) as u8 == JUMPS_OVER_KEY
}

/// Object 5E00h. Call it from the main loop, once the reply is with the CAN driver. It waits about
/// 0.1 s at most for the CAN controller to send what it has, and returns only if there is no
/// bootloader. To refuse an update, answer with SDO abort 08000022h instead.
pub fn jump(clock_hz: u32) {
    if has_bootloader() {
        enter(patience(clock_hz), 0);
    }
}

/// The looks at the CAN controller that take about 0.1 s.
pub(crate) const fn patience(clock_hz: u32) -> u16 {
    (clock_hz / 3072 + 1) as u16
}

/// A frame that nobody acknowledges never leaves, so the wait is limited. An interrupt may give the
/// controller its next frame at any time, so two looks in a row must find nothing to send.
#[inline(never)]
pub(crate) fn await_sent(patience: u16) {
    let mut was_idle = false;
    for _ in 0..patience {
        wdr();
        let is_idle = !has_frame_to_send();
        if is_idle && was_idle {
            return;
        }
        was_idle = is_idle;
    }
}

fn has_frame_to_send() -> bool {
    let can = registers!(CAN);
    let mut enabled = u16::from_be_bytes([can.canen1().read().bits(), can.canen2().read().bits()]);
    let mut found = false;
    for object in 0..MESSAGE_OBJECTS {
        let control = interrupt::free(|_| {
            set!(can.canpage(), object << 4);
            can.cancdmob().read().bits()
        });
        found |= enabled & 1 != 0 && control & RECEIVES == 0;
        enabled >>= 1;
    }
    found
}

/// The bootloader finds `note` in GPIOR1.
#[inline(never)]
pub(crate) fn enter(patience: u16, note: u8) -> ! {
    await_sent(patience);
    interrupt::disable();
    while eeprom::is_busy() {
        wdr();
    }
    set!(registers!(CPU).gpior1(), note);
    // This tells the bootloader that it was entered by a jump, and must wait.
    set!(registers!(CPU).mcusr(), 0);
    // SAFETY: a bootloader assumes nothing at its entry, and never returns. The code for .init5
    // runs before `main`, and nothing else writes the static.
    unsafe {
        asm!(
            ".pushsection .init5,\"ax\",@progbits",
            "lds r0, 0x61", // CLKPR
            "sts {prescaler}, r0",
            ".popsection",

            // Each pair of writes must take at most four cycles.
            "wdr",
            "sts 0x60, {change_watchdog}", // WDTCR
            "sts 0x60, r1",
            "lds r0, {prescaler}",
            "sts 0x61, {change_prescaler}",
            "sts 0x61, r0",
            "ijmp",
            prescaler = sym PRESCALER_AT_START,
            change_watchdog = in(reg) 0x18u8,
            change_prescaler = in(reg) 0x80u8,
            in("Z") (BOOT_START / 2) as u16,
            options(noreturn),
        )
    }
}
