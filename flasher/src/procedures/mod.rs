//! What each command does, one to a file or folder.

pub(crate) mod backup;
pub(crate) mod catch;
pub(crate) mod node_id;
pub(crate) mod probe;
pub(crate) mod recover;
pub(crate) mod restore;
pub(crate) mod scan;
pub(crate) mod serial;
pub(crate) mod start;
pub(crate) mod update;
pub(crate) mod verify;
