//! Rollouts and rollbacks over several simulated buses.

mod failures;
mod field;
mod identities;
mod killing;
mod records;
mod released;
mod repairs;
mod rolling_back;
mod rolling_out;
mod sites;
mod trials;
mod truth;
mod windows;
