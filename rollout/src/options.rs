//! What the user chooses for a job.

use std::num::{NonZeroU8, NonZeroUsize};
use std::str::FromStr;

use elmbflash_flasher::StreamId;
use elmbflash_protocol::NodeId;

use crate::Reason;

/// What a rollout and a rollback have in common. Start from [`JobOptions::default`] and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobOptions {
    /// Only these node-IDs, on every bus. Empty means all.
    pub nodes: Vec<NodeId>,
    /// Never these node-IDs, on any bus.
    pub exclude: Vec<NodeId>,
    /// Stop a miniHV although it has a voltage on.
    pub allow_live: bool,
    /// Make the plan, and change nothing: no module, and no file.
    pub dry_run: bool,
    /// As [`Options::parallel`](elmbflash_flasher::Options::parallel), for each bus.
    pub parallel: Option<NonZeroU8>,
    /// Where the stream is broadcast.
    pub stream_id: StreamId,
    /// Stop so many modules at a time, and begin no further batch after a failed trial.
    pub batch: Option<BatchSize>,
    /// End after so many modules. The same job goes on from there.
    pub limit: Option<NonZeroUsize>,
}

impl JobOptions {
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

/// How many modules are stopped together. It parses from `8` or `25%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BatchSize {
    /// So many.
    Modules(NonZeroUsize),
    /// This share of the modules that are left to do, rounded up.
    Percent(NonZeroU8),
}

impl BatchSize {
    pub(crate) fn of(self, modules: usize) -> usize {
        match self {
            Self::Modules(count) => count.get(),
            Self::Percent(share) => (modules * usize::from(share.get())).div_ceil(100).max(1),
        }
    }
}

impl FromStr for BatchSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = match text.trim().strip_suffix('%') {
            Some(share) => share
                .trim()
                .parse()
                .ok()
                .filter(|it: &NonZeroU8| it.get() <= 100)
                .map(Self::Percent),
            None => text.trim().parse().ok().map(Self::Modules),
        };
        size.ok_or("write a number of modules such as 8, or a share from 1% to 100%".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_a_number_or_a_share_rounded_up() {
        let of_ten = |text: &str| text.parse::<BatchSize>().ok().map(|size| size.of(10));
        assert_eq!(["3", "25%", "1%", "100%"].map(of_ten), [3, 3, 1, 10].map(Some));
        assert_eq!(["0", "0%", "101%", "-1", "%", "2.5"].map(of_ten), [None; 6]);
    }
}
