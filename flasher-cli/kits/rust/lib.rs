//! Makes an AT90CAN application updatable over CAN with elmbflash. Choose the chip with the feature
//! `at90can64` or `at90can128`.
//!
//! The application keeps its own CAN driver. It gives each received frame to [`receive`], from an
//! interrupt if it likes, and calls [`Kit::poll`] in its main loop:
//!
//! ```ignore
//! const CONFIG: Config = Config::new("Pump", "1.0", 4_000_000);
//!
//! let mut kit = Kit::start(CONFIG);
//! loop {
//!     kit.poll(can::send, make_outputs_safe);
//! }
//! ```
//!
//! An application with a CANopen stack of its own needs only [`stored_crc`], [`FlashCheck`] and
//! [`jump`], for its objects 3000h and 5E00h, and perhaps [`stored_node_id`].
#![no_std]
#![feature(asm_experimental_arch)]
#![warn(missing_docs)]

mod eeprom;
mod flash;
mod frame;
mod jump;
mod node;
mod sdo;

/// The chip's registers.
#[cfg(not(feature = "at90can128"))]
pub use avr_device::at90can64 as pac;
/// The chip's registers.
#[cfg(feature = "at90can128")]
pub use avr_device::at90can128 as pac;

pub use eeprom::stored_node_id;
pub use flash::{FlashCheck, SealError, stored_crc};
pub use frame::Frame;
pub use jump::{has_bootloader, jump};
pub use node::{Config, Kit, receive};

/// A peripheral's registers, as in `registers!(CAN)`.
macro_rules! registers {
    ($peripheral:ident) => {
        // SAFETY: the address is the peripheral's, and every access through it is volatile.
        unsafe { &*$crate::pac::$peripheral::ptr() }
    };
}
use registers;

/// Writes a whole register, whatever its fields.
macro_rules! set {
    ($register:expr, $value:expr) => {{
        let value = $value;
        #[allow(unused_unsafe, reason = "a few registers' `bits` is safe")]
        // SAFETY: no register that the kit writes this way bears on memory safety.
        $register.write(|w| unsafe { w.bits(value) });
    }};
}
use set;
