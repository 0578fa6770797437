//! The whole field job: survey many buses, back up, try an image on one module, update the rest, and
//! keep a record from which the job can be finished or undone. It prints nothing.
//!
//! ```no_run
//! use std::path::Path;
//! use elmbflash_flasher::Flasher;
//! use elmbflash_flasher::bus::{Adapter, BusError};
//! use elmbflash_images::Image;
//! use elmbflash_rollout::{BusAddress, Rollout, Site};
//!
//! struct Adapters;
//!
//! impl Site for Adapters {
//!     fn connect(&self, bus: &BusAddress, work: &mut dyn FnMut(&mut Flasher)) -> Result<(), BusError> {
//!         let mut bus = bus.name.parse::<Adapter>()?.open(bus.bitrate.unwrap_or(125_000))?;
//!         work(&mut Flasher::new(&mut *bus));
//!         Ok(())
//!     }
//! }
//!
//! let image = Image::parse("new.hex", &std::fs::read("new.hex")?)?;
//! let buses = ["can0", "can1"].map(|name| BusAddress { name: name.into(), bitrate: None });
//! let summary = Rollout::new(&image, "MiHV", Path::new("record"), &buses).run(&Adapters)?;
//! for row in summary.rows {
//!     println!("{} node {}: {:?}", row.bus, row.node, row.fate);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod sites;

mod batch;
mod buses;
mod clerk;
mod error;
mod job;
mod record;
mod rollback;
mod rollout;
mod site;
mod summary;
mod survey;

pub use batch::{Batch, BatchModule};
pub use buses::Adapters;
pub use error::Error;
pub use record::{JOURNAL, REPORT, store};
pub use rollback::Rollback;
pub use rollout::Rollout;
pub use site::{BusAddress, Care, Phase, Site};
pub use summary::{Ending, Fate, Firmware, Reason, Row, Summary};
