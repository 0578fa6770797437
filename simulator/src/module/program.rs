//! What a module's CPU is running.

use std::time::Duration;

use elmbflash_bootloader::{Bootloader, Step};

use super::application::Application;
use super::hardware::Hardware;
use super::nikhef::NikhefBootloader;
use super::{BootloaderKind, Next, ResetCause, Traits};

/// One pass of the bootloader's main loop.
const CYCLES_PER_STEP: usize = 80;

/// The watchdog's longest time-out, at 5 V.
const TRIAL_TIMEOUT: Duration = Duration::from_millis(2100);

/// Our bootloader owns its board, so the hardware moves from one program to the next.
pub(super) enum Program {
    Off(Hardware),
    Bootloader(Box<Bootloader<Hardware>>),
    Nikhef(Hardware, Box<NikhefBootloader>),
    Application(Hardware, Box<Application>),
}

impl Program {
    pub(super) fn hardware(&self) -> &Hardware {
        match self {
            Self::Bootloader(bootloader) => bootloader.board(),
            Self::Off(hardware) | Self::Nikhef(hardware, _) | Self::Application(hardware, _) => {
                hardware
            }
        }
    }

    pub(super) fn hardware_mut(&mut self) -> &mut Hardware {
        match self {
            Self::Bootloader(bootloader) => bootloader.board_mut(),
            Self::Off(hardware) | Self::Nikhef(hardware, _) | Self::Application(hardware, _) => {
                hardware
            }
        }
    }

    /// Hands the hardware, with its CAN controller reset, to the program that `next` makes.
    pub(super) fn replace(&mut self, next: impl FnOnce(Hardware) -> Self) {
        let bare = Hardware::bare(self.hardware().chip);
        let old = std::mem::replace(self.hardware_mut(), bare);
        *self = next(Hardware { can: Default::default(), started: old.now, ..old });
    }

    pub(super) fn bootloader(mut hardware: Hardware, traits: &Traits) -> Self {
        hardware.watchdog = None;
        if matches!(traits.bootloader, BootloaderKind::Nikhef) {
            let bootloader = Box::new(NikhefBootloader::boot(&mut hardware, traits));
            return Self::Nikhef(hardware, bootloader);
        }
        let mut bootloader = Box::new(Bootloader::new(hardware));
        bootloader.boot();
        Self::Bootloader(bootloader)
    }

    pub(super) fn step(&mut self, traits: &Traits) -> Next {
        match self {
            Self::Off(_) => Next::EnterBootloader(Some(ResetCause::PowerOn)),
            Self::Nikhef(hardware, bootloader) => bootloader.step(hardware, traits),
            Self::Application(hardware, application) => application.step(hardware),
            Self::Bootloader(bootloader) => {
                let tick = bootloader.board().next_tick();
                let step = bootloader.step();
                bootloader.board_mut().spend(CYCLES_PER_STEP);
                match step {
                    Step::Working => Next::Continue,
                    Step::Idle => Next::Wait(Some(tick)),
                    Step::StartApplication => {
                        if bootloader.is_trial() {
                            let hardware = bootloader.board_mut();
                            (hardware.watchdog, hardware.reset_flags) = (Some(TRIAL_TIMEOUT), 0);
                        }
                        Next::StartApplication
                    }
                }
            }
        }
    }
}
