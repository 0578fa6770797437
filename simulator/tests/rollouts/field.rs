//! Simulated buses that outlive the jobs on them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_flasher::{Event, Flasher, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, ERASED, NodeId};
use elmbflash_rollout::sites::{SiteFile, SiteFileError};
use elmbflash_rollout::{
    Batch, BusAddress, Error, Fate, JobOptions, Rollback, Rollout, Site, Summary,
};
use elmbflash_simulator::{
    BootloaderKind, DeviceId, Module, ModuleBuilder, Port, Running, VirtualBus, When,
};
use tempfile::TempDir;

const BITRATE: u32 = 125_000;
pub const CHIP: Chip = Chip::At90can64;

pub fn node(id: u8) -> NodeId {
    NodeId::new(id).unwrap()
}

pub fn firmware(seed: u64) -> Image {
    let mut code = vec![0; 700 + 100 * seed as usize];
    fastrand::Rng::with_seed(seed).fill(&mut code);
    code[..2].copy_from_slice(&[0x0C, 0x94]);
    Image::from_flash(&code)
}

pub fn old() -> Image {
    firmware(1)
}

pub fn new() -> Image {
    firmware(2)
}

pub fn other_new() -> Image {
    firmware(6)
}

pub fn wipe_calibration(module: &mut Module) {
    module.eeprom_mut()[0x200..0x210].fill(0);
}

/// A site file's entries for these node-IDs.
pub fn listed(device: &str, nodes: impl IntoIterator<Item = u8>) -> String {
    nodes.into_iter().map(|node| format!("{{ node = {node}, device = '{device}' }},")).collect()
}

pub fn module(id: u8) -> ModuleBuilder {
    Module::builder(CHIP, node(id)).image(&old()).unwrap()
}

pub fn original(id: u8) -> ModuleBuilder {
    module(id).bootloader(BootloaderKind::Nikhef)
}

pub fn section(image: &Image) -> Vec<u8> {
    let sealed = image.seal(CHIP).unwrap();
    let mut section = sealed.body().to_vec();
    section.resize(CHIP.trailer_address().0 as usize, ERASED);
    section.extend(sealed.trailer().0);
    section
}

pub struct Rack {
    pub bus: VirtualBus,
    pub ids: Vec<DeviceId<Module>>,
}

/// A job's thread and the test's take turns at a rack.
struct Shared(Rack);

// SAFETY: A rack is not `Send` because it holds `Rc`s and boxed closures. It is reached only through
// `Line::with`, under a mutex, and all that goes in or comes out there is `Send`. So no `Rc` has a
// clone outside, and the simulator keeps nothing in thread-local storage.
unsafe impl Send for Shared {}

#[derive(Clone)]
pub struct Line(Arc<Mutex<Shared>>);

impl Line {
    fn new(modules: Vec<ModuleBuilder>) -> Self {
        let mut bus = VirtualBus::new(BITRATE, 0);
        bus.restart_log(false);
        bus.schedule(When::Time(Duration::from_secs(7200)), |_| panic!("the job hangs"));
        let ids = modules.into_iter().map(|module| bus.attach(module.running())).collect();
        Self(Arc::new(Mutex::new(Shared(Rack { bus, ids }))))
    }

    pub fn with<T: Send>(&self, errand: impl FnOnce(&mut Rack) -> T + Send) -> T {
        errand(&mut self.0.lock().expect("the bus has panicked").0)
    }

    /// Takes a module out, and puts `other` in its place.
    pub fn swap(&self, index: usize, other: ModuleBuilder) {
        self.with(move |Rack { bus, ids }| {
            bus.device_mut(ids[index]).power_off();
            ids[index] = bus.attach(other.running());
        });
    }

    /// Gives `image` an effect on this module, after every frame while it runs.
    pub fn while_running(&self, index: usize, image: &Image, effect: fn(&mut Module)) {
        fn watch(
            bus: &mut VirtualBus,
            id: DeviceId<Module>,
            code: Vec<u8>,
            effect: fn(&mut Module),
        ) {
            let module = bus.device_mut(id);
            if module.running() == Running::Application
                && module.application_section().starts_with(&code)
            {
                effect(module);
            }
            bus.schedule(When::Frames(bus.frame_count() + 1), move |bus| {
                watch(bus, id, code, effect)
            });
        }
        let code = image.bytes().to_vec();
        self.with(move |Rack { bus, ids }| watch(bus, ids[index], code, effect));
    }

    pub fn eeprom(&self, index: usize) -> Vec<u8> {
        self.module(index, |module| module.eeprom().to_vec())
    }

    pub fn flash_operations(&self, index: usize) -> u64 {
        self.module(index, |module| module.flash_operations())
    }

    pub fn module<T: Send + 'static>(
        &self,
        index: usize,
        look: impl FnOnce(&mut Module) -> T + Send + 'static,
    ) -> T {
        self.with(move |rack| look(rack.bus.device_mut(rack.ids[index])))
    }

    pub fn runs(&self, index: usize, image: &Image) -> bool {
        let section = section(image);
        self.module(index, move |it| {
            it.application_section() == section && it.running() == Running::Application
        })
    }

    pub fn was_never_stopped(&self, index: usize) -> bool {
        self.module(index, |it| {
            it.running() == Running::Application
                && it.starts().is_empty()
                && it.flash_operations() == 0
        })
    }

    /// Does `event` once the module has had so many more erases and writes.
    pub fn after_flash_operations(
        &self,
        index: usize,
        count: u64,
        event: impl FnOnce(&mut VirtualBus) + Send + 'static,
    ) {
        fn watch(
            bus: &mut VirtualBus,
            id: DeviceId<Module>,
            count: u64,
            event: impl FnOnce(&mut VirtualBus) + 'static,
        ) {
            if bus.device(id).flash_operations() >= count {
                return event(bus);
            }
            let next = When::Frames(bus.frame_count() + 1);
            bus.schedule(next, move |bus| watch(bus, id, count, event));
        }
        self.with(move |Rack { bus, ids }| {
            let before = bus.device(ids[index]).flash_operations();
            watch(bus, ids[index], before + count, event);
        });
    }
}

/// The host's side of a [`Line`].
struct Remote {
    line: Line,
    now: Duration,
}

impl Remote {
    fn call<T: Send + 'static>(
        &mut self,
        call: impl FnOnce(&mut VirtualBus) -> T + Send + 'static,
    ) -> T {
        let (result, now) = self.line.with(|rack| (call(&mut rack.bus), rack.bus.now()));
        self.now = now;
        result
    }
}

impl Bus for Remote {
    fn now(&self) -> Duration {
        self.now
    }

    fn bitrate(&self) -> u32 {
        BITRATE
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        let frame = *frame;
        self.call(move |bus| bus.send(&frame))
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        self.call(move |bus| bus.receive(deadline))
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.call(Bus::flush)
    }
}

pub type Hook = fn(&Field, &Batch) -> Result<(), String>;

pub struct Field {
    pub lines: Vec<Line>,
    pub names: Vec<String>,
    pub care: JobOptions,
    /// Sets each rollout's other options. The soak is off unless this sets it.
    pub tune: fn(&mut Rollout),
    pub tune_back: fn(&mut Rollback),
    pub before: Option<Hook>,
    /// Each batch, as the hook after it was told.
    pub batches: Mutex<Vec<Batch>>,
    pub approves: bool,
    pub cancel: Arc<AtomicBool>,
    pub warnings: Mutex<Vec<Warning>>,
    pub plans: Mutex<Vec<Summary>>,
    home: TempDir,
}

impl Field {
    /// The buses are called `bus0`, `bus1` and so on.
    pub fn new(buses: impl IntoIterator<Item = Vec<ModuleBuilder>>) -> Self {
        let lines: Vec<_> = buses.into_iter().map(Line::new).collect();
        Self {
            names: (0..lines.len()).map(|index| format!("bus{index}")).collect(),
            lines,
            care: JobOptions::default(),
            tune: |_| (),
            tune_back: |_| (),
            before: None,
            batches: Mutex::default(),
            approves: true,
            cancel: Arc::default(),
            warnings: Mutex::default(),
            plans: Mutex::default(),
            home: TempDir::new().unwrap(),
        }
    }

    pub fn folder(&self) -> PathBuf {
        self.home.path().join("record")
    }

    pub fn addresses(&self) -> Vec<BusAddress> {
        self.names.iter().map(|name| BusAddress { name: name.clone(), bitrate: None }).collect()
    }

    pub fn try_roll_out(&self, image: &Image) -> Result<Summary, Error> {
        let (folder, buses) = (self.folder(), self.addresses());
        self.run(Rollout::new(image, "MiHV", &folder, &buses))
    }

    /// Rolls [`new`] out to the listed `MiHV`s, and [`other_new`] to the `BATC`s. Each text holds one
    /// bus's modules, and the site file calls the buses `rack0`, `rack1` and so on.
    pub fn roll_out_site(&self, buses: &[&str]) -> Summary {
        let mut text = "version = 1\nimages = { MiHV = 'a.hex', BATC = 'b.hex' }\n".to_owned();
        for (index, (port, modules)) in self.names.iter().zip(buses).enumerate() {
            text +=
                &format!("[[bus]]\nname = 'rack{index}'\nport = '{port}'\nmodules = [{modules}]\n");
        }
        for (name, image) in [("a.hex", new()), ("b.hex", other_new())] {
            fs::write(self.home.path().join(name), image.to_hex()).unwrap();
        }
        let file = SiteFile::parse(&self.home.path().join("site.toml"), text.as_bytes()).unwrap();
        self.run(Rollout::of_site(&file, &self.folder(), Ok::<_, SiteFileError>).unwrap()).unwrap()
    }

    /// The images are not programs, so there is nothing to emulate.
    pub fn run(&self, mut rollout: Rollout) -> Result<Summary, Error> {
        (rollout.care, rollout.soak, rollout.no_test) = (self.care.clone(), Duration::ZERO, true);
        (self.tune)(&mut rollout);
        rollout.run(self)
    }

    pub fn journal(&self) -> serde_json::Value {
        serde_json::from_str(&self.text("journal.json")).unwrap()
    }

    /// The node-IDs of each batch since the last call.
    pub fn take_batches(&self) -> Vec<Vec<u8>> {
        let nodes = |batch: Batch| batch.modules.iter().map(|it| it.node.get()).collect();
        self.batches.lock().unwrap().drain(..).map(nodes).collect()
    }

    pub fn roll_out(&self) -> Summary {
        self.try_roll_out(&new()).unwrap()
    }

    pub fn roll_back_on(&self, buses: Vec<BusAddress>) -> Result<Summary, Error> {
        let folder = self.folder();
        let mut rollback = Rollback::new(&folder);
        (rollback.care, rollback.buses) = (self.care.clone(), buses);
        (self.tune_back)(&mut rollback);
        rollback.run(self)
    }

    pub fn roll_back(&self) -> Summary {
        self.roll_back_on(Vec::new()).unwrap()
    }

    pub fn plug_in(&self) {
        self.lines.iter().for_each(|line| line.with(|rack| rack.bus.set_port(Port::Active)));
    }

    pub fn wait(&self, time: Duration) {
        self.lines.iter().for_each(|line| line.with(move |rack| rack.bus.run_for(time)));
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.folder().join(name)).unwrap()
    }

    /// The record's files whose names begin so.
    pub fn files(&self, start: &str) -> Vec<String> {
        let files = snapshot(&self.folder()).into_iter().map(|(name, _)| name);
        files.filter(|name| name.starts_with(start)).collect()
    }

    /// As a new process would be: it has heard nothing yet.
    pub fn flasher_on(&self, index: usize, work: &mut dyn FnMut(&mut Flasher)) {
        let mut bus = Remote { line: self.lines[index].clone(), now: Duration::ZERO };
        while let Ok(Some(_)) = bus.receive(Duration::ZERO) {}
        let observer = |event: &Event| {
            if let Event::Warning { warning, .. } = event {
                self.warnings.lock().unwrap().push(warning.clone());
            }
        };
        let seed = bus.now().as_nanos() as u64;
        work(&mut Flasher::new(&mut bus).seed(seed).cancel_on(&self.cancel).on_event(observer));
    }
}

impl Site for Field {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let index = self.names.iter().position(|name| *name == bus.name);
        let index = index.filter(|&index| index < self.lines.len());
        self.flasher_on(index.ok_or(BusError::new("no such bus", "name another"))?, work);
        Ok(())
    }

    fn approve(&self, plan: &Summary) -> bool {
        self.plans.lock().unwrap().push(plan.clone());
        self.approves
    }

    fn prepares_batches(&self) -> bool {
        self.before.is_some()
    }

    fn before_batch(&self, batch: &Batch) -> Result<(), String> {
        self.before.map_or(Ok(()), |before| before(self, batch))
    }

    fn after_batch(&self, batch: &Batch) -> Result<(), String> {
        self.batches.lock().unwrap().push(batch.clone());
        Ok(())
    }
}

/// Each file's name and content, in order. A file may go while it is looked for.
pub fn snapshot(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let read = |entry: fs::DirEntry| {
        Some((entry.file_name().into_string().ok()?, fs::read(entry.path()).ok()?))
    };
    // The journal first: it names only files that were there before it.
    let journal = fs::read(folder.join("journal.json")).map(|it| ("journal.json".to_owned(), it));
    let others = fs::read_dir(folder).into_iter().flatten().flatten().filter_map(read);
    let mut files: Vec<_> = others.filter(|(name, _)| name != "journal.json").collect();
    files.extend(journal);
    files.sort();
    files
}

/// A letter for each row: Planned, Holds, Left out, Done or Failed.
pub fn fates(summary: &Summary) -> String {
    let letter = |fate: &Fate| match fate {
        Fate::Planned => 'P',
        Fate::Holds => 'H',
        Fate::LeftOut(_) => 'L',
        Fate::Done => 'D',
        _ => 'F',
    };
    summary.rows.iter().map(|row| letter(&row.fate)).collect()
}

pub fn error(summary: &Summary, row: usize) -> &elmbflash_flasher::Error {
    match &summary.rows[row].fate {
        Fate::Failed(error) => error,
        other => panic!("row {row} is {other:?}"),
    }
}
