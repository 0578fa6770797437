//! Looking after a whole site from one file, which says what should be on each bus.

mod file;
#[allow(dead_code)]
pub(crate) mod html;
mod text;

pub use file::{ImagePath, SiteBus, SiteFile, SiteFileError, SiteModule};
