//! Gives a module's bootloader control, and keeps it there.

use std::time::Duration;

use elmbflash_protocol::object::{self, program_control};
use elmbflash_protocol::status::Capabilities;
use elmbflash_protocol::stream::Subscription;
use elmbflash_protocol::{Chip, NMT_ID};

use super::identify::{capabilities, foreign_control, name};
use crate::memory::Programmer;
use crate::sdo_client::{Answer, Patience, Peer, Request, abort_in};
use crate::{Cause, Control, Module, ModuleState, Stage, StoredCrc};

/// How long an application gets to jump before we look who is there.
const JUMP_TIME: Duration = Duration::from_millis(300);
const JUMP_REQUESTS: u32 = 8;

/// An application that has missed this many requests to jump, and every read between them, will
/// not act on a programming instruction either.
const SILENT_ROUNDS: u32 = 2;

/// A bootloader that is in control, and will stay so.
pub(crate) enum Bootloader<'a> {
    Ours(Capabilities),
    /// It has passed the probe of the programming instructions.
    Foreign(Programmer<'a>, Chip),
}

impl<'a> Bootloader<'a> {
    /// Ready for instructions.
    pub async fn programmer(&self, peer: &'a Peer<'a>) -> Result<Programmer<'a>, Cause> {
        match *self {
            Self::Ours(_) => Programmer::enable_ours(peer).await,
            Self::Foreign(programmer, _) => Ok(programmer),
        }
    }

    pub fn chip(&self) -> Chip {
        match *self {
            Self::Ours(Capabilities { chip, .. }) | Self::Foreign(_, chip) => chip,
        }
    }

    pub fn capabilities(&self) -> Option<Capabilities> {
        if let Self::Ours(capabilities) = *self { Some(capabilities) } else { None }
    }
}

/// `found` is `None` for a silent node, which may be a bootloader that knows only 5F50h.
pub(crate) async fn enter<'a>(
    peer: &'a Peer<'a>,
    found: Option<&Module>,
) -> Result<Bootloader<'a>, Cause> {
    peer.stage(Stage::Entering);
    peer.check()?;
    peer.check_unshared()?;
    let in_window = peer.link.heard(peer.node).in_window(peer.link.now());
    let is_early = peer.link.heard(peer.node).early_in_window(peer.link.now());
    let mut ours = found.and_then(|module| module.capabilities);
    let is_bootloader = found.is_some_and(|module| module.control == Control::Bootloader);
    if ours.is_none() && !(is_bootloader && is_early) {
        ours = peer.uncancelled(jump(peer, found)).await?;
    }
    if in_window {
        peer.interrupted.set(true);
    }
    peer.expect_bootloader();

    let entered = hold(peer, ours).await;
    if peer.has_answered() {
        let half_written = found.is_some_and(|module| module.stored_crc == StoredCrc::HalfWritten);
        if half_written && ours.is_some() {
            peer.state.set(ModuleState::HalfWritten);
        }
        note_stopped(peer);
    }
    entered
}

fn note_stopped(peer: &Peer<'_>) {
    if matches!(peer.state.get(), ModuleState::Untouched | ModuleState::Restarted) {
        peer.state.set(ModuleState::Stopped);
    }
}

async fn hold<'a>(peer: &'a Peer<'a>, ours: Option<Capabilities>) -> Result<Bootloader<'a>, Cause> {
    if let Some(capabilities) = ours {
        return hold_ours(peer, capabilities).await;
    }
    let probed = Programmer::probe(peer).await;
    // A late reply, or one from the application, may have made ours pass for a foreign one.
    if matches!(probed, Ok(_) | Err(Cause::ProbeFailed(_)))
        && let Some(capabilities) = capabilities(peer).await?
    {
        return hold_ours(peer, capabilities).await;
    }
    probed.map(|(programmer, chip)| Bootloader::Foreign(programmer, chip))
}

async fn hold_ours<'a>(
    peer: &Peer<'_>,
    capabilities: Capabilities,
) -> Result<Bootloader<'a>, Cause> {
    // A secure bootloader need not have CiA 302-3's objects. No stream is ever on NMT's identifier,
    // so this subscription does nothing but keep the bootloader in control.
    let deaf = Subscription { id: NMT_ID, session: 0 }.to_bytes();
    let (object, value) = match capabilities.secure {
        true => (object::SUBSCRIBE, &deaf[..]),
        false => (object::PROGRAM_CONTROL, &[program_control::STOP][..]),
    };
    peer.write(object, value, Patience::PROMPT).await?.required(object)?;
    Ok(Bootloader::Ours(capabilities))
}

/// Writes to 5E00h until no application is there, and tells whether the bootloader is ours.
async fn jump(peer: &Peer<'_>, found: Option<&Module>) -> Result<Option<Capabilities>, Cause> {
    let before = (peer.state.get(), peer.interrupted.get());
    let runs_application = found.is_some_and(|module| module.control == Control::Application);
    if runs_application {
        if !peer.has_answered() {
            return Err(Cause::NoAnswer);
        }
        peer.interrupted.set(true);
        note_stopped(peer);
    }
    let still_running = |cause| {
        peer.state.set(before.0);
        peer.interrupted.set(before.1);
        Err(cause)
    };

    let mut silent_rounds = 0;
    let began = Some(peer.link.moment());
    for round in 1..=JUMP_REQUESTS {
        let refused = request_jump(peer, JUMP_TIME * round).await?;
        let (announced, no_bootloader) = {
            let heard = peer.link.heard(peer.node);
            (heard.announced > began, heard.no_bootloader > began)
        };
        if no_bootloader {
            return still_running(Cause::NoBootloader);
        }
        if announced {
            peer.interrupted.set(true);
            note_stopped(peer);
            return capabilities(peer).await;
        }

        let name = name(peer, Patience::Glance).await?;
        if name == Answer::Silence {
            silent_rounds += 1;
            if silent_rounds == SILENT_ROUNDS {
                return Ok(None);
            }
        } else if let Some(ours) = capabilities(peer).await? {
            return Ok(Some(ours));
        } else if foreign_control(peer, &name).await? == Control::Bootloader {
            return Ok(None);
        } else if refused {
            break;
        } else if let Err(cause) = peer.link.check_cancelled() {
            return still_running(cause);
        }
    }
    still_running(Cause::CannotEnter)
}

/// Whether the request was aborted. Old applications jump without a reply, so only the emergency
/// that follows, or an abort, ends the wait.
async fn request_jump(peer: &Peer<'_>, wait: Duration) -> Result<bool, Cause> {
    let object = object::ENTER_BOOTLOADER;
    let asked = Some(peer.link.moment());
    peer.find_reply(|_| None::<()>);
    let mut due = peer.send(Request::download(object, &[1], Patience::Once).data, 2).await?;
    let outcome = peer.until_late(&mut due, peer.grace() + wait, || {
        let is_refusal = |reply: &[u8]| reply.try_into().ok().and_then(|r| abort_in(r, object));
        if peer.find_reply(is_refusal).is_some() {
            return Some(true);
        }
        let heard = peer.link.heard(peer.node);
        (heard.announced.max(heard.no_bootloader) > asked).then_some(false)
    });
    Ok(outcome.await? == Some(true))
}
