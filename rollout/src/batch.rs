//! The modules that a job stops together, as a [`Site`](crate::Site)'s hooks are told of them.

use elmbflash_protocol::NodeId;
use serde::Serialize;

/// Modules that are stopped together. Its JSON is what `--before` and `--after` get on stdin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Batch {
    /// `rollout`, `rollback` or `backup`.
    pub command: &'static str,
    /// Counts the job's batches from 1.
    #[serde(rename = "batch")]
    pub number: usize,
    /// By bus and node-ID.
    pub modules: Vec<BatchModule>,
}

/// One module of a [`Batch`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BatchModule {
    /// Its bus's name.
    pub bus: String,
    /// Its bus's port. Without a site file, that is the name.
    pub port: String,
    /// Its node-ID.
    #[serde(with = "crate::node_number")]
    pub node: NodeId,
    /// Its device name (1008h).
    pub name: Option<String>,
    /// Its serial number.
    pub serial: Option<String>,
    /// What the site file calls it.
    pub label: Option<String>,
    /// Whether the job succeeded for it. It is `None` before the batch, and if it was not begun.
    pub ok: Option<bool>,
}
