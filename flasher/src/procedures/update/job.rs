//! One module's update, from finding out what it is to hearing its new application.

use std::time::Duration;

use elmbflash_images::SealedImage;

use super::stream::{self, Broadcaster};
use super::{Action, Outcome, Protocol, Run, Update, block, checks, elmb};
use crate::handover::{self, Bootloader, Purpose};
use crate::memory;
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Control, Event, Module, ModuleState, Stage, Started, StoredCrc, Warning};

const ATTEMPTS: u32 = 6;

pub(super) struct Job<'a> {
    run: &'a Run<'a>,
    broadcaster: &'a Broadcaster<'a>,
    peer: &'a Peer<'a>,
    began: Duration,
    /// The module is the right device. A later attempt finds only its bootloader, which cannot say.
    is_admitted: bool,
    /// An attempt has changed the flash, so finding the image there is no "already held".
    has_written: bool,
}

impl<'a> Job<'a> {
    pub fn new(run: &'a Run<'a>, broadcaster: &'a Broadcaster<'a>, peer: &'a Peer<'a>) -> Self {
        let began = run.link.now();
        Self { run, broadcaster, peer, began, is_admitted: false, has_written: false }
    }

    pub async fn finish(mut self) -> Outcome {
        let (peer, node) = (self.peer, self.peer.node);
        let result = self.persevere().await;
        self.broadcaster.excuse(peer);
        if result.is_err() {
            handover::resume(peer).await;
        }
        peer.link.emit(Event::Finished { node, success: result.is_ok() });
        let result = result.map_err(|cause| cause.leaving(node, peer.state.get()));
        Outcome { node, result, warnings: peer.warnings() }
    }

    async fn persevere(&mut self) -> Result<Update, Cause> {
        let peer = self.peer;
        let mut earlier: Vec<Cause> = Vec::new();
        loop {
            let began = peer.link.now();
            let cause = match self.attempt().await {
                Ok(update) => return Ok(update),
                Err(cause) => cause,
            };
            if matches!(cause, Cause::NoAnswer | Cause::FellSilent(_))
                && !peer.has_answered_since(began)
            {
                // The module is gone, and the earlier attempt says when it went.
                return Err(earlier.pop().unwrap_or(cause));
            }
            if earlier.len() as u32 + 1 == ATTEMPTS || !may_pass(&cause, &earlier) {
                return Err(cause);
            }
            peer.link.emit(Event::Retrying(cause.clone().leaving(peer.node, peer.state.get())));
            earlier.push(cause);
            peer.expect_anything();
            peer.pause(peer.grace()).await?;
        }
    }

    async fn attempt(&mut self) -> Result<Update, Cause> {
        let (peer, Run { image, options, .. }) = (self.peer, self.run);
        self.broadcaster.expect(peer);
        peer.stage(Stage::Identifying);
        let found = handover::identify(peer, Purpose::Control).await?;
        let forecast = self.check_before_stopping(found.as_ref())?;
        if options.dry_run {
            return found.map(|_| forecast).ok_or(Cause::NoAnswer);
        }

        let bootloader = handover::enter(peer, found.as_ref()).await?;
        let image = checks::seal(image, bootloader.chip())?;
        checks::check_suits(&image, options.protocol)?;
        let ours = bootloader.capabilities();
        let protocol = checks::choose_protocol(peer, ours, &image, options)?;
        let stored = match found.map(|module| module.stored_crc) {
            Some(StoredCrc::Unknown) | None => memory::stored_crc(peer, Patience::Glance).await?,
            told => told,
        };

        let stored = stored.unwrap_or(StoredCrc::Unknown);
        // A slow twin may have answered only now.
        peer.check_unshared()?;
        let action = self.transfer(&bootloader, protocol, &image, stored).await;
        self.broadcaster.excuse(peer);
        self.has_written |= peer.state.get() == ModuleState::HalfWritten;
        let action =
            action.map(|action| if self.has_written { Action::Flashed } else { action })?;
        peer.state.set(ModuleState::Written);

        let started = handover::start(peer, ours.is_some()).await?;
        let duration = peer.link.now() - self.began;
        Ok(Update {
            action,
            chip: Some(image.chip()),
            protocol: Some(protocol),
            length: image.length().0,
            crc: image.crc(),
            confirmed: self.confirm(&image, started).await?,
            duration,
        })
    }

    /// Gives what a dry run reports.
    fn check_before_stopping(&mut self, found: Option<&Module>) -> Result<Update, Cause> {
        let (peer, Run { image, options, .. }) = (self.peer, self.run);
        peer.check_unshared()?;
        if !self.is_admitted {
            checks::check_device(peer, found, options.device, image)?;
            self.is_admitted = peer.has_answered();
            if let (Some(signed), Some(module)) = (image.signed(), found)
                && (module.control == Control::Bootloader || !peer.has_answered())
            {
                peer.warn(Warning::DeviceUnchecked(signed.device));
            }
        }
        let chip = found.and_then(|module| module.chip);
        let image = match chip {
            Some(chip) => checks::seal(image, chip)?,
            None => checks::seal_for_any(image)?,
        };
        checks::check_suits(&image, options.protocol)?;
        let protocol = match found.and_then(|module| module.capabilities) {
            None => options.protocol,
            ours => Some(checks::choose_protocol(peer, ours, &image, options)?),
        };
        Ok(Update {
            action: Action::DryRun,
            chip,
            protocol,
            length: image.length().0,
            crc: image.crc(),
            confirmed: false,
            duration: peer.link.now() - self.began,
        })
    }

    /// Succeeds only if the flash has been verified to hold `image`.
    async fn transfer(
        &self,
        bootloader: &Bootloader<'_>,
        protocol: Protocol,
        image: &SealedImage,
        stored: StoredCrc,
    ) -> Result<Action, Cause> {
        let peer = self.peer;
        if protocol == Protocol::Stream {
            let is_secure = bootloader.capabilities().is_some_and(|ours| ours.secure);
            return stream::update(self.broadcaster, peer, image, stored, is_secure).await;
        }
        self.broadcaster.excuse(peer);
        if stored == StoredCrc::Value(image.crc()) && elmb::holds(peer, bootloader, image).await? {
            return Ok(Action::AlreadyHeld);
        }
        match protocol {
            Protocol::Block => block::update(peer, image, &self.run.block_transfer_runs).await?,
            _ => elmb::update(peer, bootloader, image).await?,
        }
        Ok(Action::Flashed)
    }

    /// Whether the application vouches for the image too. One that cannot is only a warning.
    async fn confirm(&self, image: &SealedImage, started: Started) -> Result<bool, Cause> {
        let peer = self.peer;
        peer.stage(Stage::Confirming);
        let stored = match started {
            Started::Silent => None,
            _ => memory::stored_crc(peer, Patience::Contact).await?,
        };
        match stored {
            Some(StoredCrc::Value(stored)) if stored != image.crc() => {
                return Err(Cause::OtherImage { stored, image: image.crc() });
            }
            Some(StoredCrc::Value(_)) => {
                let is_bad = memory::check_flash(peer, image).await? == Some(false);
                return if is_bad { Err(Cause::Mismatch(None)) } else { Ok(true) };
            }
            Some(_) => peer.warn(Warning::Unconfirmed),
            None => peer.warn(Warning::SilentApplication),
        }
        Ok(false)
    }
}

/// Whether another attempt may get past `cause`, given why the `earlier` ones failed.
fn may_pass(cause: &Cause, earlier: &[Cause]) -> bool {
    match cause {
        Cause::Reset | Cause::FellSilent(_) | Cause::Stalled | Cause::BadReply(_) => true,
        // A reset that went unheard can look like any of these, but hardly twice.
        Cause::Refused { .. }
        | Cause::Mismatch(_)
        | Cause::ProbeFailed(_)
        | Cause::UnknownChip(_)
        | Cause::CannotEnter
        | Cause::CannotStart => !earlier.contains(cause),
        _ => false,
    }
}
