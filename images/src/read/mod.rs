//! Turns a file into an [`Image`].

mod comments;
mod detect;
mod eeprom;
mod elf;
mod foreign;
mod hex;
mod memory;
pub(crate) mod text;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::origin::Origin;
use crate::{ErrorKind, Format, Image, ImageError, Warning};
pub use eeprom::parse_eeprom;
use memory::Memory;
pub use text::decode_text;

const MAX_FILE_SIZE: usize = 16 << 20;

impl Image {
    /// Reads an Intel HEX, ELF or raw binary file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ImageError> {
        let path = path.as_ref();
        Self::parse(&path.display().to_string(), &read_file(path)?)
    }

    /// Reads the `content` of a file. The `name` goes into errors, and its extension decides where
    /// the content cannot.
    pub fn parse(name: &str, content: &[u8]) -> Result<Self, ImageError> {
        load(name, content).map_err(|error| error.in_file(name))
    }
}

fn load(name: &str, content: &[u8]) -> Result<Image, ImageError> {
    if content.len() > MAX_FILE_SIZE {
        return Err(ImageError::new(
            ErrorKind::TooLarge,
            "the file is over 16 MiB, too large to be firmware for 128 KiB of flash",
            "check the file's name; for an ELF file with much debug information, run `avr-strip` on a copy",
        ));
    }
    let text = text::narrow(content);
    let format = detect::format(name, content, &text)?;
    let mut memory = Memory::default();
    match format {
        Format::IntelHex => load_hex(&text, &mut memory)?,
        Format::Elf => {
            let named = elf::load(content, |address, bytes| memory.store(address, bytes))?;
            memory.origin = Origin { signature: memory.origin.signature, ..named };
        }
        Format::Binary => memory.store(0, content)?,
    }
    memory.into_image(name, format)
}

fn load_hex(text: &[u8], memory: &mut Memory) -> Result<(), ImageError> {
    let findings = hex::load(text, |address, bytes| memory.store(address, bytes))?;
    if findings.is_eeprom_backup {
        return Err(ImageError::new(
            ErrorKind::Empty,
            "the image is empty: it is a backup, and holds only EEPROM data",
            "give the AVR application's file; `elmbflash restore` puts an EEPROM back",
        ));
    }
    if let Some(line) = findings.stray {
        memory.warn(Warning::StrayText { line });
    }
    Ok(())
}

/// Stops one byte past the limit, so that a device or an endless pipe is refused too.
pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, ImageError> {
    let mut content = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut content))
        .map_err(|error| {
            let help = match error.kind() {
                io::ErrorKind::PermissionDenied => "check the file's permissions",
                io::ErrorKind::IsADirectory => "name a file in that directory",
                _ => "check the file's name and the current directory",
            };
            ImageError::new(ErrorKind::Io, format!("cannot read it: {error}"), help)
                .in_file(&path.display().to_string())
        })?;
    Ok(content)
}
