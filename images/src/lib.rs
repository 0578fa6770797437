//! Firmware files for ELMB-family modules: read them, seal them with the CRC, sign them, and pack
//! them for the stream protocol. Nothing here touches a bus.
//!
//! ```
//! use elmbflash_images::{Image, KnownFlash, Stream};
//! use elmbflash_protocol::Chip;
//!
//! let image = Image::parse("blink.hex", b":02000000FFCF30\n:00000001FF\n")?;
//! let sealed = image.seal(Chip::At90can64)?;
//! assert_eq!(sealed.length().0, 4);
//!
//! let stream = Stream::pack(&[], sealed.body(), &KnownFlash::unknown(), &[sealed.commit_record()]);
//! let frames = stream.frames(0x1234);
//! assert_eq!(frames.len(), stream.frame_count());
//! # Ok::<(), elmbflash_images::ImageError>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod bootloader;
mod elmbio;
mod error;
mod image;
mod layout;
mod origin;
mod pack;
mod read;
mod recognise;
mod seal;
mod sealed;
mod sign;
mod write;

pub use bootloader::{
    BitTiming, BootloaderOptions, DrivenPin, ReadyBootloader, ready_bootloader,
    ready_bootloader_with,
};
pub use error::{ErrorKind, ImageError, Warning};
pub use image::{Format, Image};
pub use pack::{Command, KnownFlash, Record, Stream};
pub use read::{decode_text, parse_eeprom};
pub use sealed::SealedImage;
pub use sign::{PrivateKey, PublicKey, Signed, SigningRequest, same_device};
pub use write::eeprom_to_hex;
