//! A module as it leaves the workshop.

use elmbflash_images::{BootloaderOptions, Image, PublicKey, ready_bootloader_with};
use elmbflash_protocol::{ByteAddress, Chip, NodeId, settings};
use elmbflash_simulator::VirtualBus;

use crate::chip::{EmulatedChip, Fuses, Reset};
use crate::{Rig, firmware};

/// What to put in a chip. Change the fields, then call [`rig`](Self::rig) or
/// [`module`](Self::module).
#[derive(Clone)]
pub struct Setup {
    /// The AT90CAN64 or the AT90CAN128.
    pub chip: Chip,
    /// The CPU's clock.
    pub clock_hz: u32,
    /// The bit rate of the bootloader, and of a rig's bus.
    pub bitrate: u32,
    /// The node-ID in the EEPROM.
    pub node: NodeId,
    /// The fuses.
    pub fuses: Fuses,
    /// With a key, the bootloader is the secure one.
    pub key: Option<PublicKey>,
    /// Pins and anti-rollback.
    pub options: BootloaderOptions,
    /// The bootloader is EO10 or ES10. A secure one has [`firmware::test_key`].
    pub first_release: bool,
    /// The flash from address 0.
    pub application: Vec<u8>,
    /// Decides what is undefined in the chip, and the bus's faults.
    pub seed: u64,
}

impl Setup {
    /// Node 5 at 4 MHz and 125 kbit/s, with the open bootloader and no application.
    pub fn new(chip: Chip) -> Self {
        Self {
            chip,
            clock_hz: 4_000_000,
            bitrate: 125_000,
            node: NodeId::new(5).expect("a valid node-ID"),
            fuses: Fuses::default(),
            key: None,
            options: BootloaderOptions::default(),
            first_release: false,
            application: Vec::new(),
            seed: 1,
        }
    }

    /// With another clock and bit rate.
    pub fn at(self, clock_hz: u32, bitrate: u32) -> Self {
        Self { clock_hz, bitrate, ..self }
    }

    /// With `image` in flash, sealed.
    pub fn holding(self, image: &Image) -> Self {
        Self { application: firmware::sealed_section(self.chip, image), ..self }
    }

    /// With the demo in flash, sealed.
    pub fn with_demo(self) -> Self {
        let demo = firmware::demo(self.chip);
        self.holding(&demo)
    }

    /// With WDTON programmed.
    pub fn with_watchdog_fused_on(self) -> Self {
        Self { fuses: Fuses { watchdog_on: true, ..self.fuses }, ..self }
    }

    /// The chip, with the shipped bootloader and a calibrated EEPROM, just powered up.
    pub fn module(&self) -> EmulatedChip {
        let mut chip = EmulatedChip::new(self.chip, self.clock_hz, self.fuses, self.seed);
        chip.program_flash(ByteAddress(0), &self.bootloader());
        chip.program_flash(ByteAddress(0), &self.application);
        chip.program_eeprom(0, &firmware::calibrated_eeprom(self.chip, self.node));
        chip.reset(Reset::PowerOn);
        chip
    }

    fn bootloader(&self) -> Vec<u8> {
        let Self { chip, clock_hz, bitrate, key, options, .. } = self;
        let ready = ready_bootloader_with(*chip, *clock_hz, *bitrate, key.as_ref(), options);
        let ready = ready.expect("possible settings").image;
        if !self.first_release {
            return ready.bytes().to_vec();
        }
        // The clock and the bit rate stand where they stood then.
        let at = |offset| (chip.boot_start().0 + offset) as usize;
        let timing = at(settings::BIT_TIMING)..at(settings::TIMER_COUNTS_PER_TICK + 2);
        let mut bytes = firmware::released_bootloader(*chip, key.is_some()).bytes().to_vec();
        bytes[timing.clone()].copy_from_slice(&ready.bytes()[timing]);
        bytes
    }

    /// The [`module`](Self::module) on a bus of its own.
    pub fn rig(&self) -> Rig {
        Rig::new(VirtualBus::new(self.bitrate, self.seed), self.module(), self.node)
    }
}
