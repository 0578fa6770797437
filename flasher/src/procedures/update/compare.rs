//! Compares a new application, while it runs, with what its module was like before.

use std::time::Duration;

use super::Options;
use super::baseline::{read_faults, read_version};
use super::trial::{self, fall};
use crate::handover::{Purpose, Sighting, approach, look, name};
use crate::memory::{Bootloader, Reader};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::{Baseline, Cause, Flaw, Memory, Stage, Warning};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Comparison<'a> {
    pub peer: &'a Peer<'a>,
    pub before: &'a Baseline,
    pub options: &'a Options<'a>,
}

impl Comparison<'_> {
    /// Asks the application that has run since `started` for its name and its faults.
    pub async fn application(&self, started: Duration) -> Result<Option<Flaw>, Cause> {
        let (peer, asked) = (self.peer, self.peer.link.moment());
        let name = match name(peer, Patience::Contact).await? {
            _ if peer.announced_since(asked) => return Ok(Some(trial::reset(peer))),
            // Its control system has stopped it, and it has said so.
            Answer::Silence if peer.heard().is_nmt_stopped() => return Ok(None),
            Answer::Silence => {
                return Ok(Some(Flaw::FellSilent(asked.time.saturating_sub(started))));
            }
            name => name.value(),
        };
        let faults = read_faults(peer).await?;
        let flaw = self.before.judge_application(name.as_deref(), &faults, self.options.accept);
        if matches!(flaw, Some(Flaw::Renamed { .. }))
            && !matches!(look(peer).await?, Sighting::Application)
        {
            // The name was the bootloader's, whose announcement was lost.
            return Ok(Some(Flaw::Reset(Some("not heard".into()))));
        }
        let new = faults.beyond(self.before.faults.as_ref().unwrap_or(&Default::default()));
        if flaw.is_none() && !new.is_empty() {
            peer.warn(Warning::Faults(new));
        }
        Ok(flaw)
    }

    /// Runs the application as it will run in service, without the trial's watchdog. If it passes,
    /// it has handed control back. A cancelled command cuts the time short.
    pub async fn soak(
        &self,
        bootloader: &Bootloader<'_>,
        serial: Option<u32>,
    ) -> Result<Option<Flaw>, Cause> {
        let (peer, time) = (self.peer, self.options.soak);
        let started = match trial::start_plainly(peer, bootloader).await? {
            Ok(started) => started,
            Err(flaw) => return Ok(Some(flaw)),
        };
        let end = started.time + time;
        while peer.link.now() < end && peer.link.check_cancelled().is_ok() {
            let done = (peer.link.now() - started.time).as_secs();
            peer.progress(Stage::Soaking, done as usize, time.as_secs() as usize);
            let next = end.min(peer.link.now() + POLL_INTERVAL);
            let flaw = match peer.until(next, || fall(peer, started, started)).await? {
                None => self.application(started.time).await?,
                flaw => flaw,
            };
            if let Some(flaw) = fall(peer, started, started).or(flaw) {
                return Ok(Some(flaw));
            }
        }
        if peer.heard().is_nmt_stopped() {
            approach(peer, Purpose::Control).await?;
        }
        trial::hand_back(peer, serial).await
    }

    pub async fn eeprom(&self, bootloader: &Bootloader<'_>) -> Result<Option<Flaw>, Cause> {
        let now = Reader::new(self.peer, bootloader).await?.read(Memory::Eeprom).await?.bytes;
        let flaw = self.before.judge_eeprom(&now, self.options.accept);
        let changes = self.before.own_changes(&now);
        if flaw.is_none() && !changes.is_empty() {
            self.peer.warn(Warning::EepromChanged(changes));
        }
        Ok(flaw)
    }

    pub async fn version(&self) -> Result<(), Cause> {
        if let Some(before) = &self.before.version
            && read_version(self.peer).await?.as_ref() == Some(before)
        {
            self.peer.warn(Warning::SameVersion(before.clone()));
        }
        Ok(())
    }
}
