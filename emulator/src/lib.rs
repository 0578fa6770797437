//! An emulated AT90CAN64 or AT90CAN128, with its CAN controller.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod check;
pub mod dump;
