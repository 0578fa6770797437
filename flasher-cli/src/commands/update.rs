//! What `flash` and `recover` share: the image, and how to send it.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use elmbflash_flasher::{Options, Protocol, StreamId};
use elmbflash_images::Image;

use super::image_file::{ImageFile, read_keys};
use crate::console::Console;
use crate::failure::Failure;
use crate::values;

#[derive(Args)]
pub struct Update {
    #[command(flatten)]
    image: ImageFile,

    /// Refuse an image that this public key has not signed; repeat it to allow several keys
    #[arg(long = "key", value_name = "PUBLIC.pem", display_order = 20)]
    keys: Vec<PathBuf>,

    /// The image that the modules hold now: send only what differs
    #[arg(long, value_name = "OLD", display_order = 20)]
    from: Option<PathBuf>,

    /// How to send the image; auto picks the best that each module offers
    #[arg(long, default_value = "auto", display_order = 20)]
    protocol: ProtocolChoice,

    /// Add no CRC, as an ELMBio of 64 KiB or more needs; the flash is verified by other means
    #[arg(long, display_order = 50)]
    no_crc: bool,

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
        let keys = read_keys(&self.keys)?;
        let new = self.image.read(console)?;
        let new = if self.no_crc { new.without_crc() } else { new };
        new.check()?;
        if !keys.is_empty() {
            new.verify(&keys)?;
        }
        let old = self.from.as_deref().map(|path| self.image.read_another(path)).transpose()?;
        Ok(Images { new, old })
    }

    pub fn files(&self) -> Vec<&Path> {
        let files = [&self.image.path].into_iter().chain(&self.keys).chain(&self.from);
        files.map(PathBuf::as_path).collect()
    }

    pub fn options<'a>(&self, images: &'a Images) -> Options<'a> {
        let mut options = Options::default();
        options.from = images.old.as_ref();
        options.force = self.image.force;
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
