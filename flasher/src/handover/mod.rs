//! Who is in control of a module, and handing that control to its bootloader and back.

mod enter;
mod identify;
mod start;

pub(crate) use enter::{Bootloader, enter};
pub(crate) use identify::{Purpose, identify, read_text};
pub use start::Started;
pub(crate) use start::{resume, start, start_if_stopped};
