//! Catches a bootloader at power-up, before it starts an application that would not let it back in.

use std::slice;
use std::time::Duration;

use elmbflash_protocol::NodeId;

use super::scan;
use super::update::Run;
use crate::handover::{Purpose, conclude, seize};
use crate::link::{Intent, Link, Moment};
use crate::sdo_client::Peer;
use crate::{Blame, Cause, Control, Error, Event, Outcome};

/// How long after the first module another may appear, when a whole crate is switched on.
pub(super) const POWER_UP_SPREAD: Duration = Duration::from_secs(10);

/// The first module can be left alone for this long before its window must be held.
const BEFORE_HOLDING: Duration = Duration::from_millis(1300);

pub(super) const TICK: Duration = Duration::from_secs(1);

/// Those of `nodes` whose bootloaders are in control. If a module that hangs is alone on the bus,
/// nobody acknowledges these requests, so their failure means nothing.
pub(crate) async fn waiting_bootloaders(
    link: &Link,
    nodes: impl Iterator<Item = NodeId>,
) -> Vec<NodeId> {
    let _ = link.listen_first(Intent::Read).await;
    let nodes: Vec<_> = nodes.filter(|&node| link.check_node(node, Intent::Read).is_ok()).collect();
    let modules = scan::scan(link, &nodes).await.unwrap_or_default().modules;
    modules.iter().filter(|it| it.control == Control::Bootloader).map(|it| it.node).collect()
}

pub(crate) struct Recovery<'a> {
    link: &'a Link,
    wanted: Option<NodeId>,
    since: Moment,
    deadline: Duration,
    /// The bootloaders that were in control before we listened.
    waiting: Vec<NodeId>,
}

impl<'a> Recovery<'a> {
    pub fn new(link: &'a Link, wanted: Option<NodeId>, wait: Duration) -> Self {
        let deadline = link.now().saturating_add(wait);
        Self { link, wanted, since: link.moment(), deadline, waiting: Vec::new() }
    }

    pub async fn look_for_waiting(&mut self) {
        if self.link.listen_first(Intent::Read).await.is_ok() && self.appeared().is_empty() {
            self.waiting = waiting_bootloaders(self.link, self.candidates()).await;
        }
    }

    pub async fn run(&mut self, run: &Run<'_>) -> Result<Outcome, Error> {
        let link = self.link;
        loop {
            if self.appeared().is_empty() {
                link.emit(Event::AwaitingPowerCycle);
            }
            let first = self.count_down(self.deadline, || self.appeared().first().copied());
            let peer = Peer::new(link, first.await?.ok_or(Cause::NoneAppeared)?);
            link.claims.begin_command(&[peer.node]);
            let is_alone =
                if self.wanted.is_none() { self.await_others(&peer).await } else { Ok(()) };
            (self.since, self.waiting) = (link.moment(), Vec::new());
            let outcome = match is_alone {
                Ok(()) => run.update(slice::from_ref(&peer)).await?.remove(0),
                Err(cause @ Cause::SeveralAppeared(_)) => {
                    let concluded = conclude(&peer, Err::<Outcome, _>(cause)).await;
                    return concluded.map_err(|error| Error { node: None, ..error });
                }
                Err(cause) => {
                    let result = conclude(&peer, Err(cause)).await;
                    Outcome { node: peer.node, result, warnings: peer.warnings() }
                }
            };
            // The announcement may have been an old one, from the adapter's buffer.
            let was_missed = !peer.has_answered()
                && outcome.result.as_ref().is_err_and(|error| error.blame() == Blame::Module);
            if !was_missed || link.now() >= self.deadline {
                return Ok(outcome);
            }
        }
    }

    /// The first module to appear may be a healthy neighbour of the one meant. Its window is shorter
    /// than a crate takes to come up, so it is held meanwhile.
    async fn await_others(&self, peer: &Peer<'_>) -> Result<(), Cause> {
        let link = self.link;
        let first_seen = peer.heard().reset.map_or(link.now(), |reset| reset.time);
        let several = || Some(self.appeared()).filter(|all| all.len() > 1);
        let fail_if =
            |all: Option<Vec<NodeId>>| all.map_or(Ok(()), |all| Err(Cause::SeveralAppeared(all)));
        link.emit(Event::Appeared(peer.node));
        if peer.heard().reset.is_some() {
            fail_if(self.wait_for(first_seen + BEFORE_HOLDING, several).await?)?;
        }
        fail_if(several())?;
        link.listen_first(Intent::Control).await?;
        link.check_node(peer.node, Intent::Control)?;
        seize(peer, Purpose::Control, |_| Ok(())).await?;
        peer.expect_anything();
        fail_if(self.count_down(first_seen + POWER_UP_SPREAD, several).await?)
    }

    fn candidates(&self) -> impl Iterator<Item = NodeId> {
        NodeId::all().filter(|&node| self.wanted.is_none_or(|only| only == node))
    }

    fn appeared(&self) -> Vec<NodeId> {
        let has_appeared = |node: &NodeId| {
            self.waiting.contains(node) || self.link.heard(*node).bootloader() > Some(self.since)
        };
        self.candidates().filter(has_appeared).collect()
    }

    async fn count_down<T>(
        &self,
        end: Duration,
        look: impl Fn() -> Option<T>,
    ) -> Result<Option<T>, Cause> {
        let link = self.link;
        while look().is_none() && link.now() < end {
            link.emit(Event::TimeLeft(end - link.now()));
            self.wait_for(end.min(link.now() + TICK), &look).await?;
        }
        link.emit(Event::TimeLeft(Duration::ZERO));
        Ok(look())
    }

    async fn wait_for<T>(
        &self,
        end: Duration,
        look: impl Fn() -> Option<T>,
    ) -> Result<Option<T>, Cause> {
        self.link.until(end, || self.link.check_cancelled().map(|()| look())).await
    }
}
