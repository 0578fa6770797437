//! Whether an image may go into a module, and by which protocol. Each check is made as early as
//! what it needs is known.

use std::time::Duration;

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::status::Capabilities;
use elmbflash_protocol::{Chip, object, stream};

use super::{Action, Options, Protocol, Run, Update};
use crate::memory::Bootloader;
use crate::sdo_client::Peer;
use crate::{Cause, Control, Module, Warning};

/// What NIKHEF's ELMBio and ELMBfw call themselves.
const ELMB: &str = "ELMB";

/// The checks that need no module.
pub(super) fn check_image(image: &Image, options: &Options) -> Result<(), Cause> {
    image.check()?;
    match image.elmbio_version() {
        Some(version) if !options.force && seal_for_any(image)?.hangs_elmbio() => {
            Err(Cause::UnfitImage {
                reason: format!(
                    "{version} never starts if it has a CRC and 64 KiB or more, as this image would"
                ),
                help: "add --no-crc, or make it smaller; --force flashes it as it is".into(),
            })
        }
        _ => Ok(()),
    }
}

/// Makes the checks that what was `found` allows, and gives what a dry run reports.
pub(super) fn forecast(
    peer: &Peer<'_>,
    run: &Run<'_>,
    found: Option<&Module>,
) -> Result<Update, Cause> {
    let Run { image, options, .. } = run;
    let chip = found.and_then(|module| module.chip);
    let sealed = match chip {
        Some(chip) => seal(peer, run, chip)?,
        None => seal_for_any(image)?,
    };
    check_suits(&sealed, options.protocol)?;
    if sealed.hangs_elmbio() && found.is_some_and(|module| module.is_device(ELMB)) {
        peer.warn(Warning::MayHangElmb);
    }
    let ours = found.and_then(|module| module.capabilities);
    let protocol = match ours {
        None => options.protocol,
        ours => Some(choose_protocol(peer, ours, &sealed, options)?),
    };

    let is_application = found.is_some_and(|module| module.control == Control::Application);
    let is_nmt_stopped = found.is_some_and(|module| module.nmt_stopped);
    let unchecked = [
        (is_nmt_stopped, "its name and its voltage, since it is in NMT Stopped"),
        (chip.is_none(), "that the image fits the chip, which the application does not name"),
        (is_application, "that there is a bootloader, and that it takes this image and protocol"),
        (!is_application && ours.is_none(), "that the bootloader, which is not ours, can write"),
        (ours.is_some_and(|ours| ours.secure), "that the bootloader's key accepts the signature"),
    ];
    Ok(Update {
        action: Action::DryRun,
        chip,
        protocol,
        length: sealed.length().0,
        crc: sealed.crc(),
        sealed: sealed.has_crc(),
        confirmed: false,
        duration: Duration::ZERO,
        tried: false,
        new_node: None,
        unchecked: unchecked.into_iter().filter_map(|(is, what)| is.then_some(what)).collect(),
    })
}

/// The image as this module is to hold it, and how to send it.
pub(super) async fn fit(
    peer: &Peer<'_>,
    run: &Run<'_>,
    bootloader: &Bootloader<'_>,
) -> Result<(SealedImage, Protocol), Cause> {
    let image = seal(peer, run, bootloader.chip)?;
    check_suits(&image, run.options.protocol)?;
    let protocol = choose_protocol(peer, bootloader.capabilities(), &image, run.options)?;
    if bootloader.features().anti_rollback {
        let least = peer.read(object::SECURITY_COUNTER).await? as u8;
        if counter(&image) < least {
            return Err(Cause::Downgrade { image: counter(&image), least });
        }
    }
    Ok((image, protocol))
}

/// What a failed trial can go back to, given the `old` application. Warns of what it cannot do.
pub(super) fn way_back(
    peer: &Peer<'_>,
    run: &Run<'_>,
    bootloader: &Bootloader<'_>,
    new: &SealedImage,
    old: Option<SealedImage>,
) -> Option<SealedImage> {
    if !run.options.trial {
        return None;
    }
    if !bootloader.features().trial {
        peer.warn(Warning::TrialWithoutWatchdog);
    }
    match old.filter(|old| !bootloader.is_secure() || old.signed().is_some()) {
        Some(old) if old == *new => None,
        Some(old) if bootloader.features().anti_rollback && counter(&old) < counter(new) => {
            peer.warn(Warning::CounterRises { from: counter(&old), to: counter(new) });
            None
        }
        None => {
            peer.warn(Warning::NoWayBack);
            None
        }
        old => old,
    }
}

fn counter(image: &SealedImage) -> u8 {
    image.signed().map_or(0, |signed| signed.counter)
}

/// The protocol that the user chose may not carry the old application.
pub(super) fn protocol_for_going_back(
    peer: &Peer<'_>,
    run: &Run<'_>,
    bootloader: &Bootloader<'_>,
    old: &SealedImage,
) -> Result<Protocol, Cause> {
    let protocol = run.options.protocol.map(|chosen| match chosen {
        Protocol::Block if !old.is_plain() => Protocol::Elmb,
        chosen => chosen,
    });
    choose_protocol(peer, bootloader.capabilities(), old, &Options { protocol, ..*run.options })
}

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
        (Some(signed), _)
            if module.is_some() && (application.is_none() || !peer.has_answered()) =>
        {
            peer.warn(Warning::DeviceUnchecked(signed.device));
            Ok(())
        }
        _ => Ok(()),
    }
}

fn seal(peer: &Peer<'_>, run: &Run<'_>, chip: Chip) -> Result<SealedImage, Cause> {
    let image = run.image;
    match image.check_built_for(chip) {
        Ok(None) => {}
        Err(error) if !run.options.force => return Err(error.into()),
        _ => image
            .built_for()
            .into_iter()
            .for_each(|built_for| peer.warn(Warning::BuiltForOther { built_for, chip })),
    }
    match image.signed() {
        Some(signed) if signed.chip != chip => {
            Err(Cause::SignedForOtherChip { signed: signed.chip, found: chip })
        }
        _ => Ok(run.share(image.seal(chip)?)),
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
fn check_suits(image: &SealedImage, wanted: Option<Protocol>) -> Result<(), Cause> {
    if wanted == Some(Protocol::Block) && !image.is_plain() {
        return Err(Cause::UnfitImage {
            reason: match image.has_crc() {
                true => "the image has data beyond its CRC, which block transfer cannot carry",
                false => "block transfer always adds a CRC",
            }
            .into(),
            help: "leave out --protocol".into(),
        });
    }
    Ok(())
}

/// `ours` is `None` for a foreign bootloader.
fn choose_protocol(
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
