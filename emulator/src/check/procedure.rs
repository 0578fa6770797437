//! What is done to an application. The image and its control go through the same steps.
//!
//! | Step | Then |
//! |---|---|
//! | The flasher installs and starts it | It is asked for its name, version and CRC, and runs briefly |
//! | The power is cycled | It is made Operational, and runs for the whole time |
//! | The flasher installs it again | It runs briefly |
//!
//! While it runs it is asked four times a second whether it is there, and once a second it gets a
//! SYNC and is asked for its faults.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use elmbflash_flasher::{Cause, Event, Faults, Flasher, ModuleState, Options};
use elmbflash_images::Image;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::{NodeId, eeprom};

use super::master::Master;
use super::observation::{Answer, Identity};
use super::{Cancelled, Occasion, Stage, is_refusal};
use crate::{Reset, RestartCause};

/// The least time that an application gets to start. NIKHEF's take 3 to 5 s.
pub(super) const START_TIME: Duration = Duration::from_secs(15);
/// An application that leaves every request unanswered for this long has stopped.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const SHORT_RUN: Duration = Duration::from_secs(2);
/// The bootloader's wait after a power-up.
const WINDOW: Duration = Duration::from_secs(4);
/// About what the steps take, apart from the long run.
pub(super) const OVERHEAD: Duration = Duration::from_secs(20);

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const POLLS_PER_SYNC: u32 = 4;
const PATIENCE: Duration = Duration::from_millis(500);
/// An application may check its flash a few bytes in each pass of a slow main loop.
const FLASH_CHECK_PATIENCE: Duration = Duration::from_secs(60);
/// A register that goes unanswered this often in a row does not exist.
const MOST_MISSES: u32 = 3;
/// An application may refuse to hand control back until its outputs are safe.
const HAND_BACK_ATTEMPTS: u32 = 4;

const NMT_START: u8 = 0x01;
const NMT_PRE_OPERATIONAL: u8 = 0x80;
const STATUS_REGISTER: Object = Object { index: 0x1002, sub: 0 };
const MINOR_VERSION: Object = Object { sub: 1, ..object::SOFTWARE_VERSION };
/// Any reply is a sign of life, but some applications ignore what they do not have.
const POLLED: [Object; 3] = [object::DEVICE_TYPE, object::ERROR_REGISTER, object::DEVICE_NAME];

pub(super) struct Procedure<'a, 'b> {
    master: Master<'a, 'b>,
    image: &'a Image,
    run: Duration,
    /// The place in [`POLLED`] of the object to ask for next.
    polled: usize,
    /// How often in a row 1001h and 1002h have gone without a value.
    misses: [u32; 2],
}

impl<'a, 'b> Procedure<'a, 'b> {
    pub fn new(master: Master<'a, 'b>, image: &'a Image, run: Duration) -> Self {
        Self { master, image, run, polled: 0, misses: [0; 2] }
    }

    /// The first step alone. It tells whether the image was installed.
    pub fn first_start(&mut self) -> Result<bool, Cancelled> {
        let bench = self.master.bench;
        if let Err(error) = self.update(Occasion::Update)? {
            bench.recorder().observation.not_installed = Some(error.cause.to_string());
            return Ok(false);
        }
        if self.await_arrival(self.run.max(START_TIME))? {
            self.identify()?;
            self.watch(SHORT_RUN.min(self.run))?;
        }
        self.await_idle_eeprom().map(|()| true)
    }

    /// All the steps. None is left out because an earlier one went wrong, unless it cannot be made.
    pub fn whole(&mut self) -> Result<(), Cancelled> {
        let bench = self.master.bench;
        if !self.first_start()? {
            return Ok(());
        }
        let has_arrived = bench.recorder().observation.has_arrived();
        let limit = if has_arrived { self.run.max(START_TIME) } else { START_TIME };
        let end = self.master.now() + WINDOW + self.run;
        bench.recorder().expect_start(Occasion::PowerUp, &bench.chip());
        bench.chip().reset(Reset::PowerOn);
        if !self.await_arrival(WINDOW + limit)? {
            return self.master.wait_until(end);
        }
        self.identify()?;
        self.master.command(NMT_START)?;
        let is_running = self.watch(self.run)?;
        if is_running && self.update_again()? && self.await_arrival(limit)? {
            self.watch(SHORT_RUN.min(self.run))?;
        }
        self.await_idle_eeprom()
    }

    /// Runs the flasher until the application has started. The flasher's own look at the application
    /// is cut short, and a failure to start is left to the recorder.
    fn update(
        &mut self,
        occasion: Occasion,
    ) -> Result<Result<(), elmbflash_flasher::Error>, Cancelled> {
        use elmbflash_flasher::Stage::{Confirming, Starting};
        let bench = self.master.bench;
        let node = match occasion {
            Occasion::Update => {
                NodeId::from_eeprom(bench.chip().eeprom()[usize::from(eeprom::NODE_ID)])
            }
            _ => self.master.node(),
        };
        let starts = bench.recorder().observation.starts.len();
        let was_started = || bench.recorder().observation.starts.len() > starts;
        let has_started = AtomicBool::new(false);
        let follow = |event: &Event| match event {
            Event::Progress { stage: Starting, .. } if !was_started() => {
                bench.recorder().expect_start(occasion, &bench.chip());
                bench.stage.set(Stage::Running);
            }
            Event::Progress { stage: Confirming, .. } => has_started.store(true, Ordering::Relaxed),
            _ => {}
        };
        let mut options = Options::default();
        (options.force, options.reflash) = (true, true);
        let mut flasher = Flasher::new(&mut *self.master.bus)
            .seed(starts as u64)
            .on_event(follow)
            .cancel_on(&has_started);
        let outcomes = flasher.flash(&[node], self.image, &options);
        bench.check_cancelled()?;
        let result =
            outcomes.and_then(|all| all.into_iter().try_for_each(|it| it.result.map(drop)));
        Ok(match result {
            Err(error) if was_started() && error.state == Some(ModuleState::Written) => Ok(()),
            Err(error) if matches!(error.cause, Cause::KeepsResetting(_)) && was_started() => {
                Ok(())
            }
            result => result,
        })
    }

    /// Tells whether the application handed control back and was installed again.
    fn update_again(&mut self) -> Result<bool, Cancelled> {
        let bench = self.master.bench;
        bench.stage.set(Stage::UpdatingAgain);
        self.master.command(NMT_PRE_OPERATIONAL)?;
        bench.recorder().expect_hand_back();
        let mut attempts = 1;
        while let Err(error) = self.update(Occasion::SecondUpdate)? {
            // The flasher does not stop a module whose name is not the signed one.
            if matches!(error.cause, Cause::SignedForOtherDevice { .. }) {
                bench.recorder().observation.hand_back = None;
                return Ok(false);
            }
            self.master.wait(SHORT_RUN)?;
            let refusal =
                bench.recorder().observation.hand_back.as_ref().and_then(|it| it.refusal.clone());
            if attempts == HAND_BACK_ATTEMPTS || !refusal.is_some_and(|(code, _)| is_refusal(code))
            {
                bench.recorder().fail_hand_back(error.cause.to_string(), &bench.chip());
                return Ok(false);
            }
            attempts += 1;
        }
        let restart =
            bench.recorder().observation.hand_back.as_ref().and_then(|it| it.restart.clone());
        if let Some((RestartCause::Reset(Reset::Watchdog), ..)) = restart {
            // The application may now show its own way of leaving as an error.
            self.misses = [MOST_MISSES; 2];
        }
        Ok(true)
    }

    /// Tells whether the application was heard within `limit`.
    fn await_arrival(&mut self, limit: Duration) -> Result<bool, Cancelled> {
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
    fn identify(&mut self) -> Result<(), Cancelled> {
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
    fn watch(&mut self, time: Duration) -> Result<bool, Cancelled> {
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

    /// A power cut in the middle of a write would spoil data, and the test would be to blame.
    fn await_idle_eeprom(&mut self) -> Result<(), Cancelled> {
        let (bench, end) = (self.master.bench, self.master.now() + START_TIME);
        loop {
            let writes = bench.chip().eeprom_writes();
            self.master.wait(Duration::from_millis(50))?;
            if bench.chip().eeprom_writes() == writes || self.master.now() >= end {
                return Ok(());
            }
        }
    }
}
