//! The bytes that `elmbflash bootloader` fills in, as offsets from the start of the boot section.
//! In a prebuilt bootloader they are all FFh.

/// The bootloader's clock counts this many ticks a second.
pub const TICKS_PER_SECOND: u8 = 32;

/// Timer 1 runs at the CPU clock divided by this.
pub const TIMER_PRESCALER: u32 = 256;

/// The values of CANBT1, CANBT2 and CANBT3.
pub const BIT_TIMING: u32 = 2;

/// Timer counts in one tick: two bytes, low first.
pub const TIMER_COUNTS_PER_TICK: u32 = 5;

/// Open only: segments in each block of an SDO block download, 1 to 127.
pub const BLOCK_SEGMENTS: u32 = 7;

/// Secure only: −n⁻¹ mod 256, for the modulus n.
pub const KEY_INVERSE: u32 = 7;

/// Secure only: the modulus n in 256 bytes, low first.
pub const KEY_MODULUS: u32 = 8;

/// Secure only: 2⁴⁰⁹⁶ mod n in 256 bytes, low first, which takes a number into Montgomery form.
pub const KEY_R_SQUARED: u32 = 264;

/// Secure only: bytes from [`KEY_MODULUS`] to the key's end.
pub const KEY_SIZE: u32 = 512;

/// The pins to drive: the PORT and then the DDR register of port G, of port F and so on to A.
/// Each byte is inverted, so that FFh drives nothing.
pub const fn pins(secure: bool) -> u32 {
    if secure { KEY_MODULUS + KEY_SIZE } else { KEY_MODULUS }
}

/// Bytes at [`pins`].
pub const PINS_SIZE: u32 = 14;

/// The first word of an open bootloader that answers a [`PENDING_STOP`]: its jump over the settings.
pub const ANSWERS_STOP: [u8; 2] = [0x0A, 0xC0];

/// The second byte of every secure bootloader: its jump over the settings clears the key too.
pub const JUMPS_OVER_KEY: u8 = 0xC1;

/// An application that jumps with this in GPIOR1 leaves the reply to a master's "stop program" to
/// the bootloader. The master's next request then cannot fall into the 6 ms in which neither
/// program listens.
pub const PENDING_STOP: u8 = 0x51;

/// The value of [`BLOCK_SEGMENTS`] for a bus at `bitrate` bit/s. Lely's master waits 100 ms for a
/// block's acknowledgement, and a frame has up to 135 bits. The block and the reply get 84 ms, and
/// the rest is for a page's write.
pub const fn block_segments(bitrate: u32) -> u8 {
    match (bitrate / 135 * 84 / 1000).saturating_sub(1) {
        0 => 1,
        segments @ 1..127 => segments as u8,
        _ => crate::sdo::BLOCK_SEGMENTS,
    }
}
