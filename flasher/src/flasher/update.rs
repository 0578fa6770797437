//! The commands that give modules a new application.

use std::time::Duration;

use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::{ByNode, Flasher, distinct};
use crate::procedures::catch::Catch;
use crate::procedures::recover::{Recovery, waiting_bootloaders};
use crate::procedures::update::Run;
use crate::{Error, Estimate, Keeper, Module, ModuleState, Options, Outcome};

impl Flasher<'_> {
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
    /// [`NoneAppeared`](crate::Cause::NoneAppeared) after `wait`, or ten seconds after another's
    /// power has come on.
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
}
