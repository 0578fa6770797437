//! Learns what a module is like before its update, so that the trial can compare.
//!
//! An application reports its start-up faults once, and counts its starts in the EEPROM. Neither
//! shows while it runs, so the old application is restarted and watched as a control:
//!
//! | Module | Control |
//! |---|---|
//! | The first to get the image | Runs for as long as the new one will, and its EEPROM is compared |
//! | Another, with a fault | Runs for a second |
//! | Another, without | None. See [`Before::excuses`] for a fault that it reports only at its start |
//! | One whose application was not running, or is not whole | None: it might never hand back |

use elmbflash_images::SealedImage;
use elmbflash_protocol::Chip;
use elmbflash_protocol::object::{self, Object};

use super::estimate::backup_requests;
use super::keep::Copies;
use super::trial::RUN_TIME;
use super::{Run, checks};
use crate::handover::{read_text, start};
use crate::memory::{Bootloader, Reader};
use crate::sdo_client::Peer;
use crate::{Baseline, Cause, Control, EepromChanges, Faults, Memory, Module, Stage};

const STATUS_REGISTER: Object = Object { index: 0x1002, sub: 0 };
const MINOR_VERSION: Object = Object { sub: 1, ..object::SOFTWARE_VERSION };

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Step {
    #[default]
    BackUp,
    /// The control has run, and the EEPROM must be read again.
    AfterControl,
    Done,
}

/// What an update keeps of a module from before the erase, through all its attempts.
#[derive(Default)]
pub(super) struct Before {
    step: Step,
    pub baseline: Baseline,
    /// The application that a failed trial goes back to.
    pub way_back: Option<SealedImage>,
    /// The running application has passed the checks for a quick backup.
    may_share: bool,
}

impl Before {
    /// Asks what was `found` about itself, just before it is stopped.
    pub async fn observe(
        &mut self,
        run: &Run<'_>,
        peer: &Peer<'_>,
        found: Option<&Module>,
    ) -> Result<(), Cause> {
        let runs = |module: &&Module| module.control == Control::Application && peer.has_answered();
        let Some(module) = found.filter(runs).filter(|_| self.step != Step::Done) else {
            return Ok(());
        };
        if self.step == Step::BackUp {
            self.may_share = run.may_share(peer, module).await?;
        }
        if run.options.trial {
            self.baseline.name = module.name.clone();
            self.baseline.faults.get_or_insert_default().merge(&read_faults(peer).await?);
            if run.options.first && self.step == Step::BackUp {
                self.baseline.version = read_version(peer).await?;
            }
        }
        Ok(())
    }

    /// About how many bytes [`prepare`](Self::prepare) has yet to read through a foreign bootloader.
    /// A module that `waits` for its turn will probably find a copy of the flash to share.
    pub fn reads_left(&self, run: &Run<'_>, chip: Chip, waits: bool) -> u32 {
        let is_quick = self.may_share || waits && run.options.quick_backup;
        let backs_up = self.step == Step::BackUp && (run.options.trial || run.keeper.is_some());
        if backs_up { backup_requests(chip, is_quick) } else { 0 }
    }

    /// Does all that must precede the erase. `false` means that the old application has been started
    /// as a control, and must be stopped again.
    pub async fn prepare(
        &mut self,
        run: &Run<'_>,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        image: &SealedImage,
    ) -> Result<bool, Cause> {
        match self.step {
            Step::Done => return Ok(true),
            Step::BackUp => {
                if self.back_up(run, peer, bootloader, image).await? {
                    self.step = Step::AfterControl;
                    return run_control(run, peer, bootloader).await.map(|()| false);
                }
            }
            Step::AfterControl if run.options.first => self.read_again(peer, bootloader).await?,
            Step::AfterControl => {}
        }
        if run.options.trial {
            run.ask_keeper(peer, |keeper| keeper.keep_baseline(peer.node, &self.baseline)).await?;
        }
        self.step = Step::Done;
        Ok(true)
    }

    /// Tells whether the old application is to run as a control.
    async fn back_up(
        &mut self,
        run: &Run<'_>,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        image: &SealedImage,
    ) -> Result<bool, Cause> {
        let Copies { application, eeprom } = run.keep(peer, bootloader, self.may_share).await?;
        if !run.options.trial {
            return Ok(false);
        }
        let holds_image = application.as_ref() == Some(image);
        let stored = run.keeper.and_then(|keeper| keeper.baseline(peer.node));
        let can_start = application.is_some()
            && !holds_image
            && self.baseline.faults.is_some()
            && stored.is_none();
        match stored {
            Some(stored) => self.baseline = stored,
            // The image would be compared with itself, and without a control.
            None if holds_image => self.baseline.faults = None,
            None => {}
        }
        if application.as_ref().is_some_and(|old| old.code() == image.code()) {
            self.baseline.version = None;
        }
        self.baseline.eeprom = self.baseline.eeprom.take().or(eeprom);
        self.way_back = checks::way_back(peer, run, bootloader, image, application);
        let (node, chip) = (peer.node, bootloader.chip);
        run.ask_keeper(peer, |keeper| keeper.permit_erase(node, chip, &mut self.baseline)).await?;
        let has_faults = self.baseline.faults.as_ref().is_some_and(|faults| !faults.is_empty());
        Ok(can_start && (run.options.first || has_faults))
    }

    async fn read_again(
        &mut self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
    ) -> Result<(), Cause> {
        let Some(before) = &mut self.baseline.eeprom else { return Ok(()) };
        let now = Reader::new(peer, bootloader).await?.read(Memory::Eeprom).await?.bytes;
        let changes = EepromChanges::between(before, &now);
        self.baseline.rewritten.get_or_insert_default().extend(changes.addresses());
        *before = now;
        Ok(())
    }

    /// Whether the old application, which has just been put back and started, reports all the `new`
    /// faults too. They are then the module's, and join the baseline.
    pub async fn excuses(&mut self, peer: &Peer<'_>, new: &Faults) -> Result<bool, Cause> {
        let old = read_faults(peer).await?;
        let is_excused = new.beyond(&old).is_empty();
        if is_excused {
            self.baseline.faults.get_or_insert_default().merge(&old);
        }
        Ok(is_excused)
    }
}

async fn run_control(
    run: &Run<'_>,
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
) -> Result<(), Cause> {
    match peer.uncancelled(start(peer, bootloader.is_ours())).await {
        // An old application that fails is a reason for the update, not against it.
        Err(Cause::CannotStart | Cause::KeepsResetting(_)) => return Ok(()),
        started => started?,
    };
    peer.stage(Stage::WatchingOld);
    let started = peer.link.moment();
    let end = started.time + RUN_TIME + run.options.soak;
    peer.until(end, || peer.announced_since(started).then_some(())).await.map(drop)
}

/// The running application's error bits, and the emergencies that have been heard from the module.
pub(super) async fn read_faults(peer: &Peer<'_>) -> Result<Faults, Cause> {
    let mut faults = Faults {
        error_register: peer.read_optional(object::ERROR_REGISTER).await?.unwrap_or(0) as u8,
        status_register: peer.read_optional(STATUS_REGISTER).await?.unwrap_or(0),
        ..Faults::default()
    };
    peer.heard().emergencies.iter().for_each(|&emergency| faults.add(emergency));
    Ok(faults)
}

/// NIKHEF's applications may change the minor version alone.
pub(super) async fn read_version(peer: &Peer<'_>) -> Result<Option<String>, Cause> {
    let Some(major) = read_text(peer, object::SOFTWARE_VERSION).await? else { return Ok(None) };
    Ok(Some(match read_text(peer, MINOR_VERSION).await? {
        Some(minor) if minor != major => format!("{major} {minor}"),
        _ => major,
    }))
}
