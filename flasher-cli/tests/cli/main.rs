//! The real binary, run as a user or a script would run it, against simulated modules.

mod adapters;
mod field;
mod files;
mod firmwares;
mod first_contact;
mod fleets;
#[cfg(unix)]
mod interruptions;
mod rack;
mod signing;
mod simulate;
mod usage;
mod user;
