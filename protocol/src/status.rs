//! What our bootloader says about itself.

use crate::{ByteAddress, Chip};

/// The value of [`object::CAPABILITIES`](crate::object::CAPABILITIES). Its layout never changes:
/// it is how a later flasher knows which stream protocol to speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// The bootloader's [`stream::VERSION`](crate::stream::VERSION).
    pub stream_version: u8,
    /// It takes signed images only, and only by stream. Otherwise it takes all three protocols.
    pub secure: bool,
    /// Its chip.
    pub chip: Chip,
}

impl Capabilities {
    /// `[stream version, flags, signature byte 1, signature byte 2]`.
    pub const fn to_bytes(self) -> [u8; 4] {
        let [_, size, family] = self.chip.signature();
        [self.stream_version, self.secure as u8, size, family]
    }

    /// `None` if the bytes name no known chip.
    pub fn parse([stream_version, flags, size, family]: [u8; 4]) -> Option<Self> {
        let chip = Chip::from_signature([0x1E, size, family])?;
        Some(Self { stream_version, secure: flags & 1 != 0, chip })
    }
}

/// What a bootloader offers beyond EO10 and ES10: the other flags in the value of
/// [`object::CAPABILITIES`](crate::object::CAPABILITIES). The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Features {
    /// It takes [`START_ON_TRIAL`](crate::object::program_control::START_ON_TRIAL).
    pub trial: bool,
    /// It sends its flash and EEPROM in [bursts](crate::burst).
    pub burst_read: bool,
    /// It refuses an image below its [`SECURITY_COUNTER`](crate::object::SECURITY_COUNTER).
    pub anti_rollback: bool,
}

impl Features {
    /// The flag for [`trial`](Self::trial).
    pub const TRIAL: u8 = 0x02;
    /// The flag for [`burst_read`](Self::burst_read).
    pub const BURST_READ: u8 = 0x04;
    /// The flag for [`anti_rollback`](Self::anti_rollback).
    pub const ANTI_ROLLBACK: u8 = 0x08;

    /// From the same four bytes as [`Capabilities::parse`]. Unknown flags are ignored.
    pub const fn parse([_, flags, _, _]: [u8; 4]) -> Self {
        Self {
            trial: flags & Self::TRIAL != 0,
            burst_read: flags & Self::BURST_READ != 0,
            anti_rollback: flags & Self::ANTI_ROLLBACK != 0,
        }
    }
}

/// Why an update stopped. It stays until the next update begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Fault {
    /// A decoded page failed its CRC, and was not written.
    PageCheck = 1,
    /// The data lies outside the space for it.
    Address = 2,
    /// A flash cell did not take its value; [`Status::address`] says which.
    FlashCell = 3,
    /// The flash does not hold the image that was announced.
    ImageCheck = 4,
    /// A secure bootloader got data before a manifest that it accepts.
    Unsigned = 5,
    /// The manifest is not signed by the bootloader's key.
    Signature = 6,
    /// The manifest is for another chip, in an unknown format, or for an image that does not fit;
    /// or its counter is below the [`SECURITY_COUNTER`](crate::object::SECURITY_COUNTER).
    Manifest = 7,
}

/// The five bits that every status and stream report carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition {
    /// Why the last update stopped.
    pub fault: Option<Fault>,
    /// A page, a check or an erase is in progress.
    pub busy: bool,
    /// The application has been checked and may start.
    pub startable: bool,
}

impl Condition {
    /// The fault in bits 0 to 2, then `busy`, then `startable`.
    pub fn to_bits(self) -> u8 {
        let mut bits = self.fault.map_or(0, |fault| fault as u8);
        if self.busy {
            bits |= 0x08;
        }
        if self.startable {
            bits |= 0x10;
        }
        bits
    }

    /// Ignores bits 5 to 7.
    pub fn from_bits(bits: u8) -> Self {
        use Fault::*;
        let faults = [PageCheck, Address, FlashCell, ImageCheck, Unsigned, Signature, Manifest];
        Self {
            fault: faults.into_iter().find(|&fault| fault as u8 == bits & 0x07),
            busy: bits & 0x08 != 0,
            startable: bits & 0x10 != 0,
        }
    }
}

/// The value of [`object::STATUS`](crate::object::STATUS).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// After [`Fault::FlashCell`], the cell. While busy, how far the work has come; in a signature
    /// check its page counts up to [`manifest::CHECK_STEPS`](crate::manifest::CHECK_STEPS).
    pub address: ByteAddress,
    /// See [`Condition`].
    pub condition: Condition,
}

impl Status {
    /// The address in three bytes, low first, then the condition.
    pub fn to_bytes(self) -> [u8; 4] {
        let [low, middle, high, _] = self.address.0.to_le_bytes();
        [low, middle, high, self.condition.to_bits()]
    }

    /// The inverse of [`to_bytes`](Self::to_bytes).
    pub fn parse([low, middle, high, bits]: [u8; 4]) -> Self {
        Self {
            address: ByteAddress(u32::from_le_bytes([low, middle, high, 0])),
            condition: Condition::from_bits(bits),
        }
    }
}
