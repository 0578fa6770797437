//! Results in words and in JSON, where several commands share them.

pub mod image_match;
pub mod module;
pub mod outcomes;
pub mod summary;
pub mod table;
