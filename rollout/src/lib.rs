//! The whole field job: scan many buses, back up, try an image on one module, update the rest, and
//! keep a record from which the job can be finished or undone. It prints nothing.
//!
//! [`Adapters`] opens real buses by their names. This example brings a simulated one instead:
//!
//! ```
//! use elmbflash_flasher::Flasher;
//! use elmbflash_flasher::bus::BusError;
//! use elmbflash_images::Image;
//! use elmbflash_rollout::{BusAddress, Fate, Rollout, Site};
//! use elmbflash_simulator::VirtualBus;
//!
//! struct Simulated;
//!
//! impl Site for Simulated {
//!     fn connect(&self, _: &BusAddress, work: &mut dyn FnMut(&mut Flasher)) -> Result<(), BusError> {
//!         work(&mut Flasher::new(&mut VirtualBus::with_one_module(125_000)));
//!         Ok(())
//!     }
//! }
//!
//! # let home = tempfile::tempdir()?;
//! # let folder = home.path();
//! let image = Image::from_flash(&[0x0C, 0x94, 0x00, 0x00]);
//! let buses = [BusAddress { name: "can0".into(), bitrate: None }];
//! let summary = Rollout::new(&image, "MiHV", folder, &buses).run(&Simulated)?;
//! assert_eq!(summary.rows[0].fate, Fate::Done);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `scan` | What answers on each bus |
//! | `identity` | Which recorded module that is |
//! | `plan` | What to do with it: a pure function |
//! | `execute` | The first module, then the rest |
//! | `record` | The journal, the backups and the reports; [`store`] writes them |
//! | `buses` | A thread for each bus |
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod sites;

mod batch;
mod buses;
mod error;
mod execute;
mod identity;
mod node_number;
mod options;
mod plan;
mod record;
mod rollback;
mod rollout;
mod scan;
mod site;
mod summary;
mod trial;

pub use batch::{Batch, BatchModule};
pub use buses::Adapters;
pub use error::Error;
pub use options::{BatchSize, JobOptions, JobOptions as Care};
pub use record::{HTML_REPORT, JOURNAL, LOG, REPORT, check_backup, store};
pub use rollback::Rollback;
pub use rollout::Rollout;
pub use site::{BusAddress, Notice, Phase, Site};
pub use summary::{Ending, FailedImage, Fate, Firmware, Note, Reason, Row, Summary};
pub use trial::Trial;
