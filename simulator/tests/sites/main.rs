//! Inventories, audits, backups and restores of simulated sites.

mod auditing;
#[path = "../rollouts/field.rs"]
#[allow(dead_code, reason = "the rollouts' tests use the rest")]
mod field;
mod jobs;
mod killing;
mod restoring;
mod saving;
mod truth;
