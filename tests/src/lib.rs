//! A rig that runs the shipped firmware on the emulated AT90CAN.
//!
//! ```
//! use elmbflash_protocol::{Chip, object};
//! use elmbflash_tests::Setup;
//!
//! let mut rig = Setup::new(Chip::At90can64).with_demo().rig();
//! assert_eq!(rig.emergency()[3], 0xFE);
//! rig.reset_node();
//! rig.boot_up();
//! assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Demo");
//! ```
#![warn(missing_docs)]

mod assembler;
pub mod chip;
pub mod firmware;
mod process;
mod rig;
mod setup;
mod simavr;

use elmbflash_protocol::Chip;

pub use assembler::{assemble, workload};
pub use process::{elmbflash, python};
pub use rig::Rig;
pub use setup::Setup;
pub use simavr::Simavr;

/// The chips that our bootloader runs on.
pub const CHIPS: [Chip; 2] = [Chip::At90can64, Chip::At90can128];
