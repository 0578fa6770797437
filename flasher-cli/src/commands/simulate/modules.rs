//! The modules of one simulated bus.

use std::sync::atomic::Ordering;

use elmbflash_emulator::dump::{self, Design};
use elmbflash_emulator::{EmulatedChip, Reset};
use elmbflash_images::{Image, PublicKey};
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{
    BootloaderKind, Device, DeviceId, Module, Quirk, ResetCause, VirtualBus,
};

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::{signals, values};

/// What all the modules have in common.
pub struct Common {
    /// The chips run their images, in place of stand-ins.
    pub emulate: bool,
    pub clock: u32,
    pub key: Option<PublicKey>,
    pub eeprom: Option<Vec<u8>>,
    pub voltage: u16,
}

/// One module to serve.
pub struct Wanted<'a> {
    pub node: NodeId,
    pub chip: Chip,
    pub device: &'a str,
    pub serial: [u8; 4],
    pub image: Option<&'a Image>,
    pub nikhef: bool,
}

/// A bus with its modules.
pub struct Rack {
    pub bus: VirtualBus,
    stand_ins: Vec<DeviceId<Module>>,
    chips: Vec<(NodeId, DeviceId<EmulatedChip>)>,
}

impl Rack {
    /// The modules are running their applications, as far as they can.
    pub fn new(
        bitrate: u32,
        modules: &[Wanted],
        common: &Common,
        console: &Console,
    ) -> Result<Self, Failure> {
        let mut bus = VirtualBus::new(bitrate, 0);
        bus.restart_log(false);
        let (mut stand_ins, mut chips) = (Vec::new(), Vec::new());
        for module in modules {
            match common.emulate {
                true => chips.push((module.node, bus.attach(module.emulated(bitrate, common)?))),
                false => stand_ins.push(bus.attach(module.stand_in(bitrate, common)?)),
            }
        }
        if common.emulate {
            dump::start_applications(&mut bus, &chips);
        }
        let mut absent = chips.iter().filter(|&&(_, id)| !bus.device(id).is_on_bus(bitrate));
        if let Some(&(node, id)) = absent.next() {
            console.warn(match bus.device(id).can_bitrate() {
                Some(own) => format!(
                    "node {node} uses a bit rate of {}, and the bus has {}: check --clock and --bitrate",
                    values::short_bitrate(own),
                    values::short_bitrate(bitrate)
                ),
                None => format!("node {node} has not switched its CAN controller on: `elmbflash test` tells why"),
            });
        }
        Ok(Self { bus, stand_ins, chips })
    }

    /// The bus, and what to ask it each time whether to go on. That also cycles the power on a signal.
    pub fn into_served(self) -> (VirtualBus, impl FnMut(&mut VirtualBus) -> bool) {
        let Self { bus, stand_ins, chips } = self;
        let (interrupted, power_cycle) = (signals::interrupted(), signals::power_cycle_wanted());
        signals::end_on_hang_up();
        let go_on = move |bus: &mut VirtualBus| {
            if power_cycle.swap(false, Ordering::Relaxed) {
                stand_ins.iter().for_each(|&id| bus.device_mut(id).reset(ResetCause::PowerOn));
                chips.iter().for_each(|&(_, id)| bus.device_mut(id).reset(Reset::PowerOn));
            }
            !interrupted.load(Ordering::Relaxed)
        };
        (bus, go_on)
    }
}

impl Wanted<'_> {
    fn stand_in(&self, bitrate: u32, common: &Common) -> Result<Module, Failure> {
        let bootloader = match &common.key {
            _ if self.nikhef => BootloaderKind::Nikhef,
            Some(key) => BootloaderKind::Secure(key.clone()),
            None => BootloaderKind::Open,
        };
        let mut module = Module::builder(self.chip, self.node)
            .name(self.device)
            .serial(self.serial)
            .seed(u32::from_le_bytes(self.serial).into())
            .bitrate(bitrate)
            .quirk(Quirk::TellsIfSecure)
            .bootloader(bootloader);
        if let Some(image) = self.image {
            module = module.image(image)?;
        }
        module.check()?;
        let mut module = module.running();
        module.set_voltage(common.voltage);
        Ok(module)
    }

    fn emulated(&self, bitrate: u32, common: &Common) -> Result<EmulatedChip, Failure> {
        let image = self.image.ok_or_else(|| {
            let message = format!("node {} has no firmware to run", self.node);
            Failure::new(
                Kind::Usage,
                message,
                "give an application or a whole-chip dump with --image",
            )
        })?;
        let mut design = Design::new(self.chip, image);
        (design.clock, design.bitrate) = (common.clock, bitrate);
        (design.key, design.eeprom) = (common.key.as_ref(), common.eeprom.as_deref());
        design.module(self.node, self.serial).map_err(|error| {
            let (kind, help) = match error {
                dump::Error::Image(error) => return error.into(),
                dump::Error::NotEmulated(_) => (Kind::Usage, "leave out --emulate, for a stand-in"),
                dump::Error::KeyForDump => (Kind::Usage, "leave out --key"),
                _ => (Kind::Image, "give the backup of a module with this chip"),
            };
            Failure::new(kind, error.to_string(), help)
        })
    }
}

/// The chip that `image` names, or else the smaller one whose flash holds it.
pub fn chip_for(image: &Image) -> Chip {
    let (small, large) = (Chip::At90can64, Chip::At90can128);
    let is_small = image.bytes().len() <= small.flash_size() as usize
        && (image.seal(small).is_ok() || Design::new(small, image).is_dump());
    image.built_for().or(image.sealed_for()).unwrap_or(if is_small { small } else { large })
}

/// `S005` for node 5 of the first bus. Other buses have other letters, so that no two are equal.
pub fn made_up_serial(bus: usize, node: NodeId) -> [u8; 4] {
    const SYMBOLS: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let (node, letter) = (usize::from(node.get()), (usize::from(b'S' - b'A') + bus) % 26);
    let digit = |value: usize| SYMBOLS[value % SYMBOLS.len()];
    [b'A' + letter as u8, digit(bus / 26 * 2 + node / 100), digit(node / 10 % 10), digit(node % 10)]
}
