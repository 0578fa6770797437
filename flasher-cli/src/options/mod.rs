//! The groups of options that several commands share.

pub mod image_file;
pub mod job;
pub mod update;
