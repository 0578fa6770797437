//! The emulated chip's own tests: small programs that show each behaviour, and trip each rule.

mod can;
mod can_modes;
mod cpu;
mod interrupts;
mod judge;
mod lenient;
mod memories;
mod odd_images;
mod peripherals;
mod program;
mod timers;
mod waits;
