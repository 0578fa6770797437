//! The two frames that stop an application: the write to 5E00h, and NMT Reset-Node.
//!
//! Only this file sends them, and each passes [`clear`] first, so no caller can stop a supply
//! without the voltage check.
//!
//! | A supply's application | Idle supplies are required | They are not |
//! |---|---|---|
//! | shows no voltage | is stopped | is stopped |
//! | lacks a voltage object | is stopped, with a warning | is stopped, with a warning |
//! | is live, or does not tell | [`Cause::Live`] | is stopped, with a warning |
//! | is one that we just wrote, and hangs | gets no frame, and is caught if it resets | gets the frame |

use std::time::Duration;

use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{NMT_ID, NMT_RESET_NODE, object};

use super::supply::{self, Reading};
use crate::bus::Frame;
use crate::link::{NO_DEADLINE, first_of};
use crate::sdo_client::{Patience, Peer, Request, abort_in};
use crate::state::Flash;
use crate::{Cause, Control, Voltages, Warning};

/// For so long after a full check, it is enough that the set voltage is still 0.
const RECHECK_TIME: Duration = Duration::from_millis(500);

/// What the voltage check allows, if it does not refuse.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clearance {
    Granted,
    /// The new application answers nothing. Its voltage is unknown, so it must be left to reset.
    Hung,
    /// The module was reset during the check, so there is no application to stop.
    Reset,
}

/// What came of a write to 5E00h.
pub(super) enum JumpReply {
    /// The voltage check kept the request back.
    NotSent,
    Aborted(AbortCode),
    /// The module announced something, or said nothing in time.
    Other,
}

/// What an application means by aborting the write to 5E00h with `code`.
pub(super) fn cause_of(code: AbortCode) -> Cause {
    match code {
        _ if code.is_refusal() => Cause::StopRefused(code),
        // Our kits say this in place of emergency F1h.
        AbortCode::HARDWARE => Cause::NoBootloader,
        _ => Cause::CannotEnter,
    }
}

/// The voltage check, for a module in which the `expected` program should be in control. It only
/// reads, so a dry run makes it too.
pub(super) async fn clear(peer: &Peer<'_>, expected: Control) -> Result<Clearance, Cause> {
    if !supply::is_supply(peer) || peer.cleared_at() == Some(peer.link.now()) {
        return Ok(Clearance::Granted);
    }
    let began = peer.link.moment();
    if expected == Control::Bootloader {
        let is_certain = peer.heard().bootloader_in_control(began.time);
        if is_certain || supply::set_volts(peer).await?.is_none() {
            return Ok(Clearance::Granted);
        }
    } else if was_just_cleared(peer) && supply::set_volts(peer).await? == Some(0) {
        peer.note_cleared();
        return Ok(Clearance::Granted);
    }
    // Waiting out a silence can take longer than the window of a bootloader that starts meanwhile.
    let reset = async {
        peer.until(NO_DEADLINE, || peer.announced_since(began).then_some(())).await.map(|_| None)
    };
    let Some(reading) = first_of(reset, async { supply::read(peer).await.map(Some) }).await? else {
        return Ok(Clearance::Reset);
    };
    let requires_idle = peer.link.requires_idle.get();
    let live = match reading {
        Reading::Idle => None,
        Reading::Incomplete => {
            peer.warn(Warning::VoltageUnread);
            None
        }
        Reading::Mute if peer.tracker.flash() == Flash::Unchanged => Some(Voltages::UNANSWERED),
        Reading::Mute if requires_idle => return Ok(Clearance::Hung),
        Reading::Mute => None,
        Reading::Live(voltages) => Some(voltages),
    };
    match live {
        Some(voltages) if requires_idle => return Err(Cause::Live(voltages)),
        Some(voltages) => peer.warn(Warning::Live(voltages)),
        None => {}
    }
    peer.note_cleared();
    Ok(Clearance::Granted)
}

fn was_just_cleared(peer: &Peer<'_>) -> bool {
    let started = peer.heard().program_started().map(|at| at.time);
    peer.cleared_at().is_some_and(|at| Some(at) > started && peer.link.now() < at + RECHECK_TIME)
}

/// Writes to 5E00h. Old applications jump without a reply, so only an abort or the emergency that
/// follows a jump ends the `wait` early.
pub(super) async fn request_jump(
    peer: &Peer<'_>,
    expected: Control,
    wait: Duration,
) -> Result<JumpReply, Cause> {
    if clear(peer, expected).await? != Clearance::Granted {
        return Ok(JumpReply::NotSent);
    }
    let object = object::ENTER_BOOTLOADER;
    let asked = peer.link.moment();
    peer.find_reply(|_| None::<()>);
    let mut due = peer.send(Request::download(object, &[1], Patience::Once).data, 2).await?;
    let reply = peer.until_late(&mut due, peer.grace() + wait, || {
        if let Some(code) = peer.find_reply(|reply| abort_in(reply.try_into().ok()?, object)) {
            return Some(JumpReply::Aborted(code));
        }
        let heard = peer.heard();
        (heard.announced.max(heard.no_bootloader) > Some(asked)).then_some(JumpReply::Other)
    });
    let reply = reply.await?.unwrap_or(JumpReply::Other);
    if let JumpReply::Aborted(code) = reply
        && code.is_refusal()
    {
        peer.link.heard_mut(peer.address()).refused_stop = Some((peer.link.moment(), code));
    }
    Ok(reply)
}

/// Sends NMT Reset-Node, and says when a reply would be due. An application that has refused to
/// stop is never forced to.
pub(super) async fn reset(peer: &Peer<'_>, expected: Control) -> Result<Duration, Cause> {
    if let Some(code) = peer.heard().refusal_to_stop() {
        return Err(Cause::StopRefused(code));
    }
    match clear(peer, expected).await? {
        Clearance::Granted => send_nmt(peer, NMT_RESET_NODE, 1).await,
        Clearance::Hung | Clearance::Reset => Ok(peer.link.now()),
    }
}

/// As [`reset`], for an application that has failed.
pub(crate) async fn reset_application(peer: &Peer<'_>) -> Result<(), Cause> {
    reset(peer, Control::Application).await.map(drop)
}

/// The NMT commands that leave an application running.
#[derive(Clone, Copy)]
pub(super) enum NmtState {
    Operational = 0x01,
    Stopped = 0x02,
    PreOperational = 0x80,
}

pub(super) async fn enter_nmt_state(peer: &Peer<'_>, state: NmtState) -> Result<(), Cause> {
    send_nmt(peer, state as u8, 0).await.map(drop)
}

async fn send_nmt(peer: &Peer<'_>, command: u8, replies: u32) -> Result<Duration, Cause> {
    peer.check()?;
    peer.link.heard_mut(peer.address()).forget_nmt_state();
    peer.link.send(Frame::new(NMT_ID, &[command, peer.address().get()]), replies).await
}
