//! The commands that stop no application.

use std::time::Duration;

use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::{ByNode, Flasher, distinct};
use crate::link::Intent;
use crate::procedures::{scan, verify};
use crate::{Cause, Error, FlashCheck, Info, Survey, Verified};

impl Flasher<'_> {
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
}
