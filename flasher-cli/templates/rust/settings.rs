//! The settings at the top of the Makefile.

pub const DEVICE: &str = env!("DEVICE", "build with `make`");
pub const VERSION: &str = env!("VERSION", "build with `make`");
pub const CLOCK: u32 = number(env!("CLOCK", "build with `make`"), 10);
const BITRATE: u32 = number(env!("BITRATE", "build with `make`"), 10);

/// CANBT1 to CANBT3.
pub const CAN_TIMING: [u8; 3] = {
    let [_, first, second, third] =
        number(env!("CAN_TIMING", "build with `make`"), 16).to_be_bytes();
    let quanta = 4 + (second >> 1 & 7) + (third >> 1 & 7) + (third >> 4 & 7);
    let clock = BITRATE * ((first as u32 >> 1) + 1) * quanta as u32;
    assert!(clock.abs_diff(CLOCK) <= CLOCK / 1000, "CAN_TIMING does not suit CLOCK and BITRATE");
    [first, second, third]
};

const fn number(text: &str, radix: u32) -> u32 {
    match u32::from_str_radix(text, radix) {
        Ok(number) => number,
        Err(_) => panic!("CLOCK, BITRATE and CAN_TIMING must be plain numbers"),
    }
}
