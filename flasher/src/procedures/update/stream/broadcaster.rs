//! Gathers the modules that need the same stream, and sends it to them once.
//!
//! All streams use one identifier, so only one runs at a time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem::discriminant;
use std::rc::Rc;
use std::time::Duration;

use elmbflash_images::{KnownFlash, SealedImage, Stream};
use elmbflash_protocol::manifest::CHECK_STEPS;
use elmbflash_protocol::status::Status;
use elmbflash_protocol::stream::Subscription;
use elmbflash_protocol::{NodeId, object};

use super::base::{Base, common_flash};
use super::packer::share_streams;
use super::sender;
use crate::link::join_all;
use crate::memory::{await_idle, check_fault};
use crate::procedures::update::Run;
use crate::sdo_client::{Patience, Peer};
use crate::state::Step;
use crate::{Cause, Stage};

/// How long a stream waits for modules that are on their way to it.
const LONGEST_GATHERING: Duration = Duration::from_secs(3);

/// A node that has not answered in this time is probably not there.
const FIRST_ANSWER_TIME: Duration = Duration::from_millis(600);

/// Gives each stream a session value other than the last ones'.
pub(crate) struct Sessions(Cell<u16>);

impl Sessions {
    pub fn new(seed: u64) -> Self {
        // Fibonacci hashing, so that every bit of the seed counts.
        Self(Cell::new((seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 48) as u16))
    }

    fn next(&self) -> u16 {
        self.0.replace(self.0.get().wrapping_add(1))
    }
}

/// What a stream carries of an image.
#[derive(Clone, Copy)]
pub(super) enum Payload {
    /// The signature and the manifest.
    Signature,
    /// The commit alone, which changes nothing unless the flash holds the image.
    Commit,
    /// The pages that the flash lacks, and the commit.
    Pages(Base),
}

enum NodeState {
    /// The module may soon need a stream.
    Expected,
    /// The module will need a stream after its backup, which fills the wire meanwhile.
    BackingUp,
    Absent,
    Waiting(Rc<SealedImage>, Payload),
    Served(Rc<SealedImage>),
    Done(Result<Status, Cause>),
}

pub(crate) struct Broadcaster<'a> {
    run: &'a Run<'a>,
    peers: &'a [Peer<'a>],
    began: Duration,
    states: RefCell<BTreeMap<NodeId, NodeState>>,
}

impl<'a> Broadcaster<'a> {
    pub fn new(run: &'a Run<'a>, peers: &'a [Peer<'a>]) -> Self {
        let states =
            RefCell::new(peers.iter().map(|peer| (peer.node, NodeState::Expected)).collect());
        Self { run, peers, began: run.link.now(), states }
    }

    /// The next stream is to wait for this module.
    pub fn expect(&self, peer: &Peer<'_>) {
        self.set_state(peer, NodeState::Expected);
    }

    /// The next stream is to wait for this module, however long that takes.
    pub fn await_backup(&self, peer: &Peer<'_>) {
        self.set_state(peer, NodeState::BackingUp);
    }

    /// No stream is to wait for this module.
    pub fn stop_expecting(&self, peer: &Peer<'_>) {
        self.set_state(peer, NodeState::Absent);
    }

    fn set_state(&self, peer: &Peer<'_>, state: NodeState) {
        self.states.borrow_mut().insert(peer.node, state);
    }

    /// The image that the user says is to be replaced by `new`, if the chip can hold it.
    pub(super) fn old_image(&self, new: &SealedImage) -> Option<SealedImage> {
        Some(self.run.share(self.run.options.from?.seal(new.chip()).ok()?))
    }

    /// Gives the module's status once it has done, without a fault, all that the stream asks.
    pub(super) async fn deliver(
        &self,
        peer: &Peer<'_>,
        image: &Rc<SealedImage>,
        payload: Payload,
    ) -> Result<Status, Cause> {
        self.set_state(peer, NodeState::Waiting(image.clone(), payload));
        let outcome = self.run.link.when(|| match &self.states.borrow()[&peer.node] {
            NodeState::Done(outcome) => Some(outcome.clone()),
            _ => None,
        });
        let outcome = outcome.await?;
        self.expect(peer);
        outcome
    }

    /// Sends each stream that modules wait for. It returns only if the bus fails.
    pub async fn serve(&self) -> Result<(), Cause> {
        let link = self.run.link;
        loop {
            link.when(|| self.first_waiting()).await?;
            let all_here =
                || Ok((!self.peers.iter().any(|peer| self.is_coming(peer))).then_some(()));
            let is_backing_up =
                || self.states.borrow().values().any(|it| matches!(it, NodeState::BackingUp));
            loop {
                link.until(link.now() + LONGEST_GATHERING, all_here).await?;
                if !is_backing_up() {
                    break;
                }
                link.when(|| (!is_backing_up()).then_some(())).await?;
            }
            let (image, payload) = link.when(|| self.first_waiting()).await?;
            self.broadcast(&image, payload).await;
        }
    }

    /// Picks the next stream. Pages go last, since a module that gets a signature or a commit may
    /// need them next.
    fn first_waiting(&self) -> Option<(Rc<SealedImage>, Payload)> {
        let states = self.states.borrow();
        let waiting = states.values().filter_map(|state| match state {
            NodeState::Waiting(image, payload) => Some((image.clone(), *payload)),
            _ => None,
        });
        waiting.min_by_key(|(_, payload)| matches!(payload, Payload::Pages(_)))
    }

    fn is_coming(&self, peer: &Peer<'_>) -> bool {
        matches!(self.states.borrow()[&peer.node], NodeState::Expected | NodeState::Done(_))
            && (peer.has_answered() || self.run.link.now() < self.began + FIRST_ANSWER_TIME)
    }

    async fn broadcast(&self, image: &SealedImage, payload: Payload) {
        let receivers = self.take_receivers(image, payload);
        let stream = match self.pack(image, payload, &receivers).await {
            Ok(stream) => stream,
            Err(cause) => {
                return receivers.iter().for_each(|(peer, _)| self.fail(peer, cause.clone()));
            }
        };
        let id = self.run.options.stream_id.get();
        let subscription = Subscription { id, session: self.run.sessions.next() };
        let subscribed = join_all(receivers.iter().map(async |&(peer, _)| {
            subscribe(peer, subscription).await.map_err(|cause| self.fail(peer, cause)).ok()?;
            Some(peer)
        }));
        let subscribed: Vec<_> = subscribed.await.into_iter().flatten().collect();

        let carries_pages = matches!(payload, Payload::Pages(_));
        if carries_pages {
            subscribed
                .iter()
                .for_each(|peer| peer.tracker.before(Step::WriteFlash(&self.image_for(peer))));
        }
        let on_failure = |peer: &Peer<'_>, cause| self.fail(peer, cause);
        let reached = sender::send(&stream, subscription, subscribed, carries_pages, on_failure);

        let (stage, total) = match payload {
            Payload::Signature => (Stage::CheckingSignature, CHECK_STEPS.into()),
            Payload::Commit => (Stage::Comparing, image.body().len()),
            Payload::Pages(_) => (Stage::Verifying, image.body().len()),
        };
        // These modules still listen, so the next stream has to wait for their verdicts.
        join_all(reached.await.into_iter().map(async |peer| {
            let status = await_idle(peer, stage, total).await;
            self.set_state(
                peer,
                NodeState::Done(status.and_then(|is| check_fault(is).map(|()| is))),
            );
        }))
        .await;
    }

    fn fail(&self, peer: &Peer<'_>, cause: Cause) {
        self.set_state(peer, NodeState::Done(Err(cause)));
    }

    /// The modules that wait for this kind of `payload`, each with its base.
    fn take_receivers(&self, image: &SealedImage, payload: Payload) -> Vec<(&'a Peer<'a>, Base)> {
        let wants_it = |peer: &'a Peer<'a>| match self.states.borrow()[&peer.node] {
            NodeState::Waiting(ref its_image, its)
                if discriminant(&its) == discriminant(&payload)
                    && share_streams(its_image, image) =>
            {
                Some((peer, if let Payload::Pages(base) = its { base } else { Base::Nothing }))
            }
            _ => None,
        };
        let receivers: Vec<_> = self.peers.iter().filter_map(wants_it).collect();
        receivers
            .iter()
            .for_each(|(peer, _)| self.set_state(peer, NodeState::Served(self.image_for(peer))));
        receivers
    }

    /// Modules that share a stream may differ in chip.
    fn image_for(&self, peer: &Peer<'_>) -> Rc<SealedImage> {
        match &self.states.borrow()[&peer.node] {
            NodeState::Waiting(image, _) | NodeState::Served(image) => image.clone(),
            _ => unreachable!("only a receiver is asked about"),
        }
    }

    async fn pack(
        &self,
        image: &SealedImage,
        payload: Payload,
        receivers: &[(&Peer<'_>, Base)],
    ) -> Result<Rc<Stream>, Cause> {
        let commands = |commands: &[_]| Stream::pack(commands, &[], &KnownFlash::unknown(), &[]);
        Ok(match payload {
            Payload::Signature => commands(&image.signature_records()?).into(),
            Payload::Commit => commands(&[image.commit_record()]).into(),
            Payload::Pages(_) => {
                let known = common_flash(receivers, image, self.old_image(image).as_ref()).await;
                self.run.packer.pack(image, known)
            }
        })
    }
}

async fn subscribe(peer: &Peer<'_>, subscription: Subscription) -> Result<(), Cause> {
    let answer = peer.write(object::SUBSCRIBE, &subscription.to_bytes(), Patience::Contact).await?;
    answer.required(object::SUBSCRIBE)
}
