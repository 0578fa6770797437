//! Updating modules.
//!
//! Each module has its own [`Job`], and all jobs run at once, so that none waits for a slow or dead
//! module. They meet only where they share the wire: at the [`Broadcaster`], and in taking turns at
//! block transfer.

mod block;
mod checks;
mod elmb;
mod job;
mod options;
mod recover;
mod stream;

use std::cell::Cell;

use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use crate::Cause;
use crate::link::{Intent, Link, beside, join_all};
use crate::sdo_client::Peer;
use job::Job;
pub use options::{Action, Options, Outcome, Protocol, StreamId, Update};
pub(crate) use stream::Sessions;
use stream::{Broadcaster, Packer};

/// What the modules of one command share.
pub(crate) struct Run<'a> {
    link: &'a Link,
    sessions: &'a Sessions,
    image: &'a Image,
    options: &'a Options<'a>,
    packer: Packer,
    /// One block transfer fills the wire, and one that is starved expires.
    block_transfer_runs: Cell<bool>,
}

impl<'a> Run<'a> {
    /// Does all that needs no bus, so that no module stands still for it.
    pub fn prepare(
        link: &'a Link,
        sessions: &'a Sessions,
        image: &'a Image,
        options: &'a Options<'a>,
    ) -> Result<Self, Cause> {
        image.check()?;
        let packer = Packer::default();
        if options.may_stream() && !options.dry_run {
            packer.anticipate(image, options.from);
        }
        Ok(Self { link, sessions, image, options, packer, block_transfer_runs: Cell::new(false) })
    }

    pub async fn flash(&self, nodes: &[NodeId]) -> Result<Vec<Outcome>, Cause> {
        let peers: Vec<_> = nodes.iter().map(|&node| Peer::new(self.link, node)).collect();
        self.update(&peers).await
    }

    async fn update(&self, peers: &[Peer<'_>]) -> Result<Vec<Outcome>, Cause> {
        self.link.listen_first(Intent::Control).await?;
        peers.iter().try_for_each(|peer| self.link.check_node(peer.node, Intent::Control))?;
        if self.options.may_stream() {
            let id = self.options.stream_id;
            self.link.check_identifier(id.get())?;
            if self.options.protocol.is_some() && self.link.has_foreign_stream(id) {
                return Err(Cause::StreamIdBusy(id.get()));
            }
        }
        let broadcaster = Broadcaster::new(self, peers);
        let jobs = peers.iter().map(|peer| Job::new(self, &broadcaster, peer).finish());
        Ok(beside(join_all(jobs), broadcaster.serve()).await)
    }
}
