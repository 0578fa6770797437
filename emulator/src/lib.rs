//! An emulated AT90CAN32, AT90CAN64 or AT90CAN128, with its CAN controller.
//!
//! [`EmulatedChip`] runs a real firmware image, cycle by cycle, in virtual time. [`check`] tests a
//! release on it.
//!
//! ```
//! use std::time::Duration;
//!
//! use elmbflash_emulator::{EmulatedChip, Fuses, Reset};
//! use elmbflash_images::ready_bootloader;
//! use elmbflash_protocol::{ByteAddress, Chip};
//! use elmbflash_simulator::VirtualBus;
//!
//! let bootloader = ready_bootloader(Chip::At90can64, 4_000_000, 125_000, None)?;
//! let mut chip = EmulatedChip::new(Chip::At90can64, 4_000_000, Fuses::default(), 1);
//! chip.program_flash(ByteAddress(0), bootloader.image.bytes());
//! chip.reset(Reset::PowerOn);
//!
//! let mut bus = VirtualBus::new(125_000, 1);
//! let chip = bus.attach(chip);
//! bus.run_for(Duration::from_millis(500));
//! for logged in bus.log() {
//!     println!("{:?} from {:?}", logged.frame, bus.device(chip).origin_of(&logged.frame));
//! }
//! assert_eq!(bus.device(chip).can_bitrate(), Some(125_000));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod check;
mod chip;
mod cpu;
pub mod dump;
mod io;
#[doc(hidden)]
pub mod register;
mod rule;

pub use chip::{EmulatedChip, Fuses, Origin, Reset, Restart, RestartCause, Wait};
#[doc(hidden)]
pub use chip::{HandOver, MemoryUse};
pub use io::Outside;
#[doc(hidden)]
pub use io::{FlashOperation, Moment};
pub use rule::{Rule, Violation};
