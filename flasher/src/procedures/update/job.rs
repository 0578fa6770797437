//! One module's update, from finding out what it is to hearing its new application.

use std::time::Duration;

use elmbflash_images::SealedImage;

use super::baseline::Before;
use super::estimate::foreign_requests;
use super::launch::Launch;
use super::retry::persevere;
use super::stream::Broadcaster;
use super::transfer::{Prior, Transfer};
use super::{Action, Outcome, Protocol, Run, Update, checks};
use crate::handover::{self, Purpose, approach, enter, identify};
use crate::link::{Turn, beside};
use crate::memory::{self, Bootloader};
use crate::sdo_client::{Patience, Peer};
use crate::state::Step;
use crate::{Cause, Control, Event, Flaw, Module, Stage, StoredCrc};

pub(super) struct Job<'a> {
    run: &'a Run<'a>,
    broadcaster: &'a Broadcaster<'a>,
    peer: &'a Peer<'a>,
    began: Duration,
    /// The module has been found to be the right device. A later attempt cannot check that again,
    /// since it finds only the bootloader.
    is_admitted: bool,
    /// What its application gave as the serial number.
    serial: Option<u32>,
    turn: Option<Turn<'a>>,
    before: Before,
}

/// A module whose bootloader is in control, and how the image is to get there.
struct Stopped<'a> {
    bootloader: Bootloader<'a>,
    image: SealedImage,
    protocol: Protocol,
    /// What the module said of its CRC before the stop.
    told: Option<StoredCrc>,
}

impl<'a> Job<'a> {
    pub fn new(run: &'a Run<'a>, broadcaster: &'a Broadcaster<'a>, peer: &'a Peer<'a>) -> Self {
        let began = run.link.now();
        Self {
            run,
            broadcaster,
            peer,
            began,
            is_admitted: false,
            serial: None,
            turn: None,
            before: Before::default(),
        }
    }

    pub async fn finish(mut self) -> Outcome {
        let (run, peer, node) = (self.run, self.peer, self.peer.node);
        let result = match run.options.dry_run {
            true => self.dry_run().await,
            false => self.update().await,
        };
        self.broadcaster.stop_expecting(peer);
        let result = handover::conclude(peer, result).await;
        run.foreign.leave(peer, result.is_ok());
        peer.link.emit(Event::Finished { node, success: result.is_ok() });
        let outcome = Outcome { node, result, warnings: peer.warnings() };
        run.keeper.inspect(|keeper| keeper.finished(&outcome));
        outcome
    }

    async fn dry_run(&mut self) -> Result<Update, Cause> {
        let peer = self.peer;
        peer.stage(Stage::Identifying);
        let module = identify(peer, Purpose::Control).await?.ok_or(Cause::NoAnswer)?;
        let forecast = match module.nmt_stopped {
            true => checks::forecast(peer, self.run, Some(&module))?,
            false if !peer.has_answered() && module.control == Control::Application => {
                return Err(Cause::NoAnswer);
            }
            false => self.admit(Some(&module))?,
        };
        handover::check_before_stopping(peer, &module).await?;
        Ok(Update { duration: peer.link.now() - self.began, ..forecast })
    }

    /// Makes every check of the image against this module that needs no stop.
    fn admit(&mut self, found: Option<&Module>) -> Result<Update, Cause> {
        let (peer, run) = (self.peer, self.run);
        peer.check_unshared()?;
        if !self.is_admitted {
            checks::check_device(peer, found, run.options.device, run.image)?;
            if let (Some(keeper), Some(module)) = (run.keeper, found) {
                keeper.admit(module)?;
            }
            self.is_admitted = peer.has_answered();
            self.serial = found.and_then(|module| module.serial);
        }
        checks::forecast(peer, run, found)
    }

    async fn update(&mut self) -> Result<Update, Cause> {
        let peer = self.peer;
        let result = persevere(peer, async || self.attempt().await).await;
        if let Err(Cause::TrialFailed { flaw: Flaw::Faults(new), obstacle: None }) = &result
            && self.before.excuses(peer, new).await == Ok(true)
        {
            peer.tracker.before(Step::GoForward);
            return persevere(peer, async || self.attempt().await).await;
        }
        result
    }

    /// Takes the module into its bootloader, and stores its backups.
    async fn stop(&mut self) -> Result<Stopped<'a>, Cause> {
        let (peer, run) = (self.peer, self.run);
        loop {
            self.broadcaster.expect(peer);
            let found = approach(peer, Purpose::Control).await?;
            self.admit(found.as_ref())?;
            self.before.observe(run, peer, found.as_ref()).await?;
            let bootloader = enter(peer, found.as_ref()).await?;
            let (image, protocol) = checks::fit(peer, run, &bootloader).await?;
            if bootloader.is_ours() {
                self.broadcaster.await_backup(peer);
            } else if !self.has_turn(&image)? {
                // The module runs on while it waits, since its turn may be an hour away.
                handover::put_back(peer).await;
                peer.end_visit();
                self.turn = Some(run.foreign.await_turn(peer).await?);
                self.began = peer.link.now();
                continue;
            }
            let reads = self.before.reads_left(run, bootloader.chip, false);
            let prepare = self.before.prepare(run, peer, &bootloader, &image);
            let is_ready = if bootloader.is_ours() {
                let is_ready = prepare.await;
                self.broadcaster.expect(peer);
                is_ready
            } else {
                beside(prepare, run.foreign.count_down(peer, reads, foreign_requests(&image))).await
            };
            if is_ready? {
                let told = found.map(|module| module.stored_crc);
                return Ok(Stopped { bootloader, image, protocol, told });
            }
        }
    }

    async fn attempt(&mut self) -> Result<Update, Cause> {
        let (peer, run) = (self.peer, self.run);
        let Stopped { bootloader, image, protocol, told } = self.stop().await?;
        let stored = match told {
            Some(StoredCrc::Unknown) | None => memory::stored_crc(peer, Patience::Glance).await?,
            told => told,
        };
        let stored = stored.unwrap_or(StoredCrc::Unknown);
        let prior = match Prior::find(peer, &bootloader, &image, stored).await? {
            Prior::Same if run.options.reflash => Prior::Other(stored),
            prior => prior,
        };
        // A second module at this node-ID may have answered only now.
        peer.check_unshared()?;
        let transfer = Transfer { run, broadcaster: self.broadcaster, peer };
        transfer.send(&bootloader, protocol, &image, prior).await?;

        let launch = Launch { transfer: &transfer, bootloader: &bootloader, image: &image };
        let (started_at, confirmed) = if run.options.trial {
            let serial = self.serial.or(bootloader.serial);
            peer.uncancelled(launch.on_trial(&self.before, serial)).await?
        } else {
            launch.at_once().await?
        };
        let has_written = peer.tracker.target().is_some();
        Ok(Update {
            action: if has_written { Action::Flashed } else { Action::AlreadyHeld },
            chip: Some(image.chip()),
            protocol: Some(protocol),
            length: image.length().0,
            crc: image.crc(),
            sealed: image.has_crc(),
            confirmed,
            duration: started_at - self.began,
            tried: run.options.trial,
            new_node: Some(peer.address()).filter(|&now| now != peer.node),
            unchecked: Vec::new(),
        })
    }

    fn has_turn(&mut self, image: &SealedImage) -> Result<bool, Cause> {
        self.broadcaster.stop_expecting(self.peer);
        if self.turn.is_none() {
            self.turn = self.run.foreign.try_turn()?;
        }
        let reads = self.before.reads_left(self.run, image.chip(), self.turn.is_none());
        self.run.foreign.advance(self.peer, reads + foreign_requests(image));
        Ok(self.turn.is_some())
    }
}
