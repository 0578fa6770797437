//! Rollouts and rollbacks over several simulated buses.

mod field;
mod killing;
mod records;
mod rolling_back;
mod rolling_out;
