//! What every frame must pass before it is sent.

use std::collections::BTreeSet;
use std::num::NonZeroU8;
use std::time::Duration;

use elmbflash_protocol::{NMT_ID, NodeId};

use crate::bus::{Frame, wire_time};
use crate::{Cause, Neighbour};

/// A full frame with the stuff bits that SDO traffic usually has.
const FRAME_BITS: u32 = 125;

/// A sender that the operating system woke late may catch up by this much.
const LOAD_CREDIT: Duration = Duration::from_millis(1);

pub(super) struct Gate {
    bitrate: u32,
    neighbours: BTreeSet<Neighbour>,
    max_load: Option<NonZeroU8>,
    /// When the load limit lets the next frame go.
    open_at: Duration,
}

impl Gate {
    pub fn new(bitrate: u32) -> Self {
        Self {
            bitrate: bitrate.max(1),
            neighbours: BTreeSet::new(),
            max_load: None,
            open_at: Duration::ZERO,
        }
    }

    pub fn frame_time(&self) -> Duration {
        Duration::from_secs(FRAME_BITS.into()) / self.bitrate
    }

    pub fn limit_load(&mut self, percent: NonZeroU8) {
        self.max_load = Some(percent).filter(|percent| percent.get() < 100);
    }

    /// How long the load limit makes `wire_time` take.
    pub fn stretched(&self, wire_time: Duration) -> Duration {
        wire_time * 100 / self.max_load.map_or(100, |percent| percent.get().into())
    }

    pub fn bitrate(&self) -> u32 {
        self.bitrate
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Neighbour> {
        self.neighbours.iter().copied()
    }

    pub fn hear(&mut self, frame: &Frame) {
        self.neighbours.extend(Neighbour::announced_by(frame));
    }

    pub fn check_identifier(&self, id: u16) -> Result<(), Cause> {
        match self.neighbours().find(|neighbour| neighbour.listens_on(id)) {
            Some(neighbour) => Err(Cause::IdentifierInUse { id, neighbour }),
            None => Ok(()),
        }
    }

    pub fn open_at(&self) -> Duration {
        self.open_at
    }

    /// Lets a frame through, and says how long it and its `replies` take on the wire.
    pub fn pass(&mut self, frame: &Frame, replies: u32, now: Duration) -> Result<Duration, Cause> {
        let id = frame.id() as u16;
        let names_one_node = matches!(*frame.data(), [_, node] if NodeId::new(node).is_some());
        assert!(id != NMT_ID || names_one_node, "NMT must never address every node");
        self.check_identifier(id)?;

        let cost = wire_time(frame, self.bitrate) + self.frame_time() * replies;
        if self.max_load.is_some() {
            let start = self.open_at.max(now.saturating_sub(LOAD_CREDIT));
            self.open_at = start + self.stretched(cost);
        }
        Ok(cost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "every node")]
    fn nmt_to_node_0_cannot_pass() {
        let _ = Gate::new(125_000).pass(&Frame::new(NMT_ID, &[0x81, 0]), 0, Duration::ZERO);
    }

    #[test]
    fn the_load_limit_counts_replies() {
        let mut gate = Gate::new(125_000);
        gate.limit_load(NonZeroU8::new(25).unwrap());
        let cost = gate.pass(&Frame::new(0x601, &[0x55; 8]), 3, Duration::ZERO).unwrap();
        assert!(cost > gate.frame_time() * 3);
        assert_eq!(gate.open_at(), cost * 4);
    }
}
