//! What `flash`, `recover` and `rollout` share: the image, and how to send it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueEnum};
use elmbflash_flasher::{Accept, Options, Protocol, StreamId};
use elmbflash_images::{Image, PublicKey};

use super::image_file::{ImageFile, read_keys, warn_about};
use crate::console::Console;
use crate::failure::Failure;
use crate::values;

#[derive(Args)]
pub struct Release {
    #[command(flatten)]
    pub image: ImageFile,

    /// Refuse an image that this public key has not signed; repeat it to allow several keys
    #[arg(long = "key", value_name = "PUBLIC.pem", display_order = 20)]
    keys: Vec<PathBuf>,

    /// Add no CRC, as an ELMBio of 64 KiB or more needs; the flash is verified by other means
    #[arg(long, display_order = 50)]
    no_crc: bool,
}

impl Release {
    /// Checked as far as is possible without a module.
    pub fn read(&self, console: &Console) -> Result<Image, Failure> {
        let keys = self.read_keys()?;
        self.check(self.image.read_another(&self.image.path)?, &keys, console)
    }

    pub fn read_keys(&self) -> Result<Vec<PublicKey>, Failure> {
        read_keys(&self.keys)
    }

    /// As [`read`](Self::read), for an image that has been read already.
    pub fn check(
        &self,
        image: Image,
        keys: &[PublicKey],
        console: &Console,
    ) -> Result<Image, Failure> {
        self.image.overrule(image.check_processor(), console)?;
        warn_about(&image, console);
        let image = if self.no_crc { image.without_crc() } else { image };
        image.check()?;
        if !keys.is_empty() {
            image.verify(keys)?;
        }
        Ok(image)
    }

    pub fn files(&self) -> Vec<&Path> {
        [&*self.image.path].into_iter().chain(self.key_files()).collect()
    }

    pub fn key_files(&self) -> impl Iterator<Item = &Path> {
        self.keys.iter().map(PathBuf::as_path)
    }
}

#[derive(Args)]
pub struct TrialOptions {
    /// How long the new application must run on the first module [default: 15s for rollout, 0 for
    /// flash]
    #[arg(long, value_name = "TIME", value_parser = duration_or_zero, display_order = 30)]
    pub soak: Option<Duration>,

    /// Allow these intended changes: name, eeprom or faults, separated by commas
    #[arg(long, value_name = "CHANGES", display_order = 30)]
    accept: Vec<Accept>,

    /// Leave the watchdog off in a trial, for an application that takes over 2 s to feed it
    #[arg(long, display_order = 30)]
    pub no_watchdog: bool,

    /// Do not test the image on an emulated copy of the first module
    #[arg(long, display_order = 30)]
    pub no_test: bool,
}

impl TrialOptions {
    pub fn accept(&self) -> Accept {
        self.accept.iter().copied().collect()
    }
}

fn duration_or_zero(text: &str) -> Result<Duration, String> {
    let is_zero = |unit| text.strip_suffix(unit).and_then(|it| it.parse().ok()) == Some(0.0);
    match ["", "ms", "s", "m", "min"].into_iter().any(is_zero) {
        true => Ok(Duration::ZERO),
        false => values::duration(text),
    }
}

#[derive(Args)]
pub struct Update {
    #[command(flatten)]
    release: Release,

    /// The image that the modules hold now: send only what differs
    #[arg(long, value_name = "OLD", display_order = 20)]
    from: Option<PathBuf>,

    /// How to send the image; auto picks the best that each module offers
    #[arg(long, default_value = "auto", display_order = 20)]
    protocol: ProtocolChoice,

    /// The CAN identifier of the stream, 680 to 6DF in hexadecimal
    #[arg(long, value_name = "ID", default_value = "6D0", value_parser = values::stream_id,
          display_order = 50)]
    stream_id: StreamId,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProtocolChoice {
    Auto,
    Elmb,
    Block,
    Stream,
}

/// The files of an [`Update`], read and checked as far as is possible without a module.
pub struct Images {
    pub new: Image,
    old: Option<Image>,
}

impl Update {
    pub fn read(&self, console: &Console) -> Result<Images, Failure> {
        let new = self.release.read(console)?;
        let old = self.from.as_deref().map(|path| self.release.image.read_another(path));
        Ok(Images { new, old: old.transpose()? })
    }

    pub fn files(&self) -> Vec<&Path> {
        self.release.files().into_iter().chain(self.from.as_deref()).collect()
    }

    pub fn options<'a>(&self, images: &'a Images) -> Options<'a> {
        let mut options = Options::default();
        options.from = images.old.as_ref();
        options.force = self.release.image.force;
        options.stream_id = self.stream_id;
        options.protocol = match self.protocol {
            ProtocolChoice::Auto => None,
            ProtocolChoice::Elmb => Some(Protocol::Elmb),
            ProtocolChoice::Block => Some(Protocol::Block),
            ProtocolChoice::Stream => Some(Protocol::Stream),
        };
        options
    }
}
