//! Holds the bootloaders of several named modules through one power cycle.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use elmbflash_protocol::NodeId;

use super::recover::{POWER_UP_SPREAD, TICK};
use crate::handover::{Purpose, conclude, seize};
use crate::link::{Intent, Link, Moment, NO_DEADLINE, beside, join_all};
use crate::sdo_client::Peer;
use crate::{Blame, ByNode, Cause, Control, Error, Event, Module};

const POWER_ON_FLAG: u8 = 0x01;

pub(crate) struct Catch<'a> {
    link: &'a Link,
    nodes: &'a [NodeId],
    since: Moment,
    /// When the modules that have not appeared are given up.
    end: Cell<Duration>,
    /// The modules that are neither held nor given up.
    missing: RefCell<BTreeSet<NodeId>>,
}

impl<'a> Catch<'a> {
    pub fn new(link: &'a Link, nodes: &'a [NodeId], wait: Duration) -> Self {
        let end = link.now().saturating_add(wait).into();
        let missing = RefCell::new(nodes.iter().copied().collect());
        Self { link, nodes, since: link.moment(), end, missing }
    }

    /// `waiting` are the modules whose bootloaders are in control already.
    pub async fn run(&self, waiting: &[NodeId]) -> ByNode<Module> {
        self.link.claims.begin_command(self.nodes);
        let has_appeared = |node: &NodeId| {
            waiting.contains(node) || self.link.heard(*node).bootloader() > Some(self.since)
        };
        if !self.nodes.iter().all(has_appeared) {
            self.link.emit(Event::AwaitingPowerCycle);
        }
        let each = self.nodes.iter().map(async |&node| {
            let peer = Peer::new(self.link, node);
            let held = self.hold(&peer, waiting.contains(&node)).await;
            self.missing.borrow_mut().remove(&node);
            (
                node,
                if held.is_ok() { held.map_err(Error::from) } else { conclude(&peer, held).await },
            )
        });
        let caught = beside(join_all(each), self.count_down()).await;
        self.link.emit(Event::TimeLeft(Duration::ZERO));
        caught.into_iter().collect()
    }

    /// A module that is held shares its supply with those that are still missing, so it is held
    /// again each time that it is reset.
    async fn hold(&self, peer: &Peer<'_>, is_waiting: bool) -> Result<Module, Cause> {
        let link = self.link;
        link.listen_first(Intent::Control).await?;
        link.check_node(peer.node, Intent::Control)?;
        let (mut since, mut is_there) = (self.since, is_waiting);
        let mut held = Err(Cause::NoneAppeared);
        loop {
            let next = || match is_there || peer.heard().bootloader() > Some(since) {
                true => Some(true),
                false => self.is_over().then_some(false),
            };
            if peer.until(NO_DEADLINE, next).await? != Some(true) {
                return held;
            }
            let is_late = link.now() >= self.end.get();
            self.missing.borrow_mut().insert(peer.node);
            self.note_power_on(peer);
            (since, is_there) = (link.moment(), false);
            held = seize_bootloader(peer).await;
            peer.expect_anything();
            match &held {
                Ok(_) => {
                    let mut heard = link.heard_mut(peer.address());
                    heard.held = Some(link.moment());
                    heard.held_back_start = peer.tracker.owes_start();
                    self.missing.borrow_mut().remove(&peer.node);
                    since = link.moment();
                }
                // The announcement may have been an old one, or the power may have bounced.
                Err(cause) if Error::from(cause.clone()).blame() == Blame::Module && !is_late => {}
                Err(_) => return held,
            }
        }
    }

    /// Once the power has come on, the other modules of the crate appear soon or not at all.
    fn note_power_on(&self, peer: &Peer<'_>) {
        let heard = peer.heard();
        let was_powered = heard.announcement().is_some_and(|it| it.0[6] & POWER_ON_FLAG != 0);
        // An announcement from before the first listening may have lain in the adapter's buffer.
        let is_fresh = |at: &Moment| at.time > self.since.time + TICK;
        if let Some(at) =
            heard.reset.filter(|at| was_powered && is_fresh(at) && at.time < self.end.get())
        {
            self.end.set(at.time + POWER_UP_SPREAD);
        }
    }

    fn is_over(&self) -> bool {
        self.missing.borrow().is_empty() || self.link.now() >= self.end.get()
    }

    async fn count_down(&self) -> Result<(), Cause> {
        let link = self.link;
        while !self.is_over() {
            link.sleep_until(self.end.get().min(link.now() + TICK)).await?;
            link.emit(Event::TimeLeft(self.end.get().saturating_sub(link.now())));
        }
        Ok(())
    }
}

/// An application that has started already is left running, unless this command has started it.
async fn seize_bootloader(peer: &Peer<'_>) -> Result<Module, Cause> {
    let found = RefCell::new(None);
    let admit = |module: &Module| {
        found.replace(Some(module.clone()));
        let may_stop = module.control == Control::Bootloader || peer.tracker.was_stopped();
        if may_stop { Ok(()) } else { Err(Cause::NoneAppeared) }
    };
    let bootloader = seize(peer, Purpose::Control, admit).await?;
    let found = found.into_inner().filter(|it| it.control == Control::Bootloader);
    let module = found.unwrap_or(Module::new(peer.node, Control::Bootloader));
    Ok(Module { serial: bootloader.serial, chip: Some(bootloader.chip), ..module })
}
