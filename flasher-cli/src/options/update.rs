//! What `flash`, `recover` and `rollout` share: the image, and how to send it.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use elmbflash_flasher::{Options, Protocol, StreamId};
use elmbflash_images::Image;

use super::image_file::{ImageFile, read_keys};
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
        let keys = read_keys(&self.keys)?;
        let image = self.image.read(console)?;
        let image = if self.no_crc { image.without_crc() } else { image };
        image.check()?;
        if !keys.is_empty() {
            image.verify(&keys)?;
        }
        Ok(image)
    }

    pub fn files(&self) -> Vec<&Path> {
        [&self.image.path].into_iter().chain(&self.keys).map(PathBuf::as_path).collect()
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
