//! Finds and updates ELMB-family modules over CAN. A [`Flasher`] runs the commands on any
//! [`Bus`](bus::Bus), reports [`Event`]s and prints nothing.
//!
//! ```
//! use elmbflash_flasher::{Flasher, Options};
//! use elmbflash_images::Image;
//! use elmbflash_protocol::NodeId;
//! use elmbflash_simulator::VirtualBus;
//!
//! // An adapter from the `bus` module takes the simulator's place on real hardware.
//! let mut bus = VirtualBus::with_one_module(125_000);
//! let mut flasher = Flasher::new(&mut bus).on_event(|event| eprintln!("{event:?}"));
//! flasher.require_idle(true);
//!
//! let survey = flasher.scan(&NodeId::all().collect::<Vec<_>>())?;
//! let supplies = survey.modules.iter().filter(|module| module.is_device("MiHV"));
//! let nodes: Vec<NodeId> = supplies.map(|module| module.node).collect();
//!
//! let image = Image::from_flash(&[0x0C, 0x94, 0x00, 0x00]);
//! for outcome in flasher.flash(&nodes, &image, &Options::default())? {
//!     match outcome.result {
//!         Ok(update) => println!("node {} has CRC {:04X}h", outcome.node, update.crc),
//!         Err(error) => println!("{error}: {}", error.help()),
//!     }
//! }
//! assert!(flasher.verify(NodeId::DEFAULT, &image)?.flash_checked);
//! # Ok::<(), elmbflash_flasher::Error>(())
//! ```
//!
//! Each folder of the source uses only those below it:
//!
//! | Folder | Job |
//! |---|---|
//! | `procedures` | What each command does |
//! | `health` | What an update has made worse |
//! | `handover` | Stopping and starting a module |
//! | `memory` | Reading, writing and checking its flash and EEPROM |
//! | `sdo_client` | Requests to one node, over a bus that loses frames |
//! | `link` | One bus, shared by procedures that run side by side |
//! | `bus` | The adapters |
//! | `state` | What a command has done to a module so far |
//! | `error`, `event`, `module` and the other files | The types in which every layer reports |
#![warn(missing_docs)]

pub mod bus;

mod emergency;
mod error;
mod event;
mod flasher;
mod handover;
mod health;
mod link;
mod memory;
mod module;
mod neighbour;
mod procedures;
mod sdo_client;
mod state;
mod warning;

pub use emergency::Emergency;
pub use error::{Blame, Cause, Doubt, Error, Flaw, Voltages, serial_text};
pub use event::{Event, Stage};
pub use flasher::{ByNode, Flasher};
pub use handover::{FlashCheck, Started};
pub use health::{Accept, Baseline, EepromChanges, Faults};
pub use memory::{Backup, Memory};
pub use module::{Control, Info, Module, StoredCrc, Survey};
pub use neighbour::{Neighbour, NeighbourKind};
pub use procedures::probe::Observation;
pub use procedures::restore::Restored;
pub use procedures::update::{
    Action, Earlier, Estimate, Keeper, Kept, Options, Outcome, Protocol, StreamId, Update,
};
pub use procedures::verify::Verified;
pub use state::ModuleState;
pub use warning::Warning;
