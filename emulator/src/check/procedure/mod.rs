//! What is done to an application. The image and its control go through the same steps.
//!
//! | Step | Then |
//! |---|---|
//! | The flasher installs and starts it | It is asked for its name, version and CRC, and runs briefly |
//! | The power is cycled | It is made Operational, and runs for the whole time |
//! | The flasher installs it again | It runs briefly |

mod asking;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use elmbflash_flasher::{Cause, Event, Flasher, ModuleState, Options};
use elmbflash_images::Image;
use elmbflash_protocol::{NodeId, eeprom};

use super::master::Master;
use super::observation::HandBack;
use super::{Cancelled, Occasion, Stage};
use crate::{Reset, RestartCause};
use asking::MOST_MISSES;

/// The least time that an application gets to start. NIKHEF's take 3 to 5 s.
pub(super) const START_TIME: Duration = Duration::from_secs(15);
const SHORT_RUN: Duration = Duration::from_secs(2);
/// The bootloader's wait after a power-up.
const WINDOW: Duration = Duration::from_secs(4);
/// About what the steps take, apart from the long run.
pub(super) const OVERHEAD: Duration = Duration::from_secs(20);

/// An application may refuse to hand control back until its outputs are safe.
const HAND_BACK_ATTEMPTS: u32 = 4;

const NMT_START: u8 = 0x01;
const NMT_PRE_OPERATIONAL: u8 = 0x80;

pub(super) struct Procedure<'a, 'b> {
    master: Master<'a, 'b>,
    image: &'a Image,
    run: Duration,
    /// Which of the objects that show a sign of life is asked for next.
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
            let is_renamed = matches!(error.cause, Cause::SignedForOtherDevice { .. });
            if is_renamed {
                self.master.ask_for_bootloader()?;
            }
            self.master.wait(SHORT_RUN)?;
            let refusal = self.hand_back().refusal;
            let may_yield = is_renamed || refusal.is_some_and(|(code, _)| code.is_refusal());
            if attempts == HAND_BACK_ATTEMPTS || !may_yield {
                bench.recorder().fail_hand_back(error.cause.to_string(), &bench.chip());
                return Ok(false);
            }
            attempts += 1;
        }
        if let Some((RestartCause::Reset(Reset::Watchdog), ..)) = self.hand_back().restart {
            // The application may now show its own way of leaving as an error.
            self.misses = [MOST_MISSES; 2];
        }
        Ok(true)
    }

    fn hand_back(&self) -> HandBack {
        self.master.bench.recorder().observation.hand_back.clone().unwrap_or_default()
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
