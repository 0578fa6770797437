//! Every byte that elmbflash puts on the CAN bus or in flash, defined once for the host and the
//! bootloader.
//!
//! ```
//! use elmbflash_protocol::{ByteAddress, Chip, Trailer, crc16};
//!
//! assert_eq!(crc16(b"123456789"), 0x29B1);
//! assert_eq!(Trailer::sealed(ByteAddress(11)).0, [0x00, 0x0B, 0x00]);
//! assert_eq!(Chip::At90can64.trailer_address(), ByteAddress(0xDFFD));
//! ```
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod address;
mod checksum;
mod chip;
mod node;
mod trailer;

pub mod burst;
pub mod eeprom;
pub mod emergency;
pub mod isp;
pub mod manifest;
pub mod object;
pub mod page_code;
pub mod sdo;
pub mod settings;
pub mod status;
pub mod stream;

pub use address::{ByteAddress, ERASED, PAGE_SIZE, Page, PageData, WordAddress};
pub use checksum::{CRC16_START, crc16, crc16_from, crc32, crc32_from};
pub use chip::{BOOT_SECTION_SIZE, Chip};
pub use node::{NMT_ID, NMT_RESET_NODE, NodeId};
pub use trailer::Trailer;
