//! A whole rollout: its time on emulated buses, and the process's memory on simulated ones.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_images::Image;
use elmbflash_rollout::{BusAddress, Fate, Phase, Rollout, Site};
use elmbflash_simulator::VirtualBus;
use elmbflash_tests::{Setup, elmbflash};

use crate::firmware::Releases;
use crate::packing::peak_memory;
use crate::rack::Rack;

const MEMORY_POLL: Duration = Duration::from_millis(20);

/// From the command's start to its end, with `modules` on each of `buses`.
pub fn time(setup: &Setup, image: &Image, buses: usize, modules: usize) -> Duration {
    let site = Racks { setup, image, modules, clock: Mutex::default() };
    let address = |bus: usize| BusAddress { name: bus.to_string(), bitrate: None };
    let addresses: Vec<_> = (0..buses).map(address).collect();
    let folder = tempfile::tempdir().expect("a temporary directory");
    let summary = Rollout::new(image, "Demo", folder.path(), &addresses).run(&site);
    let rows = summary.expect("the rollout begins").rows;
    assert!(rows.len() == buses * modules && rows.iter().all(|row| row.fate == Fate::Done));
    site.clock.into_inner().expect("no bus panics").latest
}

/// Each emulated bus has a time of its own, so one that waits for another must be moved on.
#[derive(Default)]
struct Clock {
    latest: Duration,
    phase_began: Duration,
}

struct Racks<'a> {
    setup: &'a Setup,
    image: &'a Image,
    modules: usize,
    clock: Mutex<Clock>,
}

impl Site for Racks<'_> {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let seed = self.setup.seed + bus.name.parse::<u64>().expect("a bus's number");
        let mut rack = Rack::new(&Setup { seed, ..self.setup.clone() }, self.modules);
        let (start, clock) = (rack.bus.now(), &self.clock);
        work(&mut Flasher::new(&mut InStep { bus: &mut rack.bus, start, clock }).seed(seed));
        rack.assert_runs(self.image);
        Ok(())
    }

    fn begin(&self, _: Phase<'_>) {
        let mut clock = self.clock.lock().expect("no bus panics");
        clock.phase_began = clock.latest;
    }
}

struct InStep<'a> {
    bus: &'a mut VirtualBus,
    start: Duration,
    clock: &'a Mutex<Clock>,
}

impl Bus for InStep<'_> {
    fn now(&self) -> Duration {
        self.bus.now()
    }

    fn bitrate(&self) -> u32 {
        self.bus.bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.bus.send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        let clock = || self.clock.lock().expect("no bus panics");
        let phase_began = self.start + clock().phase_began;
        self.bus.run_for(phase_began.saturating_sub(self.bus.now()));
        let frame = self.bus.receive(deadline)?;
        if frame.is_some() {
            let mut clock = clock();
            clock.latest = clock.latest.max(self.bus.now() - self.start);
        }
        Ok(frame)
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.bus.flush()
    }
}

/// The peak, in bytes, of `elmbflash rollout` on `buses` full buses of `elmbflash simulate`.
pub fn memory(Releases { chip, old, new }: &Releases, buses: usize) -> u64 {
    let folder = tempfile::tempdir().expect("a temporary directory");
    for (name, image) in [("old.hex", old), ("new.hex", new)] {
        std::fs::write(folder.path().join(name), image.to_hex()).expect("a writable directory");
    }
    let mut simulators: Vec<_> =
        (0..buses).map(|_| Simulator::start(folder.path(), chip.name())).collect();
    let mut command = elmbflash();
    command.args("rollout new.hex --device MiHV --record record --yes".split(' '));
    command.args(simulators.iter_mut().map(|it| format!("--bus={}", it.bus())));
    let log = folder.path().join("log");
    command.stderr(std::fs::File::create(&log).expect("a writable directory"));
    let mut rollout =
        command.current_dir(&folder).stdout(Stdio::null()).spawn().expect("the command starts");
    let mut peak = 0;
    loop {
        peak = peak_memory(rollout.id()).unwrap_or(peak);
        match rollout.try_wait().expect("our own child") {
            Some(status) if status.success() => return peak,
            Some(status) => {
                panic!("{status}: {}", std::fs::read_to_string(&log).unwrap_or_default())
            }
            None => std::thread::sleep(MEMORY_POLL),
        }
    }
}

struct Simulator(Child);

impl Simulator {
    fn start(folder: &Path, chip: &str) -> Self {
        let mut command = elmbflash();
        command.args(["simulate", "--node", "1-127", "--image", "old.hex", "--chip", chip]);
        command.current_dir(folder).stdout(Stdio::piped()).stderr(Stdio::null());
        Self(command.spawn().expect("the simulator starts"))
    }

    fn bus(&mut self) -> String {
        let mut lines = BufReader::new(self.0.stdout.as_mut().expect("a pipe")).lines();
        lines.next().and_then(Result::ok).expect("the simulator names its bus")
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
