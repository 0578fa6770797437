//! Whether an image may go into a module, and by which protocol. Each check is made as early as
//! what it needs is known.

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::status::Capabilities;
use elmbflash_protocol::{Chip, stream};

use super::{Options, Protocol};
use crate::sdo_client::Peer;
use crate::{Cause, Control, Module, Warning};

/// Compares the application's name with the one that the user wants, and the one that is signed.
pub(super) fn check_device(
    peer: &Peer<'_>,
    module: Option<&Module>,
    wanted: Option<&str>,
    image: &Image,
) -> Result<(), Cause> {
    let application = module.filter(|module| module.control == Control::Application);
    match (wanted, application) {
        (Some(_), _) if !peer.has_answered() => return Err(Cause::NoAnswer),
        (Some(wanted), None) => return Err(Cause::NoApplicationName(wanted.into())),
        (Some(wanted), Some(module)) if !module.is_device(wanted) => {
            return Err(Cause::WrongDevice { wanted: wanted.into(), found: module.name.clone() });
        }
        _ => {}
    }
    match (image.signed(), application) {
        (Some(signed), Some(module))
            if peer.has_answered() && !module.is_device(&signed.device) =>
        {
            Err(Cause::SignedForOtherDevice { signed: signed.device, found: module.name.clone() })
        }
        _ => Ok(()),
    }
}

pub(super) fn seal(image: &Image, chip: Chip) -> Result<SealedImage, Cause> {
    match image.signed() {
        Some(signed) if signed.chip != chip => {
            Err(Cause::SignedForOtherChip { signed: signed.chip, found: chip })
        }
        _ => Ok(image.seal(chip)?),
    }
}

/// The image as the likeliest chip would hold it, for use until the chip is known.
pub(super) fn seal_for_any(image: &Image) -> Result<SealedImage, Cause> {
    let mut seals = Chip::ALL.into_iter().filter(|&chip| chip != Chip::At90can32);
    match seals.find_map(|chip| image.seal(chip).ok()) {
        Some(sealed) => Ok(sealed),
        None => Ok(image.seal(Chip::At90can32)?),
    }
}

/// Block transfer carries code alone, which the bootloader seals.
pub(super) fn check_suits(image: &SealedImage, wanted: Option<Protocol>) -> Result<(), Cause> {
    if wanted == Some(Protocol::Block) && !image.is_plain() {
        return Err(Cause::UnfitImage {
            reason: "the image has data beyond its CRC, which block transfer cannot carry".into(),
            help: "leave out --protocol".into(),
        });
    }
    Ok(())
}

/// `ours` is `None` for a foreign bootloader.
pub(super) fn choose_protocol(
    peer: &Peer<'_>,
    ours: Option<Capabilities>,
    image: &SealedImage,
    options: &Options,
) -> Result<Protocol, Cause> {
    let Some(ours) = ours else {
        return match options.protocol {
            None | Some(Protocol::Elmb) => Ok(Protocol::Elmb),
            Some(other) => Err(Cause::LacksProtocol(other)),
        };
    };
    if ours.secure {
        image.signed().ok_or(Cause::UnsignedImage)?;
        image.signature_records()?;
    }
    if let Some(wanted @ (Protocol::Elmb | Protocol::Block)) = options.protocol {
        return if ours.secure { Err(Cause::LacksProtocol(wanted)) } else { Ok(wanted) };
    }

    let id = options.stream_id;
    let (cause, warning) = if ours.stream_version != stream::VERSION {
        (Cause::LacksProtocol(Protocol::Stream), Warning::UnknownStreamVersion(ours.stream_version))
    } else if peer.link.has_foreign_stream(id) {
        (Cause::StreamIdBusy(id.get()), Warning::StreamIdBusy(id.get()))
    } else {
        return Ok(Protocol::Stream);
    };
    if ours.secure || options.protocol.is_some() {
        return Err(cause);
    }
    peer.warn(warning);
    Ok(if image.is_plain() { Protocol::Block } else { Protocol::Elmb })
}
