//! What each command does, one to a file or folder.

pub(crate) mod backup;
pub(crate) mod node_id;
pub(crate) mod survey;
pub(crate) mod update;
pub(crate) mod verify;
