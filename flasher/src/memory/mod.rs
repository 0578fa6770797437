//! Reading, writing and checking a module's flash and EEPROM.

#[allow(dead_code, reason = "no procedure reads in bursts yet")]
pub(crate) mod burst;
mod check;
mod programmer;

pub(crate) use check::{
    await_idle, await_sealed, check_fault, check_flash, check_sealed, compare_digests, explained,
    page_digest, stored_crc,
};
pub(crate) use programmer::Programmer;
