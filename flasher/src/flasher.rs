//! The commands.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU8;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use crate::bus::Bus;
use crate::handover::conclude;
use crate::link::{Executor, Intent, Link, join_all};
use crate::procedures::backup::Backups;
use crate::procedures::catch::Catch;
use crate::procedures::probe::Probe;
use crate::procedures::recover::{Recovery, waiting_bootloaders};
use crate::procedures::restore::{Restore, Scope};
use crate::procedures::update::{Run, Sessions};
use crate::procedures::{backup, node_id, scan, serial, start, verify};
use crate::sdo_client::Peer;
use crate::{
    Backup, Cause, Error, Estimate, Event, FlashCheck, Info, Keeper, Memory, Module, ModuleState,
    Observation, Options, Outcome, Restored, Started, Survey, Verified,
};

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

    /// Sends nothing, and tells who was heard.
    pub fn listen(&mut self, duration: Duration) -> Result<Survey, Error> {
        Ok(self.executor.run(&self.link, scan::listen(&self.link, duration))?)
    }

    /// Asks each of `nodes` what it is, and changes nothing.
    pub fn scan(&mut self, nodes: &[NodeId]) -> Result<Survey, Error> {
        Ok(self.executor.run(&self.link, scan::scan(&self.link, &distinct(nodes)))?)
    }

    /// One node in full.
    pub fn info(&mut self, node: NodeId) -> Result<Info, Error> {
        self.on_node(node, Intent::Read, scan::info)
    }

    /// Fails with [`Cause::OtherImage`], [`Cause::Mismatch`] or [`Cause::NoCrc`] unless the module
    /// holds `image`. Its application keeps running.
    pub fn verify(&mut self, node: NodeId, image: &Image) -> Result<Verified, Error> {
        image.check().map_err(Cause::from)?;
        self.on_node(node, Intent::Read, async |peer| verify::verify(peer, image).await)
    }

    /// As [`verify`](Self::verify), for all of `nodes` at once.
    pub fn verify_all(&mut self, nodes: &[NodeId], image: &Image) -> ByNode<Verified> {
        let checked = image.check().map_err(Cause::from);
        self.read_nodes(nodes, async |peer| {
            checked.clone()?;
            verify::verify(peer, image).await
        })
    }

    /// Has all of `nodes` check their flash against their own CRCs, at once. No application is
    /// stopped, but NIKHEF's do nothing else for some seconds: see [`require_idle`](Self::require_idle).
    pub fn check_flash(&mut self, nodes: &[NodeId]) -> ByNode<FlashCheck> {
        self.read_nodes(nodes, verify::check_own)
    }

    /// Copies the EEPROMs of `nodes`, and their flashes if `with_flash`, and hands each copy to
    /// `keep`. Only a few modules are stopped at a time. One whose application does not start again
    /// fails with [`Cause::LeftStopped`], after its copies have been handed over.
    pub fn back_up(
        &mut self,
        nodes: &[NodeId],
        with_flash: bool,
        keep: impl FnMut(NodeId, &Backup) -> Result<(), Cause>,
    ) -> ByNode<()> {
        let backups = Backups::new(with_flash, keep);
        self.on_nodes(nodes, async |peer| backups.run(peer).await)
    }

    /// Copies the application, which is stopped meanwhile.
    pub fn read_flash(&mut self, node: NodeId) -> Result<Backup, Error> {
        self.on_node(node, Intent::Control, async |peer| backup::read(peer, Memory::Flash).await)
    }

    /// Copies the EEPROM. The application is stopped meanwhile.
    pub fn read_eeprom(&mut self, node: NodeId) -> Result<Backup, Error> {
        self.on_node(node, Intent::Control, async |peer| backup::read(peer, Memory::Eeprom).await)
    }

    /// Starts the application, unless it runs.
    pub fn start(&mut self, node: NodeId) -> Result<Started, Error> {
        self.on_node(node, Intent::Control, start::start_if_stopped)
    }

    /// Gives a module the node-ID `new`, from its next reset.
    pub fn set_node_id(&mut self, node: NodeId, new: NodeId) -> Result<(), Error> {
        self.on_node(node, Intent::Read, async |peer| node_id::set(peer, new, false).await)
    }

    /// Gives a module the node-ID `new`, and restarts it so that this counts now.
    pub fn move_node(&mut self, node: NodeId, new: NodeId) -> Result<(), Error> {
        self.on_node(node, Intent::Control, async |peer| node_id::set(peer, new, true).await)
    }

    /// As [`move_node`](Self::move_node), for a module that fails that with
    /// [`Cause::NoNodeIdObject`]: its application is stopped, and our bootloader stores `new`.
    pub fn move_node_by_bootloader(&mut self, node: NodeId, new: NodeId) -> Result<(), Error> {
        self.on_node(node, Intent::Control, async |peer| {
            node_id::set_by_bootloader(peer, new).await
        })
    }

    /// Stores a serial number in NIKHEF's format, and gives the one that was there before. Another
    /// valid one is refused unless `replace`. The application is stopped meanwhile.
    pub fn set_serial(
        &mut self,
        node: NodeId,
        serial: u32,
        replace: bool,
    ) -> Result<Option<u32>, Error> {
        self.on_node(node, Intent::Control, async |peer| serial::set(peer, serial, replace).await)
    }

    /// Makes the EEPROM hold `backup`, and starts the application. Nothing is written until `save`
    /// has stored what it holds now. Another module's backup is refused, unless `force`.
    pub fn restore_eeprom(
        &mut self,
        node: NodeId,
        backup: &[u8],
        force: bool,
        save: impl Fn(&Backup) -> Result<(), Cause>,
    ) -> Result<Restored, Error> {
        let scope = if force { Scope::AnyModule } else { Scope::SameModule };
        let restore = Restore { backup, scope, save: &save };
        self.on_node(node, Intent::Control, async |peer| restore.run(peer).await)
    }

    /// As [`restore_eeprom`](Self::restore_eeprom), for a spare: it gets the backup's settings and
    /// node-ID, and keeps its own serial number and calibration. Only a miniHV's map is known.
    pub fn restore_settings(
        &mut self,
        node: NodeId,
        backup: &[u8],
        save: impl Fn(&Backup) -> Result<(), Cause>,
    ) -> Result<Restored, Error> {
        let restore = Restore { backup, scope: Scope::Settings, save: &save };
        self.on_node(node, Intent::Control, async |peer| restore.run(peer).await)
    }

    /// Tests what is inferred of NIKHEF's bootloader on this module's, with a write to a blank page
    /// if `writes`. The application is stopped meanwhile. A failure comes with what was seen by then.
    pub fn probe(&mut self, node: NodeId, writes: bool) -> (Vec<Observation>, Result<(), Error>) {
        let mut probe = Probe::default();
        let result =
            self.on_node(node, Intent::Control, async |peer| probe.run(peer, writes).await);
        (probe.observations, result)
    }

    /// About how long it takes to update so many `modules` on this bus. With `options.trial`, that
    /// includes their backups.
    pub fn estimate(
        &self,
        modules: usize,
        image: &Image,
        options: &Options,
    ) -> Result<Estimate, Error> {
        Ok(Estimate::new(&self.link, image, modules as u32, options)?)
    }

    /// Updates `nodes` at once, and gives their outcomes by node-ID. `Err` means that no module
    /// was touched.
    pub fn flash(
        &mut self,
        nodes: &[NodeId],
        image: &Image,
        options: &Options,
    ) -> Result<Vec<Outcome>, Error> {
        let run = Run::prepare(&self.link, &self.sessions, image, options, None)?;
        Ok(self.executor.run(&self.link, run.flash(&distinct(nodes)))?)
    }

    /// As [`flash`](Self::flash), but `keeper` gets what each module held before it is erased.
    /// Without one, a trial keeps the old application in memory only.
    pub fn flash_keeping(
        &mut self,
        nodes: &[NodeId],
        image: &Image,
        options: &Options,
        keeper: &dyn Keeper,
    ) -> Result<Vec<Outcome>, Error> {
        let run = Run::prepare(&self.link, &self.sessions, image, options, Some(keeper))?;
        Ok(self.executor.run(&self.link, run.flash(&distinct(nodes)))?)
    }

    /// Updates a bootloader that waits already, or announces itself within `wait`. Without `node` it
    /// takes the module that appears, and fails if another does within ten seconds.
    pub fn recover(
        &mut self,
        node: Option<NodeId>,
        wait: Duration,
        image: &Image,
        options: &Options,
    ) -> Result<Outcome, Error> {
        let run = Run::prepare(&self.link, &self.sessions, image, options, None)?;
        let mut recovery = Recovery::new(&self.link, node, wait);
        self.executor.run(&self.link, recovery.look_for_waiting());
        self.executor.run(&self.link, recovery.run(&run))
    }

    /// Asks for one power cycle, and holds the bootloader of each of `nodes` as it appears, for a
    /// later command of this flasher. Other modules are left alone. A module fails with
    /// [`Cause::NoneAppeared`] after `wait`, or ten seconds after another's power has come on.
    pub fn catch(&mut self, nodes: &[NodeId], wait: Duration) -> ByNode<Module> {
        let nodes = distinct(nodes);
        let catch = Catch::new(&self.link, &nodes, wait);
        let waiting = waiting_bootloaders(&self.link, nodes.iter().copied());
        let waiting = self.executor.run(&self.link, waiting);
        self.executor.run(&self.link, catch.run(&waiting))
    }

    /// Updates all of `nodes` after one power cycle: [`catch`](Self::catch), then
    /// [`flash`](Self::flash). `Err` means that no module was touched.
    pub fn recover_all(
        &mut self,
        nodes: &[NodeId],
        wait: Duration,
        image: &Image,
        options: &Options,
    ) -> Result<Vec<Outcome>, Error> {
        options.check(image)?;
        let caught = self.catch(nodes, wait);
        let held: Vec<_> = caught.iter().filter(|(_, it)| it.is_ok()).map(|(&it, _)| it).collect();
        let flashed = self.flash(&held, image, options);
        let outcome = |(node, caught): (NodeId, Result<Module, Error>)| {
            let error = match (caught, &flashed) {
                (Err(error), _) => error,
                (Ok(_), Err(error)) => error.cause.clone().leaving(node, ModuleState::Stopped),
                (Ok(_), Ok(all)) => return all.iter().find(|it| it.node == node).cloned(),
            };
            Some(Outcome { node, result: Err(error), warnings: Vec::new() })
        };
        Ok(caught.into_iter().filter_map(outcome).collect())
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
