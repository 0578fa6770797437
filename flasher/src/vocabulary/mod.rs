//! The words in which every layer reports: modules, events and errors.

pub(crate) mod emergency;
pub(crate) mod error;
pub(crate) mod event;
pub(crate) mod module;
pub(crate) mod neighbour;
pub(crate) mod state;
pub(crate) mod warning;
