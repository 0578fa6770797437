//! The image that a command is given, and the keys to check it with.

use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_images::{Image, ImageError, PublicKey, SealedImage};
use elmbflash_protocol::Chip;
use serde::Serialize;

use crate::console::{self, Console};
use crate::failure::Failure;
use crate::files::{Input, Output};

#[derive(Args)]
pub struct ImageFile {
    /// The firmware: Intel HEX, ELF or raw binary; - for stdin
    #[arg(value_name = "IMAGE")]
    pub path: PathBuf,

    /// IMAGE is a whole-chip dump: leave out its boot section
    #[arg(long, display_order = 50)]
    drop_bootloader: bool,

    /// Take IMAGE even if it seems to be for another chip, or not to be AVR code
    #[arg(long, display_order = 50)]
    pub force: bool,
}

impl ImageFile {
    /// Refuses what is not for any of our chips, unless forced.
    pub fn read(&self, console: &Console) -> Result<Image, Failure> {
        let image = self.read_another(&self.path)?;
        self.overrule(image.check_processor(), console)?;
        warn_about(&image, console);
        Ok(image)
    }

    /// Reads a second image, with no refusal that `--force` would lift and no warning.
    pub fn read_another(&self, path: &Path) -> Result<Image, Failure> {
        let image = read_image(path)?;
        Ok(if self.drop_bootloader { image.drop_bootloader() } else { image })
    }

    /// Refuses an image that names a chip of another family than `chip`, unless forced, and warns
    /// of another size.
    pub fn check_built_for(
        &self,
        image: &Image,
        chip: Chip,
        console: &Console,
    ) -> Result<(), Failure> {
        let verdict = image.check_built_for(chip);
        if let Ok(Some(warning)) = &verdict {
            console.warn(format_args!("{}: {warning}", image.name()));
        }
        self.overrule(verdict.map(drop), console)
    }

    /// With `--force`, a refusal becomes a warning.
    pub fn overrule(
        &self,
        verdict: Result<(), ImageError>,
        console: &Console,
    ) -> Result<(), Failure> {
        match verdict {
            Err(error) if self.force => console.warn(format_args!("{error}; taken for --force")),
            verdict => verdict?,
        }
        Ok(())
    }
}

pub fn warn_about(image: &Image, console: &Console) {
    for warning in image.warnings() {
        console.warn(format_args!("{}: {warning}", image.name()));
    }
}

/// For a file that is written, or shown, before anybody knows which module it is for.
pub fn warn_of_hang(image: &Image, sealed: &SealedImage, console: &Console) {
    if !sealed.hangs_elmbio() {
        return;
    }
    let (name, length) = (image.name(), sealed.length().0);
    let outcome = match image.elmbio_version() {
        Some(version) => format!("this {version} will never start"),
        None => "an application based on NIKHEF's ELMBio or ELMBfw never starts".into(),
    };
    console.warn(format_args!(
        "{name}: sealed, it is {length} bytes long, and from 64 KiB on {outcome}; take off any \
         padding, make it smaller, or flash the unsealed file with --no-crc"
    ));
}

pub fn read_image(path: &Path) -> Result<Image, Failure> {
    let Input { name, content } = Input::read(path)?;
    Ok(Image::parse(&name, &content)?)
}

/// The first key of a file, for a use that takes only one. It warns if the file has more.
pub fn read_key(path: &Path) -> Result<PublicKey, Failure> {
    let mut keys = read_keys_in(path)?;
    if keys.len() > 1 {
        let (path, count, id) = (path.display(), keys.len(), keys[0].id());
        console::warn(format_args!("{path} holds {count} keys: only the first, {id:08x}, is used"));
    }
    Ok(keys.swap_remove(0))
}

/// Every key of every file.
pub fn read_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>, Failure> {
    Ok(paths.iter().map(|path| read_keys_in(path)).collect::<Result<Vec<_>, _>>()?.concat())
}

/// The distinct keys of one file, of which there is at least one. The first must be usable; a later
/// one that is not is left out with a warning.
pub fn read_keys_in(path: &Path) -> Result<Vec<PublicKey>, Failure> {
    let Input { name, content } = Input::read(path)?;
    let mut keys = Vec::new();
    for (number, key) in (1..).zip(PublicKey::all_from_pem(&name, &content)) {
        match key {
            Ok(key) if keys.contains(&key) => {}
            Ok(key) => keys.push(key),
            Err(error) if keys.is_empty() => return Err(error.into()),
            Err(error) => console::warn(format_args!("{error}; its key {number} is left out")),
        }
    }
    Ok(keys)
}

/// As Intel HEX or, if the name asks for it, as the whole application section.
pub fn write_sealed(sealed: &SealedImage, output: &Output) -> Result<(), Failure> {
    if output.is_binary() {
        let section =
            Image::from_flash(sealed.body()).with_trailer(sealed.chip(), sealed.trailer());
        output.write(section.bytes())
    } else {
        output.write(sealed.to_hex().as_bytes())
    }
}

/// What `seal` and `sign` report of the file that they wrote.
#[derive(Serialize)]
pub struct SealedFields {
    output: String,
    chip: &'static str,
    length: u32,
    crc: u16,
}

impl SealedFields {
    pub fn new(sealed: &SealedImage, output: &Path) -> Self {
        let output = output.to_string_lossy().into();
        Self { output, chip: sealed.chip().name(), length: sealed.length().0, crc: sealed.crc() }
    }
}
