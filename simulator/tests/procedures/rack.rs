//! Modules on a bus, and firmware for them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{
    Error, Event, Flasher, Options, Outcome, Protocol, Stage, Update, Warning,
};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, ERASED, NodeId, stream};
use elmbflash_simulator::{
    BootloaderKind, DeviceId, Module, ModuleBuilder, Running, Sender, VirtualBus, When,
};

pub const BITRATE: u32 = 125_000;
pub const PROTOCOLS: [Protocol; 3] = [Protocol::Elmb, Protocol::Block, Protocol::Stream];

pub fn node(id: u8) -> NodeId {
    NodeId::new(id).unwrap()
}

pub fn module(id: u8) -> ModuleBuilder {
    Module::builder(Chip::At90can64, node(id))
}

pub fn original(id: u8) -> ModuleBuilder {
    module(id).bootloader(BootloaderKind::Nikhef)
}

/// Random runs and repeats of earlier ones, as in compiled code.
pub fn firmware(length: usize, seed: u64) -> Image {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut code = vec![0x0C, 0x94];
    while code.len() < length {
        code.extend((0..random.u8(2..12)).map(|_| random.u8(..)));
        let from = random.usize(..code.len());
        code.extend_from_within(from..code.len().min(from + random.usize(3..18)));
    }
    Image::from_flash(&code[..length])
}

/// The next version: a few bytes more near the start, so that all the rest moves.
pub fn grown(old: &Image) -> Image {
    let (start, rest) = old.bytes().split_at(100);
    Image::from_flash(&[start, b"a new function", rest].concat())
}

/// Another image of the same length and CRC: it differs by the CRC's polynomial.
pub fn with_same_crc(image: &Image) -> Image {
    let mut code = image.bytes().to_vec();
    code[300..].iter_mut().zip([0x01, 0x10, 0x21]).for_each(|(byte, bits)| *byte ^= bits);
    Image::from_flash(&code)
}

pub fn by(protocol: Protocol) -> Options<'static> {
    let mut options = Options::default();
    options.protocol = Some(protocol);
    options
}

pub fn from(old: &Image) -> Options<'_> {
    let mut options = Options::default();
    options.from = Some(old);
    options
}

pub struct Rack {
    pub bus: VirtualBus,
    pub ids: Vec<DeviceId<Module>>,
}

impl Rack {
    pub fn new(modules: impl IntoIterator<Item = ModuleBuilder>) -> Self {
        let mut bus = VirtualBus::new(BITRATE, 0);
        bus.schedule(When::Time(Duration::from_secs(3600)), |_| panic!("the flasher hangs"));
        let ids = modules.into_iter().map(|module| bus.attach(module.running())).collect();
        Self { bus, ids }
    }

    pub fn module(&self, index: usize) -> &Module {
        self.bus.device(self.ids[index])
    }

    pub fn module_mut(&mut self, index: usize) -> &mut Module {
        self.bus.device_mut(self.ids[index])
    }

    /// As a new process would be: it has heard nothing yet, and the log holds only its own run.
    pub fn flasher(&mut self) -> Flasher<'_> {
        while let Ok(Some(_)) = self.bus.receive(Duration::ZERO) {}
        self.bus.restart_log(true);
        let seed = self.bus.frame_count();
        Flasher::new(&mut self.bus).seed(seed)
    }

    pub fn flash_all(&mut self, ids: &[u8], image: &Image, options: &Options) -> Vec<Outcome> {
        let nodes: Vec<_> = ids.iter().copied().map(node).collect();
        self.flasher().flash(&nodes, image, options).unwrap()
    }

    /// Updates node 1.
    pub fn flash(&mut self, image: &Image, options: &Options) -> Result<Update, Error> {
        self.flash_all(&[1], image, options).remove(0).result
    }

    /// Updates node 1 until it is at least `percent` through `stage`.
    pub fn cancel_flash(&mut self, image: &Image, options: &Options, at: (Stage, u32)) -> Error {
        let cancel = AtomicBool::new(false);
        let observer = |event: &Event| match *event {
            Event::Progress { stage, done, total, .. }
                if stage == at.0 && done * 100 >= total * at.1 =>
            {
                cancel.store(true, Ordering::Relaxed)
            }
            _ => {}
        };
        let mut flasher = self.flasher().cancel_on(&cancel).on_event(observer);
        flasher.flash(&[node(1)], image, options).unwrap().remove(0).result.unwrap_err()
    }

    /// As another master would.
    pub fn send(&mut self, id: u16, data: &[u8]) {
        self.bus.send(&Frame::new(id, data)).unwrap();
        self.bus.run_for(Duration::from_millis(50));
    }

    /// Runs `command`, and gives its warnings too.
    pub fn warned<T>(&mut self, command: impl FnOnce(&mut Flasher) -> T) -> (T, Vec<Warning>) {
        let mut warnings = Vec::new();
        let result = command(&mut self.flasher().on_event(|event| {
            if let Event::Warning { warning, .. } = event {
                warnings.push(warning.clone());
            }
        }));
        (result, warnings)
    }

    pub fn sent(&self) -> impl Iterator<Item = Frame> {
        let log = self.bus.log().iter();
        log.filter(|logged| logged.sender == Sender::Host).map(|logged| logged.frame)
    }

    pub fn stream_frames(&self) -> usize {
        let is_data =
            |frame: &Frame| frame.data_id() == Some(stream::DEFAULT_ID) && frame.data().len() == 8;
        self.sent().filter(is_data).count()
    }

    #[track_caller]
    pub fn assert_runs(&self, index: usize, image: &Image) {
        let module = self.module(index);
        let section = module.application_section();
        let fits = |chip: &Chip| chip.boot_start().0 as usize == section.len();
        let sealed = image.seal(Chip::ALL.into_iter().find(fits).unwrap()).unwrap();
        let mut expected = sealed.body().to_vec();
        expected.resize(sealed.chip().trailer_address().0 as usize, ERASED);
        expected.extend(sealed.trailer().0);
        assert!(section == expected, "module {index} does not hold the image");
        assert_eq!(module.running(), Running::Application);
    }

    #[track_caller]
    pub fn assert_never_stopped(&self, index: usize) {
        let module = self.module(index);
        assert_eq!(module.running(), Running::Application);
        assert_eq!((module.starts().len(), module.flash_operations()), (0, 0));
    }

    #[track_caller]
    pub fn assert_restarted_unchanged(&self, index: usize) {
        let module = self.module(index);
        assert_eq!(module.running(), Running::Application);
        assert_eq!((module.starts().len(), module.flash_operations()), (1, 0));
    }
}

/// `FRAMES=1` prints the last command's frames when a test fails.
impl Drop for Rack {
    fn drop(&mut self) {
        let is_wanted = std::thread::panicking() && std::env::var_os("FRAMES").is_some();
        for logged in self.bus.log().iter().filter(|_| is_wanted) {
            let (time, frame) = (logged.end.as_secs_f64(), logged.frame);
            println!("{time:9.4} {:03X} {:02X?}", frame.id(), frame.data());
        }
    }
}
