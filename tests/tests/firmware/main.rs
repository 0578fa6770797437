//! The HEX files that ship, on both emulated chips.

mod anti_rollback;
mod burst;
mod bus_faults;
mod canopen;
mod chip_faults;
mod demo;
mod dictionary;
mod download;
mod field_job;
mod going_back;
mod hand_over;
mod host;
mod life_cycle;
mod masters;
mod pins;
mod power;
mod process;
mod programming;
mod reading;
mod released;
mod secure;
mod sram;
mod trial;
mod update;
mod verifier;
