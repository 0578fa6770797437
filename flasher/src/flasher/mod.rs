//! The [`Flasher`], its settings, and how it runs a command. The commands are in the other files.

mod inspect;
mod maintain;
mod update;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU8;
use std::sync::atomic::AtomicBool;

use elmbflash_protocol::NodeId;

use crate::bus::Bus;
use crate::handover::conclude;
use crate::link::{Executor, Intent, Link, join_all};
use crate::procedures::update::Sessions;
use crate::sdo_client::Peer;
use crate::{Cause, Error, Event, ModuleState};

/// The results of a command that works on many modules at once, one for each node that it was given.
pub type ByNode<T> = BTreeMap<NodeId, Result<T, Error>>;

/// Runs commands on one bus.
///
/// It listens before its first frame, and from then on sends nothing that a
/// [`Neighbour`](crate::Neighbour) it has heard would take as a command.
pub struct Flasher<'a> {
    executor: Executor<'a>,
    link: Link,
    sessions: Sessions,
}

impl<'a> Flasher<'a> {
    /// Starts listening to `bus`.
    pub fn new(bus: &'a mut dyn Bus) -> Self {
        Self {
            link: Link::new(bus.now(), bus.bitrate()),
            executor: Executor { bus, observer: Box::new(|_| {}), cancel: None },
            sessions: Sessions::new(RandomState::new().hash_one(())),
        }
    }

    /// Has every [`Event`] reported to `observer`.
    #[must_use]
    pub fn on_event(mut self, observer: impl FnMut(&Event) + 'a) -> Self {
        self.executor.observer = Box::new(observer);
        self
    }

    /// Cancels the running command once `flag` is set.
    #[must_use]
    pub fn cancel_on(mut self, flag: &'a AtomicBool) -> Self {
        self.executor.cancel = Some(flag);
        self
    }

    /// Keeps our frames and the replies to them within `percent` of the bus's time.
    #[must_use]
    pub fn max_load(self, percent: NonZeroU8) -> Self {
        self.link.limit_load(percent);
        self
    }

    /// Makes the stream's session values repeatable, for simulations.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { sessions: Sessions::new(seed), ..self }
    }

    /// From now on, refuses to stop a miniHV that has a voltage on or does not tell, instead of
    /// warning. Such a supply is not asked to check its flash either, since that pauses it.
    pub fn require_idle(&mut self, required: bool) {
        self.link.requires_idle.set(required);
    }

    /// The bus's bit rate, in bit/s.
    pub fn bitrate(&self) -> u32 {
        self.executor.bus.bitrate()
    }

    /// Treats `node` as a miniHV from now on, whatever its application calls itself. A node that
    /// this flasher has seen under that name is remembered without being told.
    pub fn remember_supply(&mut self, node: NodeId) {
        self.link.supplies.borrow_mut().insert(node);
    }

    /// From now on, skips the flash check before a stop that is to end with the old application's
    /// restart. Otherwise a module that fails it is refused with [`Cause::Corrupt`].
    pub fn allow_corrupt(&mut self, allowed: bool) {
        self.link.allows_corrupt.set(allowed);
    }

    /// `Some` if the last command on a single node did its work, but the application that it
    /// stopped for that does not run again.
    pub fn left_stopped(&self) -> Option<Error> {
        self.link.left_stopped.borrow().last().cloned()
    }

    fn on_node<T>(
        &mut self,
        node: NodeId,
        intent: Intent,
        command: impl AsyncFnOnce(&Peer<'_>) -> Result<T, Cause>,
    ) -> Result<T, Error> {
        let peer = Peer::new(&self.link, node);
        self.begin_command(&[node]);
        self.executor.run(&self.link, perform(&peer, intent, command))
    }

    fn read_nodes<T>(
        &mut self,
        nodes: &[NodeId],
        command: impl AsyncFn(&Peer<'_>) -> Result<T, Cause>,
    ) -> ByNode<T> {
        self.on_nodes(nodes, async |peer| perform(peer, Intent::Read, &command).await)
    }

    fn on_nodes<T>(
        &mut self,
        nodes: &[NodeId],
        command: impl AsyncFn(&Peer<'_>) -> Result<T, Error>,
    ) -> ByNode<T> {
        let nodes = distinct(nodes);
        self.begin_command(&nodes);
        let each =
            nodes.iter().map(async |&node| (node, command(&Peer::new(&self.link, node)).await));
        self.executor.run(&self.link, join_all(each)).into_iter().collect()
    }

    fn begin_command(&self, nodes: &[NodeId]) {
        self.link.claims.begin_command(nodes);
        self.link.left_stopped.take();
    }
}

/// Runs `command` on one module, from hearing the bus to putting the module back.
async fn perform<T>(
    peer: &Peer<'_>,
    intent: Intent,
    command: impl AsyncFnOnce(&Peer<'_>) -> Result<T, Cause>,
) -> Result<T, Error> {
    let work = async {
        peer.link.listen_first(intent).await?;
        peer.link.check_node(peer.node, intent)?;
        command(peer).await
    };
    conclude(peer, work.await).await.map_err(|error| match (intent, error.state) {
        (Intent::Read, Some(ModuleState::Untouched)) => Error { state: None, ..error },
        _ => error,
    })
}

fn distinct(nodes: &[NodeId]) -> Vec<NodeId> {
    NodeId::all().filter(|node| nodes.contains(node)).collect()
}
