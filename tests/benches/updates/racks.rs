//! A site of emulated racks, and the time that a job takes on it.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_protocol::NodeId;
use elmbflash_rollout::{BusAddress, Notice, Phase, Site};
use elmbflash_simulator::VirtualBus;

use crate::process::user_time;
use crate::rack::Rack;

/// After so much of the wall clock without work, a job listens to a bus for so much of the bus's time.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_LISTENING: Duration = Duration::from_millis(1);

/// The buses' ports are their numbers.
pub struct Racks<'a> {
    build: &'a (dyn Fn(usize) -> Rack + Sync),
    check: &'a (dyn Fn(&Rack) + Sync),
    clock: Mutex<Clock>,
}

/// Each emulated bus has a time of its own, so one that waits for another must be moved on.
#[derive(Default)]
struct Clock {
    latest: Duration,
    phase_began: Duration,
    /// These two are processor time.
    test_began: Duration,
    testing: Duration,
}

impl<'a> Racks<'a> {
    /// Each rack is made by `build`, and given to `check` at the job's end.
    pub fn new(
        build: &'a (dyn Fn(usize) -> Rack + Sync),
        check: &'a (dyn Fn(&Rack) + Sync),
    ) -> Self {
        Self { build, check, clock: Mutex::default() }
    }

    /// From the job's start to the last frame that it received.
    pub fn elapsed(&self) -> Duration {
        self.clock().latest
    }

    /// The processor time of the tests on emulated copies. It is true only if no other bus works.
    pub fn testing_time(&self) -> Duration {
        self.clock().testing
    }

    fn clock(&self) -> MutexGuard<'_, Clock> {
        self.clock.lock().expect("no bus panics")
    }
}

impl Site for Racks<'_> {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let number = bus.name.parse().expect("a bus's number");
        let mut rack = (self.build)(number);
        let (start, last_used) = (rack.bus.now(), Instant::now());
        let mut bus = InStep { bus: &mut rack.bus, start, last_used, site: self };
        work(&mut Flasher::new(&mut bus).seed(number as u64 + 1));
        (self.check)(&rack);
        Ok(())
    }

    fn begin(&self, _: Phase<'_>) {
        let mut clock = self.clock();
        clock.phase_began = clock.latest;
    }

    fn notify(&self, _: &str, _: NodeId, notice: &Notice) {
        let mut clock = self.clock();
        match notice {
            Notice::Testing => clock.test_began = user_time(),
            Notice::TestPassed => clock.testing = clock.testing + user_time() - clock.test_began,
            Notice::TestUndecided(reason) => eprintln!("the test on a copy is undecided: {reason}"),
            _ => {}
        }
    }
}

struct InStep<'a> {
    bus: &'a mut VirtualBus,
    /// The bus's time that stands for the job's start.
    start: Duration,
    last_used: Instant,
    site: &'a Racks<'a>,
}

impl Bus for InStep<'_> {
    fn now(&self) -> Duration {
        self.bus.now()
    }

    fn bitrate(&self) -> u32 {
        self.bus.bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.last_used = Instant::now();
        self.bus.send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        // How long a bus idles depends on the computer's load, so that time does not count.
        if self.last_used.elapsed() >= IDLE_POLL && deadline == self.bus.now() + IDLE_LISTENING {
            self.start += IDLE_LISTENING;
        }
        let phase_began = self.start + self.site.clock().phase_began;
        self.bus.run_for(phase_began.saturating_sub(self.bus.now()));
        let frame = self.bus.receive(deadline)?;
        if frame.is_some() {
            let mut clock = self.site.clock();
            clock.latest = clock.latest.max(self.bus.now().saturating_sub(self.start));
        }
        self.last_used = Instant::now();
        Ok(frame)
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.bus.flush()
    }
}
