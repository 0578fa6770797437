//! Finds out what answers at a node-ID, by reading alone.

use std::time::Duration;

use elmbflash_images::same_device;
use elmbflash_protocol::Chip;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::AbortCode;

use super::{nmt, supply};
use crate::memory::{Offer, offer, stored_crc};
use crate::sdo_client::{Answer, Patience, Peer, Retry};
use crate::{Cause, Control, Module, StoredCrc};

/// CiA 301 demands one of these of every application: the guard time or the heartbeat time.
const ERROR_CONTROL: [Object; 2] = [Object { index: 0x100C, sub: 0 }, nmt::HEARTBEAT_TIME];

/// How much later than the first a second module at the same node-ID may answer, and be noticed.
pub(super) const TWIN_LAG: Duration = Duration::from_millis(25);
const TWIN_READS: u32 = 4;

/// A module may start its application, or be reset, between two requests.
const ATTEMPTS: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The node is probably absent.
    Scan,
    /// The node was named, and is only read.
    Report,
    /// The node is about to be stopped or started. It may be stuck in an interrupted transfer.
    Control,
    /// As `Control`, but the node is to be left as it was found, so it must be known whether its
    /// application would be running.
    Borrow,
}

impl Purpose {
    fn takes_control(self) -> bool {
        matches!(self, Self::Control | Self::Borrow)
    }
}

/// Who answers at a node-ID.
#[derive(Clone, Copy)]
pub(crate) enum Sighting {
    Application,
    Ours(Offer),
    Foreign,
    Nobody,
}

/// A short form of [`identify`], for a node that may be in the middle of a transfer.
pub(crate) async fn look(peer: &Peer<'_>) -> Result<Sighting, Cause> {
    let began = peer.link.moment();
    let name = peer.upload(object::DEVICE_NAME, Patience::Contact, Retry::AbortFirst).await?;
    let name = name.map(|name| text(&name));
    if name == Answer::Silence {
        return Ok(Sighting::Nobody);
    }
    Ok(match offer(peer).await? {
        Some(offer) => Sighting::Ours(offer),
        None if matches!(&name, Answer::Value(name) if is_ours(name)) => Sighting::Nobody,
        None if foreign_control(peer, &name).await? == Control::Application => {
            if peer.heard().announced <= Some(began) && !peer.is_shared() {
                note_application(peer);
            }
            Sighting::Application
        }
        None => Sighting::Foreign,
    })
}

/// `None` if nothing answers, and nothing was heard from the node either.
pub(crate) async fn identify(peer: &Peer<'_>, purpose: Purpose) -> Result<Option<Module>, Cause> {
    let mut module = None;
    for _ in 0..ATTEMPTS {
        let began = Some(peer.link.moment());
        module = read_identity(peer, purpose).await?;
        if purpose.takes_control() && outwait_window(peer, module.as_ref(), purpose).await? {
            module = read_identity(peer, purpose).await?;
        }
        let heard = peer.heard();
        let is_mixed = module.as_ref().is_some_and(|module| {
            module.control == Control::Application && module.name.as_deref().is_some_and(is_ours)
        });
        if heard.program_started() <= began && !is_mixed {
            break;
        }
    }
    let heard = peer.heard();
    let now = peer.link.now();
    let from_hearing = || {
        let mut module = heard.module(peer.node, now)?;
        if peer.tracker.is_taken() && heard.bootloader() > heard.application() {
            // This command holds the bootloader, so its window cannot have closed.
            module.control = Control::Bootloader;
        }
        Some(module)
    };
    Ok(module.or_else(from_hearing).map(|module| Module {
        chip: module.chip.or(heard.chip()),
        emergencies: heard.emergencies.clone(),
        shared_node_id: peer.is_shared(),
        ..module
    }))
}

/// Waits for the end of the 4 s window in which a bootloader may be, if it cannot be used, and
/// tells whether it waited. Only a programming instruction holds a foreign bootloader, and one that
/// came too late would reach the application. And a bootloader that started before we listened does
/// not tell whether it is about to start the application.
async fn outwait_window(
    peer: &Peer<'_>,
    module: Option<&Module>,
    purpose: Purpose,
) -> Result<bool, Cause> {
    let link = peer.link;
    let end = link.window_end(peer.address());
    let Some(module) = module.filter(|it| it.control == Control::Bootloader && link.now() < end)
    else {
        return Ok(false);
    };
    let must_wait = match module.capabilities {
        None => !peer.heard().early_in_window(link.now()),
        Some(_) => {
            purpose == Purpose::Borrow
                && peer.heard().announced.is_none()
                && module.stored_crc != StoredCrc::HalfWritten
        }
    };
    if must_wait {
        let since = Some(link.moment());
        peer.until(end, || (peer.heard().program_started() > since).then_some(())).await?;
    }
    Ok(must_wait)
}

/// The node's name, or an abort from one that has none.
async fn first_answer(peer: &Peer<'_>, purpose: Purpose) -> Result<Answer<String>, Cause> {
    let retry = if purpose.takes_control() { Retry::AbortFirst } else { Retry::Same };
    let mut name = peer.upload(object::DEVICE_NAME, Patience::Scan, retry).await?;
    // A bootloader that ignores the request must not be waited for until its window has closed.
    let is_announced = peer.heard().bootloader_in_control(peer.link.now());
    if name == Answer::Silence
        && !is_announced
        && !nmt::is_stopped(peer).await?
        && purpose != Purpose::Scan
    {
        name = peer.upload(object::DEVICE_NAME, Patience::Contact, retry).await?;
        // 1000h is the one object that every CANopen node has.
        if name == Answer::Silence
            && peer.read_number(object::DEVICE_TYPE, Patience::Scan).await?.value().is_some()
        {
            name = peer.upload(object::DEVICE_NAME, Patience::Scan, retry).await?;
            if name == Answer::Silence {
                name = Answer::Abort(AbortCode::NO_OBJECT);
            }
        }
    }
    Ok(name.map(|name| text(&name)))
}

async fn read_identity(peer: &Peer<'_>, purpose: Purpose) -> Result<Option<Module>, Cause> {
    peer.forget_values();
    let name = first_answer(peer, purpose).await?;
    if name == Answer::Silence {
        return Ok(None);
    }
    let serial = peer.read_optional(object::SERIAL_NUMBER).await?;
    let twins_heard_by = peer.link.now() + TWIN_LAG + peer.link.frames(2);

    let offer = match &name {
        Answer::Value(name) if is_ours(name) => offer(peer).await?,
        _ => None,
    };
    let capabilities = offer.map(|offer| offer.capabilities);
    let control = match capabilities {
        Some(_) => Control::Bootloader,
        None => foreign_control(peer, &name).await?,
    };
    let mut module = Module {
        name: name.value(),
        serial,
        chip: capabilities.map(|capabilities| capabilities.chip),
        capabilities,
        features: offer.map(|offer| offer.features).unwrap_or_default(),
        stored_crc: stored_crc(peer, Patience::Glance).await?.unwrap_or(StoredCrc::Unknown),
        ..Module::new(peer.node, control)
    };
    if purpose != Purpose::Scan && control == Control::Application {
        let signature = peer.read_optional(object::CHIP).await?.map(u32::to_le_bytes);
        module.chip = signature.and_then(|[bytes @ .., _]| Chip::from_signature(bytes));
    }
    if purpose == Purpose::Borrow && control == Control::Application {
        module.tells_secure = peer.read_optional(object::BOOTLOADER_IS_SECURE).await? == Some(1);
    }
    if !purpose.takes_control() {
        module.version = read_text(peer, object::SOFTWARE_VERSION).await?;
    }

    peer.pause(twins_heard_by.saturating_sub(peer.link.now())).await?;
    for _ in 0..TWIN_READS {
        // If two modules answer, the reply in which they differ may have been lost.
        if peer.was_answered_twice() && !peer.is_shared() {
            peer.read_optional(object::SERIAL_NUMBER).await?;
            peer.pause(TWIN_LAG).await?;
        }
    }
    Ok(Some(module))
}

/// Who is in control of a node that gave `name`, and is not our bootloader. In doubt it is an
/// application, because NIKHEF's applications pass programming instructions to a second processor.
pub(super) async fn foreign_control(
    peer: &Peer<'_>,
    name: &Answer<String>,
) -> Result<Control, Cause> {
    let announced = peer.heard().bootloader_in_control(peer.link.now());
    let has_application_name =
        matches!(name, Answer::Value(name) if !name.to_ascii_lowercase().contains("boot"));
    // Our bootloader always gives its own name, so on its module any other is an application's.
    let may_be_bootloader = announced && !peer.tracker.bootloader_is_ours();
    let is_supply = matches!(name, Answer::Value(name) if same_device(name, supply::MINIHV));
    if is_supply {
        peer.link.supplies.borrow_mut().insert(peer.node);
    }
    if has_application_name && !may_be_bootloader || has_application_objects(peer).await? {
        return Ok(Control::Application);
    }
    Ok(Control::Bootloader)
}

/// Records that an application runs. What was heard may not show it: a boot-up message can be
/// lost, or follow the bootloader's announcement so closely that it passes for the bootloader's.
pub(super) fn note_application(peer: &Peer<'_>) {
    peer.link.heard_mut(peer.address()).found_application = Some(peer.link.moment());
}

pub(super) async fn has_application_objects(peer: &Peer<'_>) -> Result<bool, Cause> {
    for object in ERROR_CONTROL {
        if peer.read_optional(object).await?.is_some() {
            return Ok(true);
        }
    }
    let entry = peer.read_number(object::ENTER_BOOTLOADER, Patience::Glance).await?;
    Ok(entry == Answer::Abort(AbortCode::WRITE_ONLY))
}

pub(crate) async fn name(peer: &Peer<'_>, patience: Patience) -> Result<Answer<String>, Cause> {
    let name = peer.upload(object::DEVICE_NAME, patience, Retry::Same).await?;
    Ok(name.map(|name| text(&name)))
}

pub(crate) async fn read_text(peer: &Peer<'_>, object: Object) -> Result<Option<String>, Cause> {
    let answer = peer.upload(object, Patience::Glance, Retry::Same).await?;
    Ok(answer.value().map(|bytes| text(&bytes)))
}

pub(super) fn is_ours(name: &str) -> bool {
    name.as_bytes() == object::BOOTLOADER_NAME
}

/// Without its padding, and safe to print.
fn text(bytes: &[u8]) -> String {
    // What follows a C string's end is whatever the memory held.
    let text = String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default());
    let escaped =
        |it: char| if it.is_control() { it.escape_unicode().to_string() } else { it.into() };
    text.trim_end_matches(' ').chars().map(escaped).collect()
}
