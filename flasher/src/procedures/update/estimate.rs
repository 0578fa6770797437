//! How long updates take, roughly: from the frames that they need, and the chip's times at 4 MHz.

use std::ops::AddAssign;
use std::time::Duration;

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::{Chip, PAGE_SIZE};

use super::Options;
use super::checks::seal_for_any;
use super::sample::SAMPLES_PER_PAGE;
use crate::Cause;
use crate::link::Link;

/// A module and an adapter add this time to each request and its reply.
const USUAL_LATENESS: Duration = Duration::from_millis(1);

/// The bootloader takes this long to erase, write, decode and check a page.
const TIME_PER_PAGE: Duration = Duration::from_millis(15);

/// Listening to the bus, and watching the application after its start, take this long.
const FIXED_TIME: Duration = Duration::from_secs(4);
const TRIAL_TIME: Duration = Duration::from_millis(1500);

/// It takes this many frames to identify, stop, poll and start one module.
const FRAMES_PER_MODULE: u32 = 60;

/// Rough times for an update. An application does not tell which bootloader it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The time if all the modules have our open bootloader.
    pub ours: Duration,
    /// The time if all have a bootloader like NIKHEF's.
    pub foreign: Duration,
    /// As `foreign`, if they all hold one application and share a quick backup of it.
    pub foreign_quick: Duration,
}

impl AddAssign for Estimate {
    fn add_assign(&mut self, later: Self) {
        self.ours += later.ours;
        self.foreign += later.foreign;
        self.foreign_quick += later.foreign_quick;
    }
}

impl Estimate {
    pub(crate) fn new(
        link: &Link,
        image: &Image,
        modules: u32,
        options: &Options,
    ) -> Result<Self, Cause> {
        if modules == 0 {
            return Ok(Self::default());
        }
        let image = &seal_for_any(image)?;
        let (size, chip) = (image.body().len() as u32, image.chip());
        let eeprom = u32::from(chip.eeprom_size());
        // Compiled code packs to two thirds, and a frame carries seven bytes.
        let transfer =
            link.allowed_frames(size * 2 / 21).max(TIME_PER_PAGE * size / PAGE_SIZE as u32);
        let mut ours = FIXED_TIME + transfer + link.allowed_frames(FRAMES_PER_MODULE * modules);
        let mut fixed = FIXED_TIME;
        let (mut full, mut quick) = (foreign_requests(image), foreign_requests(image));
        if options.trial {
            // The old application runs for as long as the new one.
            let trials = TRIAL_TIME + options.soak * 2;
            ours += trials + link.allowed_frames((size + eeprom * modules) / 6);
            fixed += trials;
            full += backup_requests(chip, false);
            quick += backup_requests(chip, true);
        }
        let foreign_with = |others| {
            let mut each = vec![others; modules as usize];
            each[0] = full;
            fixed + foreign_time(link, USUAL_LATENESS, &each, options.parallel(), false)
        };
        let foreign = foreign_with(if options.quick_backup { quick } else { full });
        Ok(Self { ours, foreign, foreign_quick: foreign_with(quick) })
    }
}

/// Counts the requests of an update: one for each byte written, and one to read it back.
pub(super) fn foreign_requests(image: &SealedImage) -> u32 {
    (image.pages().count() * PAGE_SIZE + image.body().len()) as u32
}

/// Counts the requests that read the EEPROM, and all of the flash or a `quick` backup's samples.
pub(super) fn backup_requests(chip: Chip, quick: bool) -> u32 {
    let flash = chip.boot_start().0;
    let from_flash = if quick { flash / PAGE_SIZE as u32 * SAMPLES_PER_PAGE } else { flash };
    u32::from(chip.eeprom_size()) + from_flash
}

/// Returns the time for modules that each need so many `requests`. Until an update is `proved` to
/// work, the first module goes alone.
pub(super) fn foreign_time(
    link: &Link,
    lateness: Duration,
    requests: &[u32],
    parallel: usize,
    proved: bool,
) -> Duration {
    let (wire, round_trip) = (link.allowed_frames(2), link.frames(2) + lateness);
    let (alone, together) = requests.split_at(usize::from(!proved).min(requests.len()));
    let at_once = together.len().clamp(1, parallel) as u32;
    wire.max(round_trip) * alone.iter().sum()
        + wire.max(round_trip / at_once) * together.iter().sum()
}
