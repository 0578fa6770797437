//! What a job needs from its caller: the buses, and a person's decisions.

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::BusError;
use elmbflash_protocol::NodeId;
use serde::{Deserialize, Serialize};

use crate::{Batch, Reason, Summary};

/// How to reach a bus. The record keeps it, and only the [`Site`] makes sense of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BusAddress {
    /// Such as `can0`.
    pub name: String,
    /// In bit/s, if the user gave one.
    pub bitrate: Option<u32>,
}

/// Where a job is done.
pub trait Site: Sync {
    /// Opens `bus`, and runs `work` once with a flasher on it. Each bus has a thread of its own, on
    /// which this is called once for the whole job.
    fn connect(&self, bus: &BusAddress, work: &mut dyn FnMut(&mut Flasher))
    -> Result<(), BusError>;

    /// Asked once, before the first module is stopped.
    fn approve(&self, _plan: &Summary) -> bool {
        true
    }

    /// No bus is at work when a phase begins.
    fn begin(&self, _phase: Phase<'_>) {}

    /// Whether [`before_batch`](Self::before_batch) may ramp supplies down. If so, a live supply does
    /// not refuse the plan, and the voltages are checked after each call.
    fn prepares_batches(&self) -> bool {
        false
    }

    /// Called before any module of `batch` is stopped. After an error, which is a reason in words,
    /// none is stopped and the job ends.
    fn before_batch(&self, _batch: &Batch) -> Result<(), String> {
        Ok(())
    }

    /// Called once for each call of [`before_batch`](Self::before_batch), whatever happened in it or
    /// since. After an error, no further batch begins.
    fn after_batch(&self, _batch: &Batch) -> Result<(), String> {
        Ok(())
    }
}

/// A part of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase<'a> {
    /// Finding the modules, and checking all that can be checked while they run.
    Survey,
    /// The module at this bus and node goes first, alone.
    First(&'a str, NodeId),
    /// So many modules go, on all buses at once.
    Rest(usize),
}

/// What a rollout and a rollback have in common. Start from [`Care::default`] and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Care {
    /// Only these node-IDs, on every bus. Empty means all.
    pub nodes: Vec<NodeId>,
    /// Never these node-IDs, on any bus.
    pub exclude: Vec<NodeId>,
    /// Stop a miniHV although it has a voltage on.
    pub allow_live: bool,
    /// Make the plan, and change nothing: no module, and no file.
    pub dry_run: bool,
    /// As [`Options::parallel`](elmbflash_flasher::Options::parallel), for each bus.
    pub parallel: Option<std::num::NonZeroU8>,
    /// Where the stream is broadcast.
    pub stream_id: elmbflash_flasher::StreamId,
}

impl Care {
    pub(crate) fn chooses(&self, node: NodeId) -> bool {
        self.reason_against(node).is_none()
    }

    pub(crate) fn reason_against(&self, node: NodeId) -> Option<Reason> {
        if self.exclude.contains(&node) {
            return Some(Reason::Excluded);
        }
        (!self.nodes.is_empty() && !self.nodes.contains(&node)).then_some(Reason::NotChosen)
    }
}
