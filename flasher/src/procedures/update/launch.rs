//! Starts an image that has been written and verified, and deals with one that does not run.

use std::time::Duration;

use elmbflash_images::SealedImage;

use super::retry::persevere;
use super::transfer::{Prior, Transfer};
use super::{checks, trial};
use crate::handover::{Purpose, enter, identify, start_and_watch};
use crate::memory::{self, Bootloader};
use crate::sdo_client::{Patience, Peer};
use crate::state::Step;
use crate::{Cause, Flaw, Module, Stage, Started, StoredCrc, Warning};

/// What the application says of the image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Testimony {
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
        started.map(|(at, testimony)| (at, self.weigh(testimony)))
    }

    /// As [`at_once`](Self::at_once), after a trial. One that fails goes back to `old`.
    pub async fn on_trial(
        &self,
        old: Option<&SealedImage>,
        serial: Option<u32>,
    ) -> Result<(Duration, bool), Cause> {
        let Transfer { run, peer, .. } = self.transfer;
        let flaw = match trial::try_out(run, peer, self.bootloader, serial).await? {
            Some(flaw) => flaw,
            None => match self.start().await {
                Err(Cause::KeepsResetting(cause)) => Flaw::Reset(cause),
                Ok((_, Testimony::Silent)) => Flaw::Silent,
                started => return started.map(|(at, testimony)| (at, self.weigh(testimony))),
            },
        };
        Err(Cause::TrialFailed { flaw, obstacle: self.go_back(old).await.err().map(Box::new) })
    }

    async fn start(&self) -> Result<(Duration, Testimony), Cause> {
        let peer = self.transfer.peer;
        start_and_watch(peer, self.bootloader.is_ours(), async |started| {
            let at = peer.link.now();
            match confirm(peer, self.image, started).await {
                Err(Cause::Cancelled) => Ok((at, Testimony::NotAsked)),
                testimony => Ok((at, testimony?)),
            }
        })
        .await
    }

    /// An application that cannot vouch for the image is only a warning.
    fn weigh(&self, testimony: Testimony) -> bool {
        match testimony {
            Testimony::CannotTell => self.transfer.peer.warn(Warning::Unconfirmed),
            Testimony::Silent => self.transfer.peer.warn(Warning::SilentApplication),
            Testimony::Confirms | Testimony::NotAsked => {}
        }
        testimony == Testimony::Confirms
    }

    async fn go_back(&self, old: Option<&SealedImage>) -> Result<(), Cause> {
        let transfer @ Transfer { run, peer, .. } = self.transfer;
        peer.stage(Stage::GoingBack);
        trial::await_bootloader(peer, self.bootloader.features().trial).await?;
        let Some(old) = old else { return catch(peer).await.and(Err(Cause::NoWayBack)) };
        peer.tracker.before(Step::GoBack);
        persevere(peer, async || {
            let bootloader = catch(peer).await?;
            let protocol = checks::protocol_for_going_back(peer, run, &bootloader, old)?;
            transfer.send(&bootloader, protocol, old, Prior::Partly).await?;
            match (Launch { transfer, bootloader: &bootloader, image: old }).start().await? {
                (_, Testimony::Silent) => Err(Cause::NoAnswer),
                _ => Ok(()),
            }
        })
        .await
    }
}

/// Holds the bootloader of a module whose new application has failed.
async fn catch<'a>(peer: &'a Peer<'a>) -> Result<Bootloader<'a>, Cause> {
    let found = identify(peer, Purpose::Control).await?.ok_or(Cause::OutOfReach)?;
    // Without its name, a voltage that the failed application shows cannot keep it in place.
    enter(peer, Some(&Module { name: None, ..found })).await.map_err(|cause| match cause {
        Cause::NoAnswer | Cause::CannotEnter | Cause::NoBootloader => Cause::OutOfReach,
        Cause::FellSilent(_) if !peer.tracker.write_is_open() => Cause::OutOfReach,
        other => other,
    })
}

async fn confirm(
    peer: &Peer<'_>,
    image: &SealedImage,
    started: Started,
) -> Result<Testimony, Cause> {
    peer.stage(Stage::Confirming);
    let stored = match started {
        Started::Silent => None,
        _ => memory::stored_crc(peer, Patience::Contact).await?,
    };
    Ok(match stored {
        None => Testimony::Silent,
        Some(_) if !image.has_crc() => Testimony::NotAsked,
        Some(StoredCrc::Value(stored)) if stored != image.crc() => {
            return Err(Cause::OtherImage { stored, image: image.crc() });
        }
        Some(StoredCrc::Value(_)) if memory::check_flash(peer, image).await? == Some(false) => {
            return Err(Cause::Mismatch(None));
        }
        Some(StoredCrc::Value(_)) => Testimony::Confirms,
        Some(_) => Testimony::CannotTell,
    })
}
