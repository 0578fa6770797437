//! The real binary, run as a user or a script would run it, against simulated modules.

mod adapters;
mod calibration;
mod field;
mod files;
mod firmwares;
mod first_contact;
mod fleets;
#[cfg(unix)]
mod interruptions;
mod keeping;
mod new;
mod originals;
mod rack;
mod rollouts;
mod secrets;
mod signing;
mod simulate;
mod sites;
mod streams;
mod supplies;
mod terminal;
mod testing;
mod usage;
mod user;
