//! The state machine that tracks what a command has done to a module.
//!
//! A frame can act although its reply never comes, so each [`Step`] is noted *before* the frame that
//! takes it leaves, and stands until a [`Fact`] that was seen on the bus replaces it. The record may
//! therefore say too much, but never too little. `handover::conclude`, through which every command
//! ends, looks at the module to settle what is still open, and reports [`StateTracker::state`].

use std::cell::{Cell, RefCell};

use elmbflash_images::SealedImage;

use crate::ModuleState;

/// What the next frame may do to the module.
pub(crate) enum Step<'a> {
    /// Take it from NMT Stopped to Pre-operational.
    Wake,
    /// Give its bootloader control, or keep it there. `interrupts` means that the application would
    /// otherwise be running.
    Stop {
        interrupts: bool,
    },
    /// Start the application of a bootloader that we have not stopped.
    Start,
    /// Change the flash towards this image.
    WriteFlash(&'a SealedImage),
    /// Change a blank page, which our bootloader does under the half-written mark.
    WriteScratch,
    /// From here on, what is written is the old application.
    GoBack,
    /// From here on, what is written is the new application again.
    GoForward,
    WriteEeprom,
}

/// What the module has shown since.
#[derive(Clone, Copy)]
pub(crate) enum Fact {
    /// The last [`Step::Stop`] had no effect.
    NotStopped,
    /// The bootloader in control is ours, or is not.
    Bootloader { ours: bool },
    /// The flash holds the image that was to be written.
    Written,
    /// The flash holds the application that it held before the last write was noted.
    NothingWritten,
    /// The EEPROM holds what was to be written.
    EepromVerified,
    /// The first write has had no effect.
    EepromUnchanged,
    /// An application runs, and is about to be stopped for the first time.
    Application { operational: bool },
    /// An application runs again.
    Running,
}

/// What the flash holds when no write is open.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Flash {
    #[default]
    Unchanged,
    New,
    OldAgain,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Control {
    #[default]
    NotTaken,
    Taken {
        interrupted: bool,
    },
    Returned,
}

/// What a last look at the module found, for the cases that the recorded steps leave open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The module does not answer, or the bus has failed.
    Silence,
    /// A bootloader waits, which does not tell whether it has an application.
    Waiting,
    Startable,
    Unstartable,
    HalfWritten,
}

#[derive(Default)]
pub(crate) struct StateTracker {
    woken: Cell<bool>,
    /// `Some` if an application was found running, with whether it was in NMT Operational.
    found_operational: Cell<Option<bool>>,
    told_to_start: Cell<bool>,
    control: Cell<Control>,
    control_before: Cell<Control>,
    ours: Cell<bool>,
    flash: Cell<Flash>,
    write_is_open: Cell<bool>,
    goes_back: Cell<bool>,
    target: RefCell<Option<SealedImage>>,
    eeprom_is_open: Cell<bool>,
    eeprom_is_new: Cell<bool>,
}

impl StateTracker {
    pub fn before(&self, step: Step<'_>) {
        match step {
            Step::Wake => self.woken.set(true),
            Step::Stop { interrupts } => {
                let interrupted = interrupts || self.owes_start();
                self.control_before.set(self.control.replace(Control::Taken { interrupted }));
            }
            Step::Start => {
                self.told_to_start.set(true);
                self.before(Step::Stop { interrupts: false });
            }
            Step::WriteFlash(image) => {
                self.write_is_open.set(true);
                self.target.replace(Some(image.clone()));
            }
            Step::WriteScratch => self.write_is_open.set(true),
            Step::GoBack => self.goes_back.set(true),
            Step::GoForward => self.goes_back.set(false),
            Step::WriteEeprom => self.eeprom_is_open.set(true),
        }
    }

    pub fn saw(&self, fact: Fact) {
        match fact {
            Fact::NotStopped => self.control.set(self.control_before.get()),
            Fact::Bootloader { ours } => self.ours.set(ours),
            Fact::Written if self.goes_back.get() => self.close_write(Flash::OldAgain),
            Fact::Written => self.close_write(Flash::New),
            Fact::NothingWritten => self.close_write(self.flash.get()),
            Fact::EepromVerified => self.eeprom_is_new.set(self.eeprom_is_open.replace(false)),
            Fact::EepromUnchanged => self.eeprom_is_open.set(false),
            Fact::Application { operational } => self.found_operational.set(Some(operational)),
            Fact::Running if self.is_taken() => self.control.set(Control::Returned),
            Fact::Running => {}
        }
    }

    fn close_write(&self, flash: Flash) {
        self.write_is_open.set(false);
        self.flash.set(flash);
    }

    /// This command may have put its bootloader in control.
    pub fn is_taken(&self) -> bool {
        matches!(self.control.get(), Control::Taken { .. })
    }

    /// Its application would be running if this command had not stopped or held it.
    pub fn owes_start(&self) -> bool {
        self.control.get() == Control::Taken { interrupted: true }
    }

    /// Leaving NMT Stopped is all that has happened to its application.
    pub fn was_only_woken(&self) -> bool {
        self.woken.get() && self.control.get() == Control::NotTaken
    }

    pub fn was_woken(&self) -> bool {
        self.woken.get()
    }

    /// Its bootloader has had control at some time during this command.
    pub fn was_stopped(&self) -> bool {
        self.control.get() != Control::NotTaken
    }

    pub fn is_running_again(&self) -> bool {
        self.control.get() == Control::Returned
    }

    pub fn found_application(&self) -> bool {
        self.found_operational.get().is_some()
    }

    pub fn was_operational(&self) -> bool {
        self.found_operational.get() == Some(true)
    }

    pub fn bootloader_is_ours(&self) -> bool {
        self.ours.get()
    }

    pub fn flash(&self) -> Flash {
        self.flash.get()
    }

    pub fn write_is_open(&self) -> bool {
        self.write_is_open.get()
    }

    /// The last image that we began to write.
    pub fn target(&self) -> Option<SealedImage> {
        self.target.borrow().clone()
    }

    /// Whether the application may be started as the command ends. An untried image, or an
    /// application with a half-written calibration, must not be.
    pub fn may_restart(&self) -> bool {
        self.owes_start()
            && self.flash.get() != Flash::New
            && !self.write_is_open.get()
            && !self.eeprom_is_open.get()
    }

    pub fn state(&self, finding: Finding) -> ModuleState {
        if self.write_is_open.get() {
            return ModuleState::HalfWritten;
        }
        if self.eeprom_is_open.get() {
            return ModuleState::EepromChanged;
        }
        match self.state_of_application(finding) {
            ModuleState::Untouched if self.eeprom_is_new.get() => ModuleState::EepromChanged,
            state => state,
        }
    }

    fn state_of_application(&self, finding: Finding) -> ModuleState {
        match (self.flash.get(), self.control.get(), finding) {
            (Flash::New, ..) => ModuleState::Written,
            (Flash::OldAgain, Control::Returned, _) => ModuleState::RolledBack,
            (_, Control::Returned, _) => ModuleState::Restarted,
            (_, Control::NotTaken, _) => ModuleState::Untouched,
            (.., Finding::HalfWritten) => ModuleState::HalfWritten,
            (.., Finding::Unstartable) => ModuleState::NoApplication,
            (.., Finding::Startable) => ModuleState::Stopped,
            // The bootloader was waiting before this command, and still is.
            (_, Control::Taken { interrupted: false }, _) if !self.told_to_start.get() => {
                ModuleState::Untouched
            }
            (.., Finding::Waiting) => ModuleState::Stopped,
            (.., Finding::Silence) => ModuleState::PerhapsStopped,
        }
    }
}
