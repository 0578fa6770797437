//! Runs an image on the emulated chip, and judges what it does.
//!
//! The real flasher installs the image through the shipped bootloader, in virtual time. No board is
//! attached, so the release that is in service can run beside it as a control: what that does too
//! is not held against the image.
//!
//! ```
//! use std::ops::ControlFlow;
//! use std::time::Duration;
//! use elmbflash_emulator::check::{Test, Verdict};
//! use elmbflash_images::Image;
//! use elmbflash_protocol::Chip;
//!
//! let image = Image::read("../images/prebuilt/demo.hex")?;
//! let mut test = Test::new(Chip::At90can64, &image);
//! test.run = Duration::from_secs(1);
//! let report = test.run(None, &mut |_| ControlFlow::Continue(()))?;
//! assert_eq!(report.verdict, Verdict::Pass, "{}", report.reason());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `plan` | Sets up the chips, and runs the image and the control side by side |
//! | `procedure`, `master` | What is done to each |
//! | `bench`, `recorder`, `waits` | Write down what each does, as an `observation` |
//! | `judge` | A pure function from the observations to the [`Report`] |

mod bench;
mod clock;
mod copy;
mod frames;
mod judge;
mod master;
mod observation;
mod plan;
mod procedure;
mod progress;
mod recorder;
mod report;
mod symbols;
mod waits;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_flasher::Accept;
use elmbflash_images::{Image, ImageError, PublicKey};
use elmbflash_protocol::Chip;

pub(crate) use clock::exact_clock;
pub use copy::{ModuleCopy, test_on_copy};
pub(crate) use plan::made_up_eeprom;
pub use progress::{Progress, Stage};
pub use report::{Check, Occasion, Outcome, Report, Subject, Verdict};
pub use symbols::Symbols;

/// A test of one image. Start from [`Test::new`] and set fields.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Test<'a> {
    /// The module's chip.
    pub chip: Chip,
    /// The image under test.
    pub image: &'a Image,
    /// The chip's clock in Hz. The default is 4 MHz.
    pub clock: u32,
    /// The bus's bit rate. The default is 125 kbit/s.
    pub bitrate: u32,
    /// The name (1008h) that the application must give. The default is the control's.
    pub device: Option<&'a str>,
    /// The release that is in service.
    pub control: Option<&'a Image>,
    /// A module's whole EEPROM. The default is blank but for a serial number, a node-ID and noise
    /// in the place of a miniHV's calibration.
    pub eeprom: Option<&'a [u8]>,
    /// With a key, the bootloader is the secure one.
    pub key: Option<&'a PublicKey>,
    /// How long the application runs after the power-up.
    pub run: Duration,
    /// The changes that are intended, which become warnings.
    pub accept: Accept,
    /// The image's functions, to name the place of a failure.
    pub symbols: Option<&'a Symbols>,
}

/// The observer has cancelled the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the test was cancelled")]
pub struct Cancelled;

/// Why a test gave no verdict.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The observer has cancelled it.
    #[error(transparent)]
    Cancelled(#[from] Cancelled),
    /// No bootloader can be made for the clock, the bit rate and the key.
    #[error(transparent)]
    Bootloader(ImageError),
    /// The control does not suit the chip.
    #[error(transparent)]
    Control(ImageError),
    /// The EEPROM has this many bytes, which is not this chip's size.
    #[error("the EEPROM has {0} bytes, and the {1}'s has {size}", size = .1.eeprom_size())]
    EepromSize(usize, Chip),
    /// The trace could not be written.
    #[error("cannot write the trace: {0}")]
    Trace(#[source] io::Error),
}

impl<'a> Test<'a> {
    /// The default of [`run`](Self#structfield.run).
    pub const DEFAULT_RUN: Duration = Duration::from_secs(60);

    /// A test of `image` alone, at the miniHV's clock.
    pub fn new(chip: Chip, image: &'a Image) -> Self {
        Self {
            chip,
            image,
            clock: 4_000_000,
            bitrate: 125_000,
            device: None,
            control: None,
            eeprom: None,
            key: None,
            run: Self::DEFAULT_RUN,
            accept: Accept::default(),
            symbols: None,
        }
    }

    /// Runs the test. `trace` gets the image's bus in the format of `candump -l`. `observer` is
    /// called many times a second, and may cancel the test. The control runs on a second thread.
    pub fn run(
        &self,
        trace: Option<&mut dyn Write>,
        observer: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Report, Error> {
        plan::run(self, trace, observer)
    }
}

/// Why `chip` cannot be tested, if it cannot.
fn not_emulated(chip: Chip) -> Option<String> {
    let is_ours = matches!(chip, Chip::At90can64 | Chip::At90can128);
    (!is_ours).then(|| format!("the {chip} is not emulated with a bootloader"))
}

fn megahertz(clock: u32) -> String {
    format!("{} MHz", f64::from(clock) / 1e6)
}

fn kilobits(bitrate: u32) -> String {
    format!("{} kbit/s", (f64::from(bitrate) / 100.0).round() / 10.0)
}
