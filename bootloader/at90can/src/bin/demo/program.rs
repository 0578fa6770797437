//! The application's view of its own flash: the CRC behind 3000h, and the way to the bootloader.

use elmbflash_at90can::{CHIP, crc, eeprom, flash, watchdog};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, CRC16_START, ERASED, Trailer, settings};

/// 0 if the flash is as it was sealed.
pub fn check() -> Result<u16, AbortCode> {
    let length = sealed_length()?;
    let mut crc = CRC16_START;
    let mut buffer = [0; 128];
    for start in (0..length).step_by(buffer.len()) {
        let bytes = &mut buffer[..(length - start).min(128) as usize];
        flash::read(ByteAddress(start), bytes);
        crc = crc::crc16(crc, bytes);
        watchdog::feed();
    }
    Ok(crc)
}

pub fn stored_crc() -> Result<u16, AbortCode> {
    let mut crc = [0; 2];
    flash::read(ByteAddress(sealed_length()? - 2), &mut crc);
    Ok(u16::from_be_bytes(crc))
}

fn sealed_length() -> Result<u32, AbortCode> {
    let mut trailer = Trailer::ABSENT;
    flash::read(CHIP.trailer_address(), &mut trailer.0);
    let length = trailer.length().ok_or(AbortCode::UNSUPPORTED)?.0;
    if (2..=CHIP.trailer_address().0).contains(&length) {
        Ok(length)
    } else {
        Err(AbortCode::HARDWARE)
    }
}

pub fn has_bootloader() -> bool {
    let mut first = [ERASED];
    flash::read(CHIP.boot_start(), &mut first);
    first != [ERASED]
}

pub fn bootloader_answers_stop() -> bool {
    flash::settings(0) == settings::ANSWERS_STOP
}

pub fn bootloader_is_secure() -> bool {
    flash::setting(1) == settings::JUMPS_OVER_KEY
}

/// Like NIKHEF's applications, it leaves its PWM running: the bootloader stops it.
pub fn enter_bootloader() -> ! {
    avr_device::interrupt::disable();
    while eeprom::is_busy() {
        watchdog::feed();
    }
    watchdog::reset();
    let entry = core::ptr::without_provenance::<()>(CHIP.boot_start().word().0.into());
    // SAFETY: a function pointer is a word address, and a bootloader assumes nothing at its entry.
    let entry = unsafe { core::mem::transmute::<*const (), extern "C" fn() -> !>(entry) };
    entry()
}
