//! The test application of each kit, from tests/firmware/kit. Both do the same:
//!
//! - They halve the chip's 8 MHz, and hand frames to the kit from the CAN interrupt.
//! - A timer interrupt changes RAMPZ about twice a millisecond.
//! - They take an [`Order`] on 123h, and answer it with a [`Report`] on 124h.
//! - They describe on 125h each other frame that the kit passes on.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::firmware::repository;
use elmbflash_tests::{CHIPS, Rig, Setup};

pub const NAME: &str = "KitT";
pub const VERSION: &str = "1.2.3-rc4+567890";
pub const ORDER_ID: u16 = 0x123;
pub const REPORT_ID: u16 = 0x124;
pub const ECHO_ID: u16 = 0x125;

/// The application's timer counts in these.
const TICK: Duration = Duration::from_micros(2);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub struct Application {
    pub label: String,
    pub chip: Chip,
    pub image: Image,
}

static APPLICATIONS: LazyLock<Vec<Application>> = LazyLock::new(|| {
    let both = |chip: Chip| {
        let hex = format!("tests/firmware/kit-test-{}.hex", chip.name().to_lowercase());
        let rust = Image::read(repository(&hex)).expect("the file of scripts/firmware");
        let c = c_application(chip, &["-Os", "-DABOVE_64_KIB"][..1 + usize::from(is_large(chip))]);
        [("C", c), ("Rust", rust)].map(|(kit, image)| Application {
            label: format!("{kit} on the {chip}"),
            chip,
            image,
        })
    };
    CHIPS.into_iter().flat_map(both).collect()
});

/// Each kit on each chip. A failed test's output ends with the one that failed.
pub fn applications() -> impl Iterator<Item = &'static Application> {
    APPLICATIONS.iter().inspect(|application| println!("{}", application.label))
}

pub fn is_large(chip: Chip) -> bool {
    chip == Chip::At90can128
}

impl Application {
    pub fn setup(&self) -> Setup {
        setup_holding(self.chip, &self.image)
    }

    pub fn running(&self) -> Rig {
        running(&self.setup())
    }
}

pub fn setup_holding(chip: Chip, image: &Image) -> Setup {
    Setup::new(chip).at(8_000_000, 125_000).holding(image)
}

/// A rig whose application has sent its boot-up message.
pub fn running(setup: &Setup) -> Rig {
    let mut rig = setup.rig();
    rig.emergency();
    rig.reset_node();
    rig.boot_up();
    rig
}

/// What the application does from now on.
#[derive(Clone, Copy, Default)]
pub struct Order {
    pub refuses: bool,
    /// A wait in each turn of the main loop.
    pub loop_ms: u8,
    pub driver_is_full: bool,
    /// The timer interrupt then moves the EEPROM's address, and writes byte 0300h half the time.
    pub writes_eeprom: bool,
}

#[derive(Debug)]
pub struct Report {
    /// The longest call of the kit's poll function since the last report, interrupts included.
    pub longest_pause: Duration,
    pub times_asked_to_stop: u8,
    pub reset_cause: u8,
    pub node_id: u8,
}

#[track_caller]
pub fn order(rig: &mut Rig, order: Order) -> Report {
    let Order { refuses, loop_ms, driver_is_full, writes_eeprom } = order;
    rig.send(ORDER_ID, &[refuses.into(), loop_ms, driver_is_full.into(), writes_eeprom.into()]);
    let [low, high, times_asked_to_stop, reset_cause, node_id] =
        rig.expect(REPORT_ID).try_into().expect("five bytes");
    let longest_pause = TICK * u16::from_le_bytes([low, high]).into();
    Report { longest_pause, times_asked_to_stop, reset_cause, node_id }
}

#[track_caller]
pub fn report(rig: &mut Rig) -> Report {
    order(rig, Order::default())
}

pub fn c_application(chip: Chip, flags: &[&str]) -> Image {
    let identity = [("NAME", NAME), ("VERSION", VERSION)]
        .map(|(macro_name, text)| format!("-DELMBFLASH_{macro_name}=\"{text}\""));
    let flags = [flags, &[&identity[0], &identity[1]]].concat();
    compile(chip, "main.c", &flags)
}

/// Links a file of tests/firmware/kit with the C kit and a new project's CAN driver.
pub fn compile(chip: Chip, main: &str, flags: &[&str]) -> Image {
    let folder = tempfile::tempdir().unwrap();
    let elf = folder.path().join("application.elf");
    run(avr_gcc(chip, &elf)
        .args(["-DF_CPU=4000000UL", "-DBITRATE=125000UL", "-DCAN_TIMING=0x020E18UL"])
        .args(flags)
        .arg(repository("tests/firmware/kit").join(main))
        .args(["templates/c/can.c", "kits/c/elmbflash.c"]));
    Image::read(elf).unwrap()
}

pub fn avr_gcc(chip: Chip, output: &Path) -> Command {
    let mut command = Command::new("avr-gcc");
    command.current_dir(repository("flasher-cli"));
    command.arg(format!("-mmcu={}", chip.name().to_lowercase()));
    command.args(["-std=c99", "-Wall", "-Wextra", "-Werror", "-Ikits/c", "-Itemplates/c", "-o"]);
    command.arg(output);
    command
}

/// Runs a program that must succeed, and returns its stdout and stderr.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}\n{text}");
    text
}
