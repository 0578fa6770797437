//! The questions to an application.
//!
//! While it runs it is asked four times a second whether it is there, and once a second it gets a
//! SYNC and is asked for its faults.

use std::time::Duration;

use elmbflash_flasher::Faults;
use elmbflash_protocol::object::{self, Object};

use super::{Procedure, START_TIME};
use crate::check::Cancelled;
use crate::check::observation::{Answer, Identity};

/// An application that leaves every request unanswered for this long has stopped.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const POLLS_PER_SYNC: u32 = 4;
const PATIENCE: Duration = Duration::from_millis(500);
/// An application may check its flash a few bytes in each pass of a slow main loop.
const FLASH_CHECK_PATIENCE: Duration = Duration::from_secs(60);
/// A register that goes unanswered this often in a row does not exist.
pub(super) const MOST_MISSES: u32 = 3;
const STATUS_REGISTER: Object = Object { index: 0x1002, sub: 0 };
const MINOR_VERSION: Object = Object { sub: 1, ..object::SOFTWARE_VERSION };
/// Any reply is a sign of life, but some applications ignore what they do not have.
const POLLED: [Object; 3] = [object::DEVICE_TYPE, object::ERROR_REGISTER, object::DEVICE_NAME];

impl Procedure<'_, '_> {
    /// Tells whether the application was heard within `limit`.
    pub(super) fn await_arrival(&mut self, limit: Duration) -> Result<bool, Cancelled> {
        let (bench, began) = (self.master.bench, self.master.now());
        loop {
            let state =
                bench.recorder().start().map(|it| (it.arrival.is_some(), it.mishap.is_some()));
            let (has_arrived, has_failed) = state.unwrap_or_default();
            if has_arrived {
                return Ok(true);
            }
            if self.master.now() >= began + if has_failed { limit.min(START_TIME) } else { limit } {
                bench.recorder().fell_silent(&bench.chip());
                return Ok(false);
            }
            // An application that has no boot-up message speaks only when it is asked.
            self.master.wait(POLL_INTERVAL)?;
            if bench.chip().is_in_application() {
                self.poll()?;
            }
        }
    }

    /// Asks for the name, the version and the CRC, unless that has been done.
    pub(super) fn identify(&mut self) -> Result<(), Cancelled> {
        let bench = self.master.bench;
        if bench.recorder().observation.identity.is_some() || !self.watch(Duration::ZERO)? {
            return Ok(());
        }
        let has_failed = || bench.recorder().start().is_some_and(|start| start.mishap.is_some());
        let had_failed = has_failed();
        let name = self.master.read_text(object::DEVICE_NAME)?;
        let mut version = self.master.read_text(object::SOFTWARE_VERSION)?;
        if let Some(version) = &mut version
            && let Some(minor) = self.master.read_text(MINOR_VERSION)?.filter(|it| it != version)
        {
            *version += &format!(".{minor}");
        }
        let stored_crc = self.master.read(object::STORED_CRC, LONGEST_PAUSE)?;
        let flash_check = match stored_crc {
            Answer::Silence => Answer::Silence,
            _ => self.master.read(object::FLASH_CHECK, FLASH_CHECK_PATIENCE)?,
        };
        // What an application leaves unanswered because it has failed says nothing of its identity.
        if self.watch(Duration::ZERO)? && has_failed() == had_failed {
            let identity = Identity { name, version, stored_crc, flash_check };
            bench.recorder().observation.identity = Some(identity);
        }
        Ok(())
    }

    /// Keeps asking for `time`, and then until it is clear whether the application still answers.
    pub(super) fn watch(&mut self, time: Duration) -> Result<bool, Cancelled> {
        let (bench, end) = (self.master.bench, self.master.now() + time);
        let (mut unanswered_since, mut answers) = (None, 0);
        loop {
            let asked = self.master.now();
            let since = *unanswered_since.get_or_insert(asked);
            let has_answered = self.poll()?;
            let pause = self.master.now() - since;
            if has_answered {
                unanswered_since = None;
                if let Some(start) = bench.recorder().start() {
                    start.longest_pause = start.longest_pause.max(pause);
                }
                if answers % POLLS_PER_SYNC == 0 || asked >= end {
                    self.read_faults()?;
                    self.master.sync()?;
                }
                answers += 1;
            } else if pause >= LONGEST_PAUSE {
                bench.recorder().fell_silent(&bench.chip());
            }
            if asked >= end && (has_answered || pause >= LONGEST_PAUSE) {
                return Ok(has_answered);
            }
            self.master.wait_until(end.min(asked + POLL_INTERVAL))?;
        }
    }

    fn poll(&mut self) -> Result<bool, Cancelled> {
        let has_answered = self.master.read(POLLED[self.polled], PATIENCE)? != Answer::Silence;
        if !has_answered {
            self.polled = (self.polled + 1) % POLLED.len();
        }
        Ok(has_answered)
    }

    fn read_faults(&mut self) -> Result<(), Cancelled> {
        let mut values = [0; 2];
        for (place, object) in [object::ERROR_REGISTER, STATUS_REGISTER].into_iter().enumerate() {
            if self.misses[place] < MOST_MISSES {
                match self.master.read(object, PATIENCE)? {
                    Answer::Value(value) => (values[place], self.misses[place]) = (value, 0),
                    _ => self.misses[place] += 1,
                }
            }
        }
        let mut faults = Faults::default();
        (faults.error_register, faults.status_register) = (values[0] as u8, values[1]);
        let mut recorder = self.master.bench.recorder();
        let moment = recorder.moment_at(self.master.now(), Vec::new());
        recorder.add_faults(&faults, moment);
        Ok(())
    }
}
