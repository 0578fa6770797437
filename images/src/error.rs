//! What can be wrong with a file, a key or a setting.

use std::fmt;

use elmbflash_protocol::Chip;

/// The kinds of [`ImageError`] that a caller may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file cannot be opened or read.
    Io,
    /// The file is damaged, or is not AVR firmware.
    Malformed,
    /// The file holds nothing for the flash.
    Empty,
    /// Address 0 is blank.
    NoResetVector,
    /// The image does not fit the chip, or the file is over 16 MiB.
    TooLarge,
    /// The image includes a bootloader: see [`Image::drop_bootloader`](crate::Image::drop_bootloader).
    IncludesBootloader,
    /// The image has a trailer, and its CRC is wrong.
    BadSeal,
    /// The image is built, sealed or signed for another chip.
    WrongChip,
    /// The image carries no signature.
    Unsigned,
    /// The image was altered, or signed by another key.
    BadSignature,
    /// The key cannot be used.
    Key,
    /// A value from the user, such as a bit rate or a device name, cannot be used.
    Setting,
}

/// Why an image, a key or a setting was refused. It displays as `file, line N: cause`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", self.place())]
pub struct ImageError {
    kind: ErrorKind,
    file: Option<String>,
    line: Option<usize>,
    cause: String,
    help: String,
}

impl ImageError {
    pub(crate) fn new(kind: ErrorKind, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { kind, file: None, line: None, cause: cause.into(), help: help.into() }
    }

    pub(crate) fn in_file(self, name: &str) -> Self {
        Self { file: Some(name.to_owned()), ..self }
    }

    pub(crate) fn at_line(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }

    pub(crate) fn with_more_help(self, more: &str) -> Self {
        Self { help: format!("{}; {more}", self.help), ..self }
    }

    /// What kind of refusal this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The file at fault, if there is one.
    pub fn file(&self) -> Option<&str> {
        self.file.as_deref()
    }

    /// The line at fault in an Intel HEX file, from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// What to do next.
    pub fn help(&self) -> &str {
        &self.help
    }

    fn place(&self) -> String {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => format!("{file}, line {line}: "),
            (Some(file), None) => format!("{file}: "),
            (None, _) => String::new(),
        }
    }
}

/// Something that the user should know about a file that was accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// Data at 800000h or above, which is not flash, was left out.
    LeftOut {
        /// What avr-gcc keeps at those addresses, such as `RAM`, `EEPROM` or `fuse`.
        memory: &'static str,
        /// The lowest address.
        address: u32,
        /// How many bytes.
        bytes: usize,
    },
    /// Lines among the records that are neither records nor marked as comments were skipped.
    StrayText {
        /// The first of them, from 1.
        line: usize,
    },
    /// The first instruction is not a jump, as it is in nearly all AVR firmware.
    NoJumpAtReset,
    /// The file was built for an AT90CAN of another size.
    OtherSize {
        /// The chip that the file names.
        built_for: Chip,
        /// The chip that it is to go into.
        chip: Chip,
    },
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LeftOut { memory, address, bytes } => {
                let unit = if *bytes == 1 { "byte" } else { "bytes" };
                write!(
                    f,
                    "left out {bytes} {unit} of {memory} data at {address:06X}h: only the flash is written"
                )
            }
            Self::StrayText { line } => {
                write!(f, "skipped text among the records, first on line {line}")
            }
            Self::NoJumpAtReset => {
                f.write_str("the image does not start with a jump: check that it is AVR firmware")
            }
            Self::OtherSize { built_for, chip } => write!(
                f,
                "the image is built for the {built_for}, not the {chip}: check that it suits that chip's memories"
            ),
        }
    }
}
