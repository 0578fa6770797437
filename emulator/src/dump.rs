//! Emulated modules for other programs to drive. Each holds a whole-chip dump with its own
//! bootloader, or an application behind ours.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_images::{ErrorKind, Image, ImageError, PublicKey, ready_bootloader};
use elmbflash_protocol::{ByteAddress, Chip, ERASED, NMT_ID, NMT_RESET_NODE, NodeId, eeprom};
use elmbflash_simulator::{Device, DeviceId, VirtualBus};

use crate::check::{exact_clock, made_up_eeprom};
use crate::{EmulatedChip, Fuses, Reset};

/// NIKHEF's bootloader waits 4 s, and their applications take up to 5 s to start.
const LONGEST_START: Duration = Duration::from_secs(12);
const STEP: Duration = Duration::from_millis(200);

/// What emulated modules are made of. Start from [`Design::new`] and set fields.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Design<'a> {
    /// The chip.
    pub chip: Chip,
    /// An application, or a whole-chip dump.
    pub image: &'a Image,
    /// The chip's clock in Hz. The default is 4 MHz.
    pub clock: u32,
    /// The bus's bit rate. The default is 125 kbit/s.
    pub bitrate: u32,
    /// With a key, an application gets the secure bootloader.
    pub key: Option<&'a PublicKey>,
    /// A whole EEPROM. The default is that of a [`Test`](crate::check::Test).
    pub eeprom: Option<&'a [u8]>,
}

/// Why a [`Design`] gives no module.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no model of this chip.
    #[error("the {0} is not emulated")]
    NotEmulated(Chip),
    /// The image does not suit the chip, or no bootloader can be made for it.
    #[error(transparent)]
    Image(#[from] ImageError),
    /// The EEPROM has this many bytes, which is not this chip's size.
    #[error("the EEPROM has {0} bytes, and the {1}'s has {size}", size = .1.eeprom_size())]
    EepromSize(usize, Chip),
    /// A key was given with a dump.
    #[error("a whole-chip dump has its own bootloader, which takes no other key")]
    KeyForDump,
}

impl<'a> Design<'a> {
    /// A module at the miniHV's clock.
    pub fn new(chip: Chip, image: &'a Image) -> Self {
        Self { chip, image, clock: 4_000_000, bitrate: 125_000, key: None, eeprom: None }
    }

    /// Whether the image brings its own bootloader. An application that is merely too large does not.
    pub fn is_dump(&self) -> bool {
        let bytes = self.image.bytes();
        let is_blank = |from: u32| bytes.iter().skip(from as usize).all(|&byte| byte == ERASED);
        let is_too_large =
            self.image.seal(self.chip).is_err_and(|error| error.kind() == ErrorKind::TooLarge);
        !is_blank(self.chip.boot_start().0) && is_blank(self.chip.flash_size()) && !is_too_large
    }

    /// A module that has just been powered up. It has `serial` unless the design has an EEPROM.
    pub fn module(&self, node: NodeId, serial: [u8; 4]) -> Result<EmulatedChip, Error> {
        let &Self { chip, image, bitrate, key, .. } = self;
        if !EmulatedChip::emulates(chip) {
            return Err(Error::NotEmulated(chip));
        }
        let clock = exact_clock(self.clock, bitrate).max(1);
        let mut module = EmulatedChip::new(chip, clock, Fuses::default(), node.get().into());
        if self.is_dump() {
            key.map_or(Ok(()), |_| Err(Error::KeyForDump))?;
            module.program_flash(ByteAddress(0), image.bytes());
        } else {
            let sealed = image.seal(chip)?;
            let bootloader = ready_bootloader(chip, clock, bitrate, key)?;
            module.program_flash(ByteAddress(0), bootloader.image.bytes());
            sealed.pages().for_each(|(page, data)| module.program_flash(page.start(), &data));
        }
        match self.eeprom {
            Some(bytes) if bytes.len() == chip.eeprom_size().into() => {
                module.program_eeprom(0, bytes)
            }
            Some(bytes) => return Err(Error::EepromSize(bytes.len(), chip)),
            None => module.program_eeprom(0, &made_up_eeprom(chip, node, serial)),
        }
        module.program_eeprom(eeprom::NODE_ID, &[node.get()]);
        module.reset(Reset::PowerOn);
        Ok(module)
    }
}

/// Runs `bus` ahead of the wall clock until its freshly powered `modules` have started their
/// applications, or have had the time to. What they send meanwhile is dropped.
pub fn start_applications(bus: &mut VirtualBus, modules: &[(NodeId, DeviceId<EmulatedChip>)]) {
    let end = bus.now() + LONGEST_START;
    bus.run_for(STEP);
    for &(node, id) in modules {
        let chip = bus.device(id);
        if chip.is_in_bootloader() && chip.is_on_bus(bus.bitrate()) {
            // If the frame cannot leave, the bootloader's own time-out starts the application.
            let _ = bus.send(&Frame::new(NMT_ID, &[NMT_RESET_NODE, node.get()]));
        }
    }
    let mut have_started = false;
    // One more step after the last start lets the boot-up messages out.
    while !have_started && bus.now() < end {
        have_started = modules.iter().all(|&(_, id)| {
            bus.device(id).is_in_application() && bus.device(id).can_bitrate().is_some()
        });
        let step_end = bus.now() + STEP;
        while let Ok(Some(_)) = bus.receive(step_end) {}
        bus.run_until(step_end);
    }
}
