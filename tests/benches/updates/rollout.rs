//! A whole rollout: its time on emulated buses, and its requests and memory on simulated ones.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::BusError;
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId, PAGE_SIZE};
use elmbflash_rollout::{BusAddress, Fate, Rollout, Site};
use elmbflash_simulator::{BootloaderKind, Module, VirtualBus};
use elmbflash_tests::firmware::sealed_section;
use elmbflash_tests::{Setup, elmbflash};

use crate::firmware::Releases;
use crate::process::peak_memory;
use crate::rack::Rack;
use crate::racks::Racks;

const MEMORY_POLL: Duration = Duration::from_millis(20);

/// What a rollout took.
pub struct Times {
    /// From the command's start to its last frame.
    pub emulated: Duration,
    /// The processor time of its tests on emulated copies, which is not part of that.
    pub testing: Duration,
}

/// A rollout without a soak, with `modules` on each of `buses`.
pub fn time(setup: &Setup, image: &Image, buses: usize, modules: usize) -> Times {
    let build = |bus| Rack::new(&Setup { seed: setup.seed + bus as u64, ..setup.clone() }, modules);
    let check = |rack: &Rack| rack.assert_runs(|_| image);
    let site = Racks::new(&build, &check);
    let address = |bus: usize| BusAddress { name: bus.to_string(), bitrate: None };
    let addresses: Vec<_> = (0..buses).map(address).collect();
    let folder = tempfile::tempdir().expect("a temporary directory");
    let mut rollout = Rollout::new(image, "Demo", folder.path(), &addresses);
    // The modules hold the demo, and the benchmark's application has a name of its own.
    (rollout.soak, rollout.accept.name) = (Duration::ZERO, true);
    let rows = rollout.run(&site).expect("the rollout begins").rows;
    assert_eq!(rows.len(), buses * modules);
    rows.iter().for_each(|row| assert_eq!(row.fate, Fate::Done));
    Times { emulated: site.elapsed(), testing: site.testing_time() }
}

/// The frames that a rollout with `--quick-backup` sends to `modules` simulated ones with NIKHEF's
/// bootloader, against the requests for one flash, their EEPROMs, and each one's write and read-back.
pub fn quick_backup(chip: Chip, [old, new]: [&Image; 2], modules: usize) -> f64 {
    let site = Originals { chip, old, new, modules, frames: AtomicU64::new(0) };
    let folder = tempfile::tempdir().expect("a temporary directory");
    let bus = [BusAddress { name: "0".into(), bitrate: None }];
    let mut rollout = Rollout::new(new, "MiHV", folder.path(), &bus);
    (rollout.soak, rollout.no_test, rollout.quick_backup) = (Duration::ZERO, true, true);
    let rows = rollout.run(&site).expect("the rollout begins").rows;
    assert!(rows.len() == modules && rows.iter().all(|row| row.fate == Fate::Done));

    let length = new.bytes().len();
    let each = usize::from(chip.eeprom_size()) + 2 * length + length.div_ceil(PAGE_SIZE);
    site.frames.into_inner() as f64 / (chip.boot_start().0 as usize + modules * each) as f64
}

struct Originals<'a> {
    chip: Chip,
    old: &'a Image,
    new: &'a Image,
    modules: usize,
    frames: AtomicU64,
}

impl Site for Originals<'_> {
    fn connect(&self, _: &BusAddress, work: &mut dyn FnMut(&mut Flasher)) -> Result<(), BusError> {
        let mut bus = VirtualBus::new(125_000, 1);
        bus.restart_log(false);
        let attach = |node| {
            let module = Module::builder(self.chip, node).bootloader(BootloaderKind::Nikhef);
            bus.attach(module.image(self.old).expect("an image that fits").running())
        };
        let modules: Vec<_> = NodeId::all().take(self.modules).map(attach).collect();
        work(&mut Flasher::new(&mut bus).seed(1));
        let wanted = sealed_section(self.chip, self.new);
        assert!(modules.iter().all(|&id| bus.device(id).application_section() == wanted));
        self.frames.store(bus.host_frame_count(), Ordering::Relaxed);
        Ok(())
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
    command.args("rollout new.hex --device MiHV --record record --yes --soak 0".split(' '));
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
