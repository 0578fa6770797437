//! The real binary, run as a user or a script would run it, against simulated modules.

mod adapters;
mod field;
mod files;
mod firmwares;
mod first_contact;
mod fleets;
#[cfg(unix)]
mod interruptions;
mod keeping;
mod rack;
mod secrets;
mod signing;
mod simulate;
mod streams;
mod terminal;
mod usage;
mod user;
