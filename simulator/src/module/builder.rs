//! Putting a module together.

use std::time::Duration;

use elmbflash_images::{BootloaderOptions, Image, ImageError, PublicKey, ready_bootloader_with};
use elmbflash_protocol::{BOOT_SECTION_SIZE, Chip, ERASED, NodeId, eeprom, settings};

use super::application::Application;
use super::dictionary::serial_record;
use super::flash::Flash;
use super::hardware::Hardware;
use super::program::Program;
use super::{Module, Quirk, ResetCause, Traits};

const DEFAULT_CLOCK_HZ: u32 = 4_000_000;
const DEFAULT_BITRATE: u32 = 125_000;
const DEFAULT_CODE_SIZE: usize = 4000;
/// The first word of an AVR's `jmp`.
const JUMP: [u8; 2] = [0x0C, 0x94];

/// What a module's boot section holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum BootloaderKind {
    /// Ours, taking any image.
    Open,
    /// Ours, taking only images signed by this key. It restarts no other application, not even
    /// the one that the module is built with.
    Secure(PublicKey),
    /// NIKHEF's: nothing but the life cycle and object 5F50h.
    Nikhef,
    /// None: the application starts at reset, and cannot be updated.
    Absent,
}

/// Describes a [`Module`]. Unless told otherwise it runs at 4 MHz and 125 kbit/s, has our open
/// bootloader and a small sealed application named `MiHV`, and its EEPROM is full of calibration.
#[derive(Clone)]
pub struct ModuleBuilder {
    chip: Chip,
    node: NodeId,
    clock_hz: u32,
    bitrate: u32,
    serial: [u8; 4],
    flash: Option<Vec<u8>>,
    traits: Traits,
    anti_rollback: bool,
    seed: u64,
}

impl ModuleBuilder {
    pub(super) fn new(chip: Chip, node: NodeId) -> Self {
        let digit = |place| b'0' + node.get() / place % 10;
        let (name, version) = ("MiHV".into(), "SIM1".into());
        Self {
            chip,
            node,
            clock_hz: DEFAULT_CLOCK_HZ,
            bitrate: DEFAULT_BITRATE,
            serial: [b'S', digit(100), digit(10), digit(1)],
            flash: None,
            traits: Traits {
                name,
                version,
                switches: node,
                quirks: Vec::new(),
                image_quirks: Vec::new(),
                bootloader: BootloaderKind::Open,
            },
            anti_rollback: false,
            seed: node.get().into(),
        }
    }

    /// The bootloader.
    pub fn bootloader(mut self, bootloader: BootloaderKind) -> Self {
        self.traits.bootloader = bootloader;
        self
    }

    /// Gives a [secure](BootloaderKind::Secure) bootloader a security counter, which starts as that
    /// of the module's image.
    pub fn anti_rollback(self) -> Self {
        Self { anti_rollback: true, ..self }
    }

    /// The CPU clock.
    pub fn clock_hz(self, clock_hz: u32) -> Self {
        Self { clock_hz, ..self }
    }

    /// The CAN bit rate. On a bus with another, the module is deaf and mute.
    pub fn bitrate(self, bitrate: u32) -> Self {
        Self { bitrate, ..self }
    }

    /// The serial number (3100h). The default is `S` and the node-ID in three digits.
    pub fn serial(self, serial: [u8; 4]) -> Self {
        Self { serial, ..self }
    }

    /// What the application calls itself (1008h), whichever image it comes from.
    pub fn name(mut self, name: &str) -> Self {
        self.traits.name = name.into();
        self
    }

    /// The application's version (100Ah).
    pub fn version(mut self, version: &str) -> Self {
        self.traits.version = version.into();
        self
    }

    /// Adds a quirk.
    pub fn quirk(mut self, quirk: Quirk) -> Self {
        self.traits.quirks.push(quirk);
        self
    }

    /// Adds a quirk of the application that holds only while `image` is in the flash.
    pub fn quirk_of(mut self, image: &Image, quirk: Quirk) -> Self {
        self.traits.image_quirks.push((image.bytes().to_vec(), quirk));
        self
    }

    /// The application section's bytes from address 0, exactly as given; the rest is erased. So
    /// bare code is an application without a CRC, and no bytes are an empty module.
    pub fn flash(self, bytes: &[u8]) -> Self {
        Self { flash: Some(bytes.to_vec()), ..self }
    }

    /// The application, sealed for this chip.
    pub fn image(self, image: &Image) -> Result<Self, ImageError> {
        let sealed = image.seal(self.chip)?;
        let mut flash = sealed.body().to_vec();
        flash.resize(self.chip.trailer_address().0 as usize, ERASED);
        flash.extend(sealed.trailer().0);
        Ok(self.flash(&flash))
    }

    /// Decides the calibration, and what a power cut leaves in a page.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Refuses our bootloader on a chip that it is not built for, and a key that it cannot take.
    pub fn check(&self) -> Result<(), ImageError> {
        self.boot_section().map(drop)
    }

    /// A module whose application has long been running. An empty one powers up instead.
    ///
    /// # Panics
    /// As [`powering_up`](Self::powering_up).
    pub fn running(self) -> Module {
        let mut module = self.build();
        if module.application_section().starts_with(&[ERASED; 2]) {
            module.reset(ResetCause::PowerOn);
            return module;
        }
        module.program.replace(|mut hardware| {
            let application = Application::running(&mut hardware, &module.traits);
            Program::Application(hardware, Box::new(application))
        });
        module
    }

    /// A module that gets power at the bus's time 0.
    ///
    /// # Panics
    /// If [`check`](Self::check) fails, the bytes given to [`flash`](Self::flash) exceed the
    /// application section, or the clock is 0.
    pub fn powering_up(self) -> Module {
        let mut module = self.build();
        module.reset(ResetCause::PowerOn);
        module
    }

    fn build(mut self) -> Module {
        let Some(mut flash) = self.flash.take() else {
            let image = Image::from_flash(&stand_in_code(DEFAULT_CODE_SIZE));
            return self.image(&image).expect("code that fits every chip").build();
        };
        let boot_start = self.chip.boot_start().0 as usize;
        assert!(flash.len() <= boot_start, "the application reaches into the boot section");
        assert!(self.clock_hz > 0, "a CPU needs a clock");
        flash.resize(boot_start, ERASED);
        flash.extend(self.boot_section().expect("a bootloader that suits the chip"));
        flash.resize(self.chip.flash_size() as usize, ERASED);

        let hardware = Hardware {
            clock_hz: self.clock_hz,
            secure: matches!(self.traits.bootloader, BootloaderKind::Secure(_)),
            anti_rollback: self.anti_rollback,
            block_segments: settings::block_segments(self.bitrate),
            flash: Flash::new(flash, self.seed),
            eeprom: self.eeprom(),
            ..Hardware::bare(self.chip)
        };
        Module {
            program: Program::Off(hardware),
            traits: self.traits,
            bitrate: self.bitrate,
            now: Duration::ZERO,
            wake: None,
            starts: Vec::new(),
        }
    }

    fn boot_section(&self) -> Result<Vec<u8>, ImageError> {
        let key = match &self.traits.bootloader {
            BootloaderKind::Open => None,
            BootloaderKind::Secure(key) => Some(key),
            BootloaderKind::Nikhef => return Ok(stand_in_code(BOOT_SECTION_SIZE as usize / 2)),
            BootloaderKind::Absent => return Ok(Vec::new()),
        };
        let mut options = BootloaderOptions::default();
        options.anti_rollback = self.anti_rollback;
        // Nothing reads the timing from these bytes, so any clock can be simulated at any bit rate.
        let ready =
            ready_bootloader_with(self.chip, DEFAULT_CLOCK_HZ, DEFAULT_BITRATE, key, &options)?;
        Ok(ready.image.bytes()[self.chip.boot_start().0 as usize..].to_vec())
    }

    fn eeprom(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.chip.eeprom_size().into()];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        let record = serial_record(self.serial);
        bytes[eeprom::SERIAL_NUMBER.into()..][..record.len()].copy_from_slice(&record);
        bytes[usize::from(eeprom::NODE_ID)] = self.node.get();
        bytes
    }
}

/// Bytes in the place of code that the simulator never runs.
fn stand_in_code(size: usize) -> Vec<u8> {
    let mut code = JUMP.repeat(size / JUMP.len());
    fastrand::Rng::with_seed(size as u64).fill(&mut code[JUMP.len()..]);
    code
}
