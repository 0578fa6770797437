//! Starts an image that has been written and verified, and deals with one that does not run.

use std::time::Duration;

use elmbflash_images::SealedImage;

use super::baseline::Before;
use super::compare::Comparison;
use super::go_back::go_back;
use super::retry::persevere;
use super::transfer::Transfer;
use super::trial;
use crate::handover::{Purpose, enter, has_gone_live, identify, start_and_watch};
use crate::memory::{self, Bootloader};
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Flaw, Stage, Started, StoredCrc, Warning};

/// A trial is made again after so many losses of power. More may be the application's doing.
const POWER_CUTS: u32 = 2;

/// What the application says of the image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Confirmation {
    Confirms,
    /// There is no CRC, or no time, to ask about.
    NotAsked,
    CannotTell,
    Silent,
}

pub(super) struct Launch<'a> {
    pub transfer: &'a Transfer<'a>,
    pub bootloader: &'a Bootloader<'a>,
    pub image: &'a SealedImage,
}

impl Launch<'_> {
    /// Gives the time of the application's start, and whether it vouches for the image.
    pub async fn at_once(&self) -> Result<(Duration, bool), Cause> {
        let peer = self.transfer.peer;
        let started = self.start().await;
        if let Err(Cause::KeepsResetting(_)) = started {
            // It is safer in its bootloader. The result tells of the resets, whatever comes of this.
            let _ = peer.uncancelled(catch(peer)).await;
        }
        started.map(|(at, confirmation)| (at, self.weigh(confirmation)))
    }

    /// As [`at_once`](Self::at_once), after a trial. One that fails goes back to how it was `before`.
    pub async fn on_trial(
        &self,
        before: &Before,
        serial: Option<u32>,
    ) -> Result<(Duration, bool), Cause> {
        let Transfer { run, peer, .. } = self.transfer;
        let comparison = Comparison { peer, before: &before.baseline, options: run.options };
        let mut power_cuts = 0;
        let flaw = loop {
            let began = peer.link.moment();
            let examined = self.examine(&comparison, serial).await;
            if let Err(Cause::Live(_) | Cause::StopRefused(_)) = examined {
                peer.warn(Warning::TrialUnfinished);
            }
            let flaw = match examined? {
                Ok(passed) => return Ok(passed),
                Err(flaw @ (Flaw::Renamed { .. } | Flaw::Faults(_) | Flaw::Eeprom(_))) => {
                    break flaw;
                }
                Err(flaw) => flaw,
            };
            if let Err(cause) = trial::await_bootloader(run, peer, self.bootloader).await {
                return Err(Cause::TrialFailed { flaw, obstacle: Some(cause.into()) });
            }
            // The power of a module that never spoke was probably cycled to rescue it.
            if flaw == Flaw::Silent || power_cuts == POWER_CUTS || !trial::lost_power(peer, began) {
                break flaw;
            }
            power_cuts += 1;
            peer.warn(Warning::PowerLost);
            catch(peer).await?;
        };
        let gone_back = go_back(self.transfer, &before.baseline, before.way_back.as_ref()).await;
        Err(Cause::TrialFailed { flaw, obstacle: gone_back.err().map(Box::new) })
    }

    /// Makes every check that the options ask for. An application that passes is left running.
    async fn examine(
        &self,
        comparison: &Comparison<'_>,
        serial: Option<u32>,
    ) -> Result<Result<(Duration, bool), Flaw>, Cause> {
        let Transfer { run, peer, .. } = self.transfer;
        let mut flaw = trial::try_out(run, peer, self.bootloader, serial).await?;
        let mut soaked = Ok(());
        if flaw.is_none() && !run.options.soak.is_zero() {
            flaw = comparison.soak(self.bootloader, serial).await?;
            soaked = peer.link.check_cancelled();
        }
        if flaw.is_none() && run.options.first && comparison.before.eeprom.is_some() {
            flaw = persevere(peer, async || comparison.eeprom(&catch(peer).await?).await).await?;
        }
        if let Some(flaw) = flaw {
            return Ok(Err(flaw));
        }
        let (at, confirmation) = match self.start().await {
            Err(Cause::KeepsResetting(cause)) => return Ok(Err(Flaw::Reset(cause))),
            Ok((_, Confirmation::Silent)) => return Ok(Err(Flaw::Silent)),
            started => started?,
        };
        if let Some(flaw) = comparison.application(at).await? {
            return Ok(Err(flaw));
        }
        comparison.version().await?;
        soaked.map(|()| Ok((at, self.weigh(confirmation))))
    }

    /// Starts an application that has run on this module before.
    pub async fn until_it_answers(&self) -> Result<(), Cause> {
        match self.start().await? {
            (_, Confirmation::Silent) => Err(Cause::NoAnswer),
            _ => Ok(()),
        }
    }

    async fn start(&self) -> Result<(Duration, Confirmation), Cause> {
        let peer = self.transfer.peer;
        start_and_watch(peer, self.bootloader.is_ours(), async |started| {
            let at = peer.link.now();
            match confirm(peer, self.image, started).await {
                Err(Cause::Cancelled) => Ok((at, Confirmation::NotAsked)),
                confirmation => Ok((at, confirmation?)),
            }
        })
        .await
    }

    /// An application that cannot vouch for the image is only a warning.
    fn weigh(&self, confirmation: Confirmation) -> bool {
        match confirmation {
            Confirmation::CannotTell => self.transfer.peer.warn(Warning::Unconfirmed),
            Confirmation::Silent => self.transfer.peer.warn(Warning::SilentApplication),
            Confirmation::Confirms | Confirmation::NotAsked => {}
        }
        confirmation == Confirmation::Confirms
    }
}

/// Holds the bootloader of a module whose new application has been tried.
pub(super) async fn catch<'a>(peer: &'a Peer<'a>) -> Result<Bootloader<'a>, Cause> {
    let found = identify(peer, Purpose::Control).await?.ok_or(Cause::OutOfReach)?;
    enter(peer, Some(&found)).await.map_err(|cause| match cause {
        Cause::NoAnswer | Cause::CannotEnter | Cause::NoBootloader => Cause::OutOfReach,
        Cause::FellSilent(_) if !peer.tracker.write_is_open() => Cause::OutOfReach,
        other => other,
    })
}

async fn confirm(
    peer: &Peer<'_>,
    image: &SealedImage,
    started: Started,
) -> Result<Confirmation, Cause> {
    peer.stage(Stage::Confirming);
    let stored = match started {
        Started::Silent => None,
        _ => memory::stored_crc(peer, Patience::Contact).await?,
    };
    Ok(match stored {
        None => Confirmation::Silent,
        Some(_) if !image.has_crc() => Confirmation::NotAsked,
        Some(StoredCrc::Value(stored)) if stored != image.crc() => {
            return Err(Cause::OtherImage { stored, image: image.crc() });
        }
        // The bootloader has verified the flash, so a supply that has gone live is not paused.
        Some(StoredCrc::Value(_)) if has_gone_live(peer).await? => Confirmation::Confirms,
        Some(StoredCrc::Value(_)) if memory::check_flash(peer, image).await? == Some(false) => {
            return Err(Cause::Mismatch(None));
        }
        Some(StoredCrc::Value(_)) => Confirmation::Confirms,
        Some(_) => Confirmation::CannotTell,
    })
}
