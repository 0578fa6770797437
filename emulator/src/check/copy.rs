//! A test on a copy of a real module, before anything is erased on it.

use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_flasher::Accept;
use elmbflash_images::{Image, ready_bootloader};
use elmbflash_protocol::Chip;

use super::clock::{Board, Clock, crystal_near};
use super::{Cancelled, Error, Outcome, Progress, Report, Stage, Test, megahertz, not_emulated};

/// What a backup holds of a module. Its node-ID is the one in its EEPROM.
#[derive(Clone, Copy, Debug)]
pub struct ModuleCopy<'a> {
    chip: Chip,
    bitrate: u32,
    eeprom: &'a [u8],
    old_application: &'a [u8],
    device: Option<&'a str>,
    accept: Accept,
    run: Duration,
}

impl<'a> ModuleCopy<'a> {
    /// `bitrate` is that of the module's bus. `old_application` is its flash from address 0, with
    /// the trailer.
    pub fn new(chip: Chip, bitrate: u32, eeprom: &'a [u8], old_application: &'a [u8]) -> Self {
        let (accept, run) = (Accept::default(), Test::DEFAULT_RUN);
        Self { chip, bitrate, eeprom, old_application, device: None, accept, run }
    }

    /// Allows changes that are intended.
    #[must_use]
    pub fn accept(self, accept: Accept) -> Self {
        Self { accept, ..self }
    }

    /// Sets the name that the image must give. The default is the old application's.
    #[must_use]
    pub fn device(self, name: &'a str) -> Self {
        Self { device: Some(name), ..self }
    }

    /// Sets [`Test::run`].
    #[must_use]
    pub fn run(self, run: Duration) -> Self {
        Self { run, ..self }
    }
}

/// Tests `image` with the module's own EEPROM, and with its old application as the control. The
/// clock is the one at which the old application speaks at the bus's bit rate. If there is none, the
/// test is undecided at once. `observer` may cancel it.
pub fn test_on_copy(
    copy: &ModuleCopy,
    image: &Image,
    observer: &mut dyn FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report, Cancelled> {
    let &ModuleCopy { chip, bitrate, eeprom, old_application, device, accept, run } = copy;
    let undecided = |reason| Ok(Report::not_run(Outcome::Undecided, reason, 0));
    if let Some(reason) = not_emulated(chip) {
        return undecided(reason);
    }
    let old_application =
        old_application.get(..chip.boot_start().0 as usize).unwrap_or(old_application);
    let board = Board { chip, bitrate, eeprom };
    let mut pulse = || observer(Progress { stage: Stage::Control, fraction: 0.0 });
    let (clock, is_guessed) = match board.clock_of(old_application, &mut pulse)? {
        Clock::Only(clock) => (clock, false),
        // An image that is made for one clock must not fail because another was guessed.
        Clock::Any(any) => match board.clock_of(image.bytes(), &mut pulse)? {
            Clock::Only(clock) if ready_bootloader(chip, clock, bitrate, None).is_ok() => {
                (clock, true)
            }
            _ => (any, false),
        },
        Clock::Unknown => {
            return undecided(
                "the old application does not reach the bus on the emulated chip, so the module's \
                 clock is unknown"
                    .into(),
            );
        }
    };

    let old = Image::from_flash(old_application);
    let has_trailer = old.seal(chip).is_err() || old.sealed_for().is_some();
    let old = if has_trailer { old } else { old.without_crc() };
    let mut test = Test::new(chip, image);
    (test.clock, test.bitrate, test.run, test.accept) = (clock, bitrate, run, accept);
    (test.control, test.eeprom, test.device) = (Some(&old), Some(eeprom), device);
    let mut report = match test.run(None, observer) {
        Ok(report) => report,
        Err(Error::Cancelled(cancelled)) => return Err(cancelled),
        Err(error) => return undecided(format!("the module cannot be copied: {error}")),
    };
    report.clock = crystal_near(clock);
    if is_guessed {
        report.warnings.push(format!(
            "the image needs a clock of {}, and the old application does not tell whether the \
             module has that",
            megahertz(report.clock)
        ));
    }
    Ok(report)
}
