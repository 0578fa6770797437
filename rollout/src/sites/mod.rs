//! Looking after a whole site from one file, which says what should be on each bus.
//!
//! | Job | Stops modules | Result |
//! |---|---|---|
//! | [`take_inventory`], [`import_opcua`] | No | The buses for a [`SiteFile`] |
//! | [`Audit`] | No | How each module differs from the file |
//! | [`SiteBackup`] | Each, for a moment | A folder with every EEPROM and an index |
//! | [`SiteRestore`] | Each, for a moment | The EEPROMs as such a folder or a record has them |

mod audit;
mod backup;
mod file;
pub(crate) mod html;
mod index;
mod inventory;
mod opcua;
mod restore;
mod scan;
mod steps;
mod summary;
mod text;

pub use audit::{Audit, AuditReport, AuditedBus, Finding, Status};
pub use backup::SiteBackup;
pub use file::{ImagePath, SiteBus, SiteFile, SiteFileError, SiteModule};
pub use index::{INDEX, check_backup};
pub use inventory::{Inventory, take_inventory};
pub use opcua::{Import, import_opcua};
pub use restore::{RestoreStep, SiteRestore};
pub use summary::{EepromRow, EepromSummary};
