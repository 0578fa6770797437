//! Updating modules.
//!
//! Each module has its own [`Job`], and all jobs run at once, so that none waits for a slow or dead
//! module. They meet only at the [`Broadcaster`], in the [`Queue`] of foreign bootloaders, and in
//! taking turns at what fills the wire.

mod baseline;
mod block;
mod checks;
mod compare;
mod elmb;
mod estimate;
mod foreign;
mod go_back;
mod job;
mod keep;
mod launch;
mod options;
mod queue;
mod retry;
mod sample;
mod stream;
mod transfer;
mod trial;

use std::cell::RefCell;

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::NodeId;

use crate::Cause;
use crate::link::{Intent, Link, Turns, beside, join_all};
use crate::sdo_client::Peer;
pub use estimate::Estimate;
use job::Job;
pub use keep::{Earlier, Keeper, Kept};
pub use options::{Action, Options, Outcome, Protocol, StreamId, Update};
use queue::Queue;
pub(crate) use stream::Sessions;
use stream::{Broadcaster, Packer};

/// What the modules of one command share.
pub(crate) struct Run<'a> {
    link: &'a Link,
    sessions: &'a Sessions,
    image: &'a Image,
    options: &'a Options<'a>,
    keeper: Option<&'a dyn Keeper>,
    packer: Packer,
    foreign: Queue,
    /// Block transfers take turns, since one fills the wire and another would time out.
    block_transfers: Turns,
    backups: Turns,
    trials: Turns,
    sealed: RefCell<Vec<SealedImage>>,
}

impl<'a> Run<'a> {
    /// Checks and packs the image first, so that no module is stopped during that work.
    pub fn prepare(
        link: &'a Link,
        sessions: &'a Sessions,
        image: &'a Image,
        options: &'a Options<'a>,
        keeper: Option<&'a dyn Keeper>,
    ) -> Result<Self, Cause> {
        checks::check_image(image, options)?;
        let packer = Packer::default();
        if options.may_stream() && !options.dry_run {
            packer.anticipate(image, options.from);
        }
        Ok(Self {
            link,
            sessions,
            image,
            options,
            keeper,
            packer,
            foreign: Queue::new(options.parallel()),
            block_transfers: Turns::default(),
            backups: Turns::default(),
            trials: Turns::default(),
            sealed: RefCell::default(),
        })
    }

    /// One copy of each image serves all the modules, of which there may be over a hundred.
    fn share(&self, image: SealedImage) -> SealedImage {
        let mut known = self.sealed.borrow_mut();
        known.iter().find(|&other| *other == image).cloned().unwrap_or_else(|| {
            known.push(image.clone());
            image
        })
    }

    pub async fn flash(&self, nodes: &[NodeId]) -> Result<Vec<Outcome>, Cause> {
        self.link.claims.begin_command(nodes);
        let peers: Vec<_> = nodes.iter().map(|&node| Peer::new(self.link, node)).collect();
        self.update(&peers).await
    }

    pub async fn update(&self, peers: &[Peer<'_>]) -> Result<Vec<Outcome>, Cause> {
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
