//! Catches a bootloader at power-up, before it starts an application that would not let it back in.

use std::slice;
use std::time::Duration;

use elmbflash_protocol::NodeId;

use super::{Outcome, Run};
use crate::link::Moment;
use crate::sdo_client::Peer;
use crate::{Blame, Cause, Event};

/// Modules on one supply announce themselves within this time of each other. It leaves most of the
/// first one's window.
const POWER_UP_SPREAD: Duration = Duration::from_secs(1);

impl Run<'_> {
    pub async fn recover(&self, node: Option<NodeId>, wait: Duration) -> Result<Outcome, Cause> {
        let deadline = self.link.now().saturating_add(wait);
        let mut since = self.link.moment();
        self.link.emit(Event::AwaitingPowerCycle);
        loop {
            let peer = Peer::new(self.link, self.await_bootloader(node, since, deadline).await?);
            since = self.link.moment();
            let outcome = self.update(slice::from_ref(&peer)).await?.remove(0);
            // The announcement may have been an old one, from the adapter's buffer.
            let was_missed = !peer.has_answered()
                && outcome.result.as_ref().is_err_and(|error| error.blame() == Blame::Module);
            if !was_missed || self.link.now() >= deadline {
                return Ok(outcome);
            }
            self.link.emit(Event::AwaitingPowerCycle);
        }
    }

    async fn await_bootloader(
        &self,
        wanted: Option<NodeId>,
        since: Moment,
        deadline: Duration,
    ) -> Result<NodeId, Cause> {
        let link = self.link;
        let appeared = || {
            let candidates = NodeId::all().filter(|&node| wanted.is_none_or(|only| only == node));
            candidates.filter(|&node| link.heard(node).bootloader() > Some(since))
        };
        let first = link.until(deadline, || link.check_cancelled().map(|()| appeared().next()));
        let first = first.await?.ok_or(Cause::NoneAppeared)?;
        if wanted.is_none() {
            link.sleep_until(link.now() + POWER_UP_SPREAD).await?;
        }
        match appeared().collect::<Vec<_>>() {
            all if all.len() > 1 => Err(Cause::SeveralAppeared(all)),
            _ => Ok(first),
        }
    }
}
