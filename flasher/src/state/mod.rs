//! What a command has done to a module, and the state in which it left it.

mod tracker;

use std::fmt;

pub(crate) use tracker::{Fact, Finding, Flash, StateTracker, Step};

/// Where a failed or cancelled command left a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ModuleState {
    /// Nothing on it was changed or stopped.
    Untouched,
    /// It was stopped, and now runs its old application again.
    Restarted,
    /// Its bootloader was given control. The flash is unchanged.
    Stopped,
    /// Its flash may be half-written.
    HalfWritten,
    /// Its flash holds the new image, which is not known to run.
    Written,
    /// It was told to stop, and has not been heard since. The flash is unchanged.
    PerhapsStopped,
    /// Its bootloader waits, and has no application that it could start. The flash is unchanged.
    NoApplication,
    /// The new image failed its trial, and the old application runs again.
    RolledBack,
    /// Some of what was to go into its EEPROM may be there.
    EepromChanged,
}

impl fmt::Display for ModuleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Untouched => "the module is untouched",
            Self::Restarted => "the flash is unchanged, and the application runs again",
            Self::Stopped => {
                "the flash is unchanged, but the application is stopped: `elmbflash start` or a \
                 power cycle starts it"
            }
            Self::HalfWritten => {
                "the flash may be half-written, and the module waits in its bootloader: flash it \
                 again to finish"
            }
            Self::Written => "the new image is written, but not known to run",
            Self::PerhapsStopped => {
                "the flash is unchanged, but the module was not heard again, so its application is \
                 perhaps stopped: `elmbflash scan` shows which"
            }
            Self::NoApplication => {
                "the flash is unchanged, and holds no application that can start: the module waits \
                 in its bootloader for one"
            }
            Self::RolledBack => "the old application is back in the flash, and runs",
            Self::EepromChanged => {
                "the EEPROM may be partly changed: run the command again to finish"
            }
        })
    }
}
