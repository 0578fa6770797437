//! Reading, writing and checking a module's flash and EEPROM.

mod bootloader;
mod burst;
mod check;
mod copy;
mod dialect;
mod eeprom;
mod known_flashes;
mod programmer;
mod proof;
mod reader;
mod status;

pub(crate) use bootloader::{Bootloader, Offer, offer, unsubscribe};
pub(crate) use burst::flash_digest;
pub(crate) use check::{
    check_flash, check_unknown_flash, data_beyond, digest_of, matches_digest, page_digest,
    stored_crc, verdict,
};
pub(crate) use copy::sealed_length;
pub use copy::{Backup, Memory};
pub(crate) use dialect::{Findings, Write, discover};
pub(crate) use eeprom::write_eeprom;
pub(crate) use known_flashes::KnownFlashes;
pub(crate) use programmer::Programmer;
pub(crate) use proof::{Proof, blank_page, prove_write};
pub(crate) use reader::Reader;
pub(crate) use status::{await_idle, await_sealed, check_fault, check_sealed, explained};
