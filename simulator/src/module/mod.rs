//! A simulated module.

mod application;
mod board;
mod builder;
mod dictionary;
mod flash;
mod hardware;
mod nikhef;
mod program;
mod quirk;
mod sdo;

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{ByteAddress, Chip, NodeId};

use crate::Device;
use application::Application;
pub use builder::{BootloaderKind, ModuleBuilder};
pub use flash::{Moment, PowerCut};
use hardware::Hardware;
use program::Program;
pub use quirk::Quirk;

/// An ELMB-family module: flash, EEPROM and power, with the bootloader's real logic compiled for
/// the host, or a model of NIKHEF's. No AVR code runs: once the bootloader starts the application,
/// a model of a NIKHEF application answers.
///
/// A broken rule of the chip, such as a write to the boot section, is a panic.
pub struct Module {
    program: Program,
    traits: Traits,
    bitrate: u32,
    now: Duration,
    /// When the program takes its next step, unless the CAN controller wakes it before.
    wake: Option<Duration>,
    starts: Vec<Start>,
}

/// What is in control of a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Running {
    /// It has no power.
    Nothing,
    /// Its bootloader.
    Bootloader,
    /// Its application.
    Application,
}

/// Why a module was reset. The value is the flag in MCUSR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResetCause {
    /// Power came on.
    PowerOn = 0x01,
    /// The reset pin.
    External = 0x02,
    /// The supply voltage dipped.
    BrownOut = 0x04,
    /// The watchdog, which is also how an application obeys NMT Reset-Node.
    Watchdog = 0x08,
}

/// One start of the application.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Start {
    /// When.
    pub time: Duration,
    /// What the application section held.
    pub flash: Vec<u8>,
}

/// What a module is like, whatever its memories hold.
#[derive(Clone)]
struct Traits {
    name: String,
    version: String,
    /// The node-ID that the module was built with.
    switches: NodeId,
    quirks: Vec<Quirk>,
    /// Quirks of the application that starts with these bytes.
    image_quirks: Vec<(Vec<u8>, Quirk)>,
    bootloader: BootloaderKind,
}

impl Traits {
    fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    fn node_of_application(&self, hardware: &Hardware) -> NodeId {
        if self.has(Quirk::ReadsSwitches) { self.switches } else { hardware.node() }
    }

    /// The traits while the application in `flash` runs.
    fn of_application(&self, flash: &[u8]) -> Self {
        let own =
            self.image_quirks.iter().filter(|(start, _)| flash.starts_with(start)).map(|it| it.1);
        let elmbio = (self.name == "ELMB").then_some(Quirk::HangsOnLongFlashCheck);
        let quirks = self.quirks.iter().copied().chain(own).chain(elmbio).collect();
        Self { quirks, image_quirks: Vec::new(), ..self.clone() }
    }
}

/// What a program wants after a step.
enum Next {
    Continue,
    /// Until the CAN controller has news, or this time.
    Wait(Option<Duration>),
    StartApplication,
    /// By a reset, or without one by a jump.
    EnterBootloader(Option<ResetCause>),
}

impl Module {
    /// Describes a module with this chip and node-ID.
    pub fn builder(chip: Chip, node: NodeId) -> ModuleBuilder {
        ModuleBuilder::new(chip, node)
    }

    /// What is in control.
    pub fn running(&self) -> Running {
        match self.program {
            Program::Off(_) => Running::Nothing,
            Program::Bootloader(_) | Program::Nikhef(..) => Running::Bootloader,
            Program::Application(..) => Running::Application,
        }
    }

    /// Every start of the application, oldest first.
    pub fn starts(&self) -> &[Start] {
        &self.starts
    }

    /// The flash below the boot section.
    pub fn application_section(&self) -> &[u8] {
        self.program.hardware().application_section()
    }

    /// The flash from the boot section on.
    pub fn boot_section(&self) -> &[u8] {
        &self.program.hardware().flash.bytes[self.application_section().len()..]
    }

    /// The whole flash, to change it behind the bootloader's back.
    pub fn flash_mut(&mut self) -> &mut [u8] {
        &mut self.program.hardware_mut().flash.bytes
    }

    /// The EEPROM.
    pub fn eeprom(&self) -> &[u8] {
        &self.program.hardware().eeprom
    }

    /// The EEPROM, to change it.
    pub fn eeprom_mut(&mut self) -> &mut [u8] {
        &mut self.program.hardware_mut().eeprom
    }

    /// The voltage that a running miniHV is set to, and gives. Its application starts with none.
    pub fn voltage(&self) -> u16 {
        self.application().map_or(0, |application| application.dictionary.volts)
    }

    /// Sets [`voltage`](Self::voltage), if the application runs.
    pub fn set_voltage(&mut self, volts: u16) {
        if let Program::Application(_, application) = &mut self.program {
            application.dictionary.volts = volts;
        }
    }

    /// Whether the application is in NMT Stopped.
    pub fn is_nmt_stopped(&self) -> bool {
        self.application().is_some_and(Application::is_stopped)
    }

    /// Whether the application is in NMT Operational.
    pub fn is_operational(&self) -> bool {
        self.application().is_some_and(Application::is_operational)
    }

    fn application(&self) -> Option<&Application> {
        if let Program::Application(_, application) = &self.program {
            Some(application)
        } else {
            None
        }
    }

    /// Page erases and page writes so far.
    pub fn flash_operations(&self) -> u64 {
        self.program.hardware().flash.operations
    }

    /// Makes a flash byte keep `value` from now on, whatever is erased or written.
    pub fn stick_cell(&mut self, address: ByteAddress, value: u8) {
        self.flash_mut()[address.0 as usize] = value;
        self.program.hardware_mut().flash.stuck = Some((address, value));
    }

    /// Arranges a power cut, in place of any that has not happened yet.
    pub fn plan_power_cut(&mut self, cut: Option<PowerCut>) {
        self.program.hardware_mut().flash.cut = cut;
    }

    /// Cuts the power now. A page that is being erased or written is left undefined.
    pub fn power_off(&mut self) {
        let hardware = self.program.hardware_mut();
        hardware.flash.interrupt(self.now);
        hardware.now = self.now;
        self.program.replace(Program::Off);
        self.wake = None;
    }

    /// Resets the module now, with the same effect on the flash as [`power_off`](Self::power_off).
    /// [`ResetCause::PowerOn`] is a power cycle, and also powers a module that is off.
    pub fn reset(&mut self, cause: ResetCause) {
        self.power_off();
        self.enter_bootloader(Some(cause));
    }

    fn enter_bootloader(&mut self, cause: Option<ResetCause>) {
        if matches!(self.traits.bootloader, BootloaderKind::Absent) {
            return self.start_application();
        }
        self.program.hardware_mut().reset_flags = cause.map_or(0, |cause| cause as u8);
        self.program.replace(|hardware| Program::bootloader(hardware, &self.traits));
        self.wake = Some(self.program.hardware().now);
    }

    fn start_application(&mut self) {
        let time = self.program.hardware().now;
        self.starts.push(Start { time, flash: self.application_section().to_vec() });
        self.program.replace(|hardware| {
            let application = Application::starting(&hardware, &self.traits);
            Program::Application(hardware, Box::new(application))
        });
        self.wake = Some(time);
    }

    fn step(&mut self, time: Duration) {
        let hardware = self.program.hardware_mut();
        hardware.now = time;
        hardware.flash.settle();
        let next = self.program.step(&self.traits);

        let hardware = self.program.hardware_mut();
        let done = hardware.now;
        if let Some(cut) = hardware.flash.failed.take() {
            hardware.flash.settle();
            self.program.replace(Program::Off);
            self.wake = cut.outage.map(|outage| done + outage);
            return;
        }
        match next {
            Next::Continue => self.wake = Some(done),
            Next::Wait(until) => self.wake = until.map(|until| until.max(done)),
            Next::StartApplication => self.start_application(),
            Next::EnterBootloader(cause) => self.enter_bootloader(cause),
        }
    }

    fn wake_up(&mut self) {
        self.wake = Some(self.now.max(self.program.hardware().now));
    }
}

impl Device for Module {
    fn advance(&mut self, now: Duration) {
        self.now = now;
        while let Some(time) = self.wake.filter(|&time| time <= now) {
            self.step(time);
        }
    }

    fn next_activity(&self) -> Option<Duration> {
        self.wake
    }

    fn is_on_bus(&self, bitrate: u32) -> bool {
        let controller_on = match self.running() {
            Running::Nothing => false,
            Running::Bootloader => true,
            Running::Application => self.application().is_some_and(Application::is_on_bus),
        };
        controller_on && bitrate == self.bitrate
    }

    fn offer(&self) -> Option<(Frame, Duration)> {
        self.program.hardware().can.outbox
    }

    fn send_ended(&mut self, _now: Duration) {
        self.program.hardware_mut().can.outbox = None;
        self.wake_up();
    }

    fn receive_ended(&mut self, frame: &Frame, _now: Duration) {
        let is_guarded = match &mut self.program {
            Program::Application(_, application) => application.hear_guard_request(frame),
            _ => false,
        };
        if is_guarded || self.program.hardware_mut().can.accept(frame) {
            self.wake_up();
        }
    }
}
