//! The commands that leave a module with the application that it has.

use elmbflash_protocol::NodeId;

use super::{ByNode, Flasher};
use crate::link::Intent;
use crate::procedures::backup::{self, Backups};
use crate::procedures::probe::Probe;
use crate::procedures::restore::{Restore, Scope};
use crate::procedures::{node_id, serial, start};
use crate::{Backup, Cause, Error, Memory, Observation, Restored, Started};

impl Flasher<'_> {
    /// Copies the application, which is stopped meanwhile.
    pub fn read_flash(&mut self, node: NodeId) -> Result<Backup, Error> {
        self.on_node(node, Intent::Control, async |peer| backup::read(peer, Memory::Flash).await)
    }

    /// Copies the EEPROM. The application is stopped meanwhile.
    pub fn read_eeprom(&mut self, node: NodeId) -> Result<Backup, Error> {
        self.on_node(node, Intent::Control, async |peer| backup::read(peer, Memory::Eeprom).await)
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

    /// Tests what is inferred of NIKHEF's bootloader on this module's, with a write to a blank page
    /// if `writes`. The application is stopped meanwhile. A failure comes with what was seen by then.
    pub fn probe(&mut self, node: NodeId, writes: bool) -> (Vec<Observation>, Result<(), Error>) {
        let mut probe = Probe::default();
        let result =
            self.on_node(node, Intent::Control, async |peer| probe.run(peer, writes).await);
        (probe.observations, result)
    }
}
