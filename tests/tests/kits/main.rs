//! The C kit and the Rust kit on the emulated chip, and the projects that `elmbflash new` writes.

mod application;
mod c_only;
mod checking;
mod frames;
mod objects;
mod projects;
mod stopping;
