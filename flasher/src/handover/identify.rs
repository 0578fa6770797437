//! Finds out what answers at a node-ID, by reading alone.

use std::time::Duration;

use elmbflash_protocol::Chip;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::status::Capabilities;

use crate::memory::stored_crc;
use crate::sdo_client::{Answer, Patience, Peer, Retry};
use crate::{Cause, Control, Module, StoredCrc};

/// CiA 301 demands one of these of every application: the guard time or the heartbeat time.
const ERROR_CONTROL: [Object; 2] =
    [Object { index: 0x100C, sub: 0 }, Object { index: 0x1017, sub: 0 }];

/// How much later than the first a second module at the same node-ID may answer, and be noticed.
const TWIN_LAG: Duration = Duration::from_millis(25);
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
}

/// `None` if nothing answers, and nothing was heard from the node either.
pub(crate) async fn identify(peer: &Peer<'_>, purpose: Purpose) -> Result<Option<Module>, Cause> {
    let mut module = None;
    for _ in 0..ATTEMPTS {
        let began = Some(peer.link.moment());
        module = read_identity(peer, purpose).await?;
        if purpose == Purpose::Control && outwait_window(peer, module.as_ref()).await? {
            module = read_identity(peer, purpose).await?;
        }
        let heard = peer.link.heard(peer.node);
        let is_mixed = module.as_ref().is_some_and(|module| {
            module.control == Control::Application && module.name.as_deref().is_some_and(is_ours)
        });
        if heard.program_started() <= began && !is_mixed {
            break;
        }
    }
    let heard = peer.link.heard(peer.node);
    let now = peer.link.now();
    Ok(module.or_else(|| Module::from_hearing(peer.node, &heard, now)).map(|module| Module {
        chip: module.chip.or(heard.chip()),
        emergencies: heard.emergencies.clone(),
        shared_node_id: peer.is_shared(),
        ..module
    }))
}

/// Only a programming instruction holds a foreign bootloader, and one that came too late would reach
/// the application. So a window that may be about to close is left to close. Tells whether it was.
async fn outwait_window(peer: &Peer<'_>, module: Option<&Module>) -> Result<bool, Cause> {
    let (link, node) = (peer.link, peer.node);
    let is_foreign = |it: &Module| it.control == Control::Bootloader && it.capabilities.is_none();
    let end = link.window_end(node);
    if !module.is_some_and(is_foreign)
        || link.heard(node).early_in_window(link.now())
        || link.now() >= end
    {
        return Ok(false);
    }
    let since = Some(link.moment());
    peer.until(end, || (link.heard(node).program_started() > since).then_some(())).await?;
    Ok(true)
}

async fn read_identity(peer: &Peer<'_>, purpose: Purpose) -> Result<Option<Module>, Cause> {
    // A bootloader that ignores the request must not be waited for until its window has closed.
    let announced = peer.link.heard(peer.node).bootloader_in_control(peer.link.now());
    let patience =
        if announced || purpose == Purpose::Scan { Patience::Scan } else { Patience::Contact };
    let retry = if purpose == Purpose::Control { Retry::AbortFirst } else { Retry::Same };
    peer.forget_values();
    let name = peer.upload(object::DEVICE_NAME, patience, retry).await?.map(|name| text(&name));
    if name == Answer::Silence {
        return Ok(None);
    }
    let serial = peer.read_optional(object::SERIAL_NUMBER).await?;
    if purpose == Purpose::Control && serial.is_some() {
        // Only this reply may tell two modules apart, and one of the first two may have been lost.
        peer.read_optional(object::SERIAL_NUMBER).await?;
    }
    let twins_heard_by = peer.link.now() + TWIN_LAG + peer.link.frames(2);

    let capabilities = match &name {
        Answer::Value(name) if is_ours(name) => capabilities(peer).await?,
        _ => None,
    };
    let control = match capabilities {
        Some(_) => Control::Bootloader,
        None => foreign_control(peer, &name).await?,
    };
    let mut module = Module {
        name: name.value(),
        serial,
        chip: capabilities.map(|capabilities| capabilities.chip),
        capabilities,
        stored_crc: stored_crc(peer, Patience::Glance).await?.unwrap_or(StoredCrc::Unknown),
        ..Module::new(peer.node, control)
    };
    if purpose != Purpose::Scan && control == Control::Application {
        let signature = peer.read_optional(object::CHIP).await?.map(u32::to_le_bytes);
        module.chip = signature.and_then(|[bytes @ .., _]| Chip::from_signature(bytes));
    }
    if purpose != Purpose::Control {
        module.version = read_text(peer, object::SOFTWARE_VERSION).await?;
    }

    peer.pause(twins_heard_by.saturating_sub(peer.link.now())).await?;
    for _ in 0..TWIN_READS {
        // The reply that would have told them apart may have been lost.
        if peer.was_answered_twice() && !peer.is_shared() {
            peer.read_optional(object::SERIAL_NUMBER).await?;
            peer.pause(TWIN_LAG).await?;
        }
    }
    Ok(Some(module))
}

pub(super) async fn capabilities(peer: &Peer<'_>) -> Result<Option<Capabilities>, Cause> {
    let value = peer.read_optional(object::CAPABILITIES).await?;
    Ok(value.and_then(|value| Capabilities::parse(value.to_le_bytes())))
}

/// Who is in control of a node that gave `name`, and is not our bootloader. In doubt it is an
/// application, because NIKHEF's applications pass programming instructions to a second processor.
pub(super) async fn foreign_control(
    peer: &Peer<'_>,
    name: &Answer<String>,
) -> Result<Control, Cause> {
    let announced = peer.link.heard(peer.node).bootloader_in_control(peer.link.now());
    let has_application_name =
        matches!(name, Answer::Value(name) if !name.to_ascii_lowercase().contains("boot"));
    if has_application_name && !announced || has_application_objects(peer).await? {
        return Ok(Control::Application);
    }
    Ok(Control::Bootloader)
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

pub(super) async fn name(peer: &Peer<'_>, patience: Patience) -> Result<Answer<String>, Cause> {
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
    let text = String::from_utf8_lossy(bytes);
    text.trim_end_matches(['\0', ' ']).replace(char::is_control, "?")
}
