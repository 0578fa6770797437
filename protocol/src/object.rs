//! The object dictionary.

use crate::Page;

/// One entry of an object dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Object {
    /// The index.
    pub index: u16,
    /// The sub-index.
    pub sub: u8,
}

const fn at(index: u16, sub: u8) -> Object {
    Object { index, sub }
}

/// U32, 0: no standard profile.
pub const DEVICE_TYPE: Object = at(0x1000, 0);
/// U8.
pub const ERROR_REGISTER: Object = at(0x1001, 0);
/// Text: four characters in NIKHEF's applications, [`BOOTLOADER_NAME`] in our bootloader.
pub const DEVICE_NAME: Object = at(0x1008, 0);
/// Text.
pub const SOFTWARE_VERSION: Object = at(0x100A, 0);
/// U32.
pub const VENDOR_ID: Object = at(0x1018, 1);
/// Domain, write only: a plain binary, which the bootloader seals (CiA 302-3).
pub const PROGRAM_DATA: Object = at(0x1F50, 1);
/// U8: one of [`program_control`].
pub const PROGRAM_CONTROL: Object = at(0x1F51, 1);
/// U32: the stored CRC, or 0 if there is none.
pub const PROGRAM_IDENTITY: Object = at(0x1F56, 1);
/// U32: bit 0 is "in progress", and bits 1 to 7 are CiA 302-3's error code.
pub const FLASH_STATUS: Object = at(0x1F57, 1);
/// U16: reading it checks the flash against its CRC, and 0 is good.
pub const FLASH_CHECK: Object = at(0x3000, 1);
/// U16: the CRC stored in flash.
pub const STORED_CRC: Object = at(0x3000, 3);
/// U32.
pub const SERIAL_NUMBER: Object = at(0x3100, 0);
/// U8, write only: the node-ID after the next reset.
pub const NODE_ID: Object = at(0x3300, 0);
/// U32, write only: the serial number here allows one write to [`NODE_ID`].
pub const UNLOCK_NODE_ID: Object = at(0x3301, 0);
/// U8, write only: the application hands control to the bootloader.
pub const ENTER_BOOTLOADER: Object = at(0x5E00, 0);
/// U32, write only: one [`isp`](crate::isp) instruction.
pub const PROGRAMMING: Object = at(0x5F50, 1);
/// U32: [`Capabilities`](crate::status::Capabilities). Only our bootloader has it.
pub const CAPABILITIES: Object = at(0x5F60, 1);
/// U32: [`Status`](crate::status::Status).
pub const STATUS: Object = at(0x5F60, 2);
/// U32, write only: [`Subscription`](crate::stream::Subscription).
pub const SUBSCRIBE: Object = at(0x5F60, 3);
/// U32, optional in an application: the chip's three signature bytes, then 0. With it, an image for
/// another chip is refused before the application is stopped.
pub const CHIP: Object = at(0x5F61, 0);
/// U8, only with [`Features::anti_rollback`](crate::status::Features::anti_rollback): the lowest
/// [`Manifest::counter`](crate::manifest::Manifest::counter) that the bootloader accepts.
pub const SECURITY_COUNTER: Object = at(0x5F62, 0);
/// U32: the [`crc32`](crate::crc32) of the whole application section, trailer included. EO10 and
/// ES10 lack it.
pub const SECTION_DIGEST: Object = at(0x5F63, 0);
/// U32, write only: a [`Burst`](crate::burst::Burst).
pub const BURST: Object = at(0x5F64, 0);
/// U8, optional in an application: 1 if the bootloader is a secure one. With it, what that cannot do
/// is refused before the application is stopped.
pub const BOOTLOADER_IS_SECURE: Object = at(0x5F65, 0);
/// The first index of [`page_digest`].
pub const PAGE_DIGESTS: u16 = 0x5F70;

/// U32: the [`crc32`](crate::crc32) of one application page as it stands in flash.
pub const fn page_digest(page: Page) -> Object {
    at(PAGE_DIGESTS + (page.0 >> 8), page.0 as u8)
}

/// Our bootloader's [`DEVICE_NAME`].
pub const BOOTLOADER_NAME: [u8; 4] = *b"Boot";

/// The values of [`PROGRAM_CONTROL`].
pub mod program_control {
    /// Keeps the bootloader in control.
    pub const STOP: u8 = 0;
    /// Starts the application, once any work in progress is done.
    pub const START: u8 = 1;
    /// Erases the application. Read back, it means "no program".
    pub const CLEAR: u8 = 3;
    /// As [`START`], but leaves the watchdog running at its longest time-out. A repeat may reach
    /// the application, so this is neither a standard value nor Zephyr's "confirm", 80h.
    pub const START_ON_TRIAL: u8 = 0x81;
}

impl core::fmt::Display for Object {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(f, "{:04X}h:{}", self.index, self.sub)
    }
}
