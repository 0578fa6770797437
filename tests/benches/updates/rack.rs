//! Emulated modules in service on one bus, and the time that it takes to update them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{Action, Flasher, Options};
use elmbflash_images::Image;
use elmbflash_protocol::{NMT_ID, NMT_RESET_NODE, NodeId};
use elmbflash_simulator::{DeviceId, Faults, Sender, VirtualBus, When};
use elmbflash_tests::chip::EmulatedChip;
use elmbflash_tests::firmware::sealed_section;
use elmbflash_tests::{Setup, elmbflash};

/// Between host and wire, each way: a USB adapter is polled once a millisecond.
const LATENCY: Duration = Duration::from_micros(500);
const WATCH_INTERVAL: Duration = Duration::from_millis(5);
const START_INTERVAL: Duration = Duration::from_millis(50);

pub struct Rack {
    pub bus: VirtualBus,
    modules: Vec<(NodeId, DeviceId<EmulatedChip>)>,
    seed: u64,
}

impl Rack {
    /// `count` modules from node 1 on, each running the application of `setup`.
    pub fn new(setup: &Setup, count: usize) -> Self {
        Self::at(setup, NodeId::all().take(count))
    }

    /// As [`new`](Self::new), at these node-IDs.
    pub fn at(setup: &Setup, nodes: impl Iterator<Item = NodeId>) -> Self {
        let mut bus = VirtualBus::new(setup.bitrate, setup.seed);
        bus.set_latency(LATENCY);
        let attach = |node: NodeId| {
            let seed = setup.seed << 8 | u64::from(node.get());
            (node, bus.attach(Setup { node, seed, ..setup.clone() }.module()))
        };
        let modules: Vec<_> = nodes.map(attach).collect();
        start_applications(&mut bus, &modules);
        Self { bus, modules, seed: setup.seed }
    }

    /// Each module misses this share of the frames, at random.
    pub fn losing(mut self, share: f64) -> Self {
        self.bus.set_faults(Faults { loss_to_devices: share, ..Faults::default() });
        self
    }

    /// The host misses that share too.
    pub fn losing_both_ways(mut self, share: f64) -> Self {
        self.bus.set_faults(Faults::loss(share));
        self
    }

    /// Backs up the first module's flash, which must be `image`, as `elmbflash read` does. The
    /// application's own flash check, which comes first, is left out.
    pub fn read_flash(&mut self, image: &Image) -> Duration {
        let node = self.modules[0].0;
        let backup = self.reader().read_flash(node);
        let sealed = image.seal(self.chip().chip()).expect("an image that fits");
        assert!(backup.expect("the backup succeeds").bytes == sealed.body(), "a wrong backup");
        self.time_to_restart()
    }

    /// Backs up the first module's EEPROM.
    pub fn read_eeprom(&mut self) -> Duration {
        let node = self.modules[0].0;
        let backup = self.reader().read_eeprom(node);
        assert!(
            backup.expect("the backup succeeds").bytes == self.chip().eeprom(),
            "a wrong backup"
        );
        self.time_to_restart()
    }

    fn reader(&mut self) -> Flasher<'_> {
        let mut flasher = Flasher::new(&mut self.bus).seed(self.seed);
        flasher.allow_corrupt(true);
        flasher
    }

    /// Verifies `nodes`, of which those on the bus must hold `image`, as `elmbflash verify` does.
    pub fn verify(&mut self, nodes: &[NodeId], image: &Image) -> Duration {
        let start = self.bus.now();
        let results = Flasher::new(&mut self.bus).seed(self.seed).verify_all(nodes, image);
        let verified =
            results.iter().filter(|(_, it)| it.as_ref().is_ok_and(|it| it.flash_checked));
        assert!(verified.map(|(node, _)| node).eq(self.modules.iter().map(|(node, _)| node)));
        self.bus.now() - start
    }

    fn time_to_restart(&self) -> Duration {
        let boot_up =
            last_boot_up(&self.bus, self.modules[0].0).expect("the application's boot-up");
        boot_up - first_from_host(&self.bus)
    }

    /// Each module must hold its image byte for byte, and have been started.
    pub fn assert_runs<'a>(&self, image_of: impl Fn(NodeId) -> &'a Image) {
        for &module in &self.modules {
            update_time(&self.bus, &[module], image_of(module.0));
        }
    }

    /// The first module's chip.
    pub fn chip(&self) -> &EmulatedChip {
        self.bus.device(self.modules[0].1)
    }

    /// Updates every module with the library behind `elmbflash flash`.
    pub fn update(&mut self, image: &Image, options: &Options) -> Duration {
        let nodes: Vec<NodeId> = self.modules.iter().map(|&(node, _)| node).collect();
        let outcomes = Flasher::new(&mut self.bus).seed(self.seed).flash(&nodes, image, options);
        for outcome in outcomes.expect("the update begins") {
            let update = outcome.result.expect("the update succeeds");
            assert!(update.action == Action::Flashed && update.confirmed, "{update:?}");
        }
        update_time(&self.bus, &self.modules, image)
    }

    /// Also tells how long after the first frame on `id` the first module began to change its flash.
    pub fn update_and_watch(&mut self, image: &Image, id: u16) -> (Duration, Duration) {
        let first_change = Rc::new(Cell::new(Duration::ZERO));
        watch_flash(&mut self.bus, self.modules[0].1, first_change.clone());
        let whole = self.update(image, &Options::default());
        let first = self.bus.log().iter().find(|logged| logged.frame.data_id() == Some(id));
        (whole, first_change.get() - first.expect("a frame on that identifier").start)
    }
}

/// Updates one module with the `elmbflash` process, through an slcan adapter on a pseudo-terminal.
/// The emulator follows the wall clock, so the host's own work and delays count too.
pub fn update_by_process(setup: &Setup, image: &Image, old: Option<&Image>, how: &str) -> Duration {
    let mut rig = setup.rig();
    let modules = [(rig.node, rig.id)];
    start_applications(&mut rig.bus, &modules);
    let directory = tempfile::tempdir().expect("a temporary directory");
    let save = |name: &str, image: &Image| {
        let path = directory.path().join(name);
        std::fs::write(&path, image.to_hex()).expect("a writable directory");
        path
    };
    let mut command = elmbflash();
    command.arg("flash").arg(save("new.hex", image));
    command.args(["--protocol", how, "--node", &setup.node.get().to_string()]);
    if let Some(old) = old {
        command.arg("--from").arg(save("old.hex", old));
    }
    let output = rig.serve(|port| {
        command.arg(format!("--bus=slcan:{port}"));
        command
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    update_time(&rig.bus, &modules, image)
}

/// Cuts the bootloaders' windows short, and leaves a quiet bus with an empty log.
fn start_applications(bus: &mut VirtualBus, modules: &[(NodeId, DeviceId<EmulatedChip>)]) {
    let deadline = bus.now() + Duration::from_secs(30);
    bus.run_for(START_INTERVAL);
    for &(node, _) in modules {
        bus.send(&Frame::new(NMT_ID, &[NMT_RESET_NODE, node.get()])).expect("a module listens");
    }
    while modules.iter().any(|&(node, _)| last_boot_up(bus, node).is_none()) {
        assert!(bus.now() < deadline, "the old application does not start");
        bus.run_for(START_INTERVAL);
    }
    bus.run_for(START_INTERVAL);
    while bus.receive(bus.now()).expect("a plugged-in adapter").is_some() {}
    bus.restart_log(true);
}

/// From the host's first frame to the last boot-up. Every flash must be right, byte for byte.
fn update_time(
    bus: &VirtualBus,
    modules: &[(NodeId, DeviceId<EmulatedChip>)],
    image: &Image,
) -> Duration {
    let boot_ups = modules.iter().map(|&(node, id)| {
        let chip = bus.device(id);
        assert!(chip.application_section() == sealed_section(chip.chip(), image), "a wrong flash");
        assert_eq!((chip.eeprom_writes(), chip.watchdog_resets()), (0, 0));
        last_boot_up(bus, node).expect("the new application's boot-up")
    });
    boot_ups.max().expect("a module") - first_from_host(bus)
}

fn first_from_host(bus: &VirtualBus) -> Duration {
    let first = bus.log().iter().find(|logged| logged.sender == Sender::Host);
    first.expect("a frame from the host").start
}

fn last_boot_up(bus: &VirtualBus, node: NodeId) -> Option<Duration> {
    let boot_up = Frame::new(node.boot_up_id(), &[0]);
    bus.log().iter().rfind(|logged| logged.frame == boot_up).map(|logged| logged.end)
}

fn watch_flash(bus: &mut VirtualBus, id: DeviceId<EmulatedChip>, first_change: Rc<Cell<Duration>>) {
    if bus.device(id).flash_operations().is_empty() {
        let next = When::Time(bus.now() + WATCH_INTERVAL);
        bus.schedule(next, move |bus| watch_flash(bus, id, first_change));
    } else {
        first_change.set(bus.now());
    }
}
