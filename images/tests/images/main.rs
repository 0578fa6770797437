//! The library through its public interface. Checks against outside tools are in the tests crate.

mod bootloader;
mod eeprom;
mod elf;
mod elmbio;
mod hex;
mod keys;
mod pack;
mod raw;
mod recognise;
mod released;
mod round_trip;
mod seal;
mod sign;
mod support;
