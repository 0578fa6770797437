//! An application's NMT state. In Stopped it answers no SDO, and so looks absent. Only in
//! Operational does it send PDOs, and most applications leave that state when they restart.

use std::time::Duration;

use elmbflash_protocol::object::Object;

use super::stop::{NmtState, enter_nmt_state};
use crate::bus::Frame;
use crate::sdo_client::Peer;
use crate::state::{Fact, Flash, Step};
use crate::{Cause, Warning};

const LIFE_TIME_FACTOR: Object = Object { index: 0x100D, sub: 0 };
pub(super) const HEARTBEAT_TIME: Object = Object { index: 0x1017, sub: 0 };

const GUARD_REQUESTS: u32 = 3;
const DOUBTFUL_GUARD_REQUESTS: u32 = 2;

/// A guarding reply has a lower priority than any SDO, so it waits while our work on other modules
/// fills the wire, for so long at most.
const LONGEST_YIELD: Duration = Duration::from_secs(3);

/// NMT has no reply, so a command may be lost unnoticed.
const START_COMMANDS: u32 = 4;
const UNCONFIRMED_START_COMMANDS: u32 = 2;

/// Goes by the node's heartbeat, or else guards it. Guarding can start a node's life guarding and
/// disturbs another master's toggle bit, so this is only for a node that has answered no SDO.
pub(super) async fn is_stopped(peer: &Peer<'_>) -> Result<bool, Cause> {
    let since = Some(peer.link.moment());
    let knows = || {
        let heard = peer.heard();
        heard.is_nmt_stopped() || heard.application_spoke > since
    };
    guard(peer, DOUBTFUL_GUARD_REQUESTS, knows).await?;
    Ok(peer.heard().is_nmt_stopped())
}

/// Sends guarding requests until the caller `knows` what it wants to.
async fn guard(peer: &Peer<'_>, requests: u32, knows: impl Fn() -> bool) -> Result<(), Cause> {
    let id = peer.address().boot_up_id();
    let request = Frame::of_any_kind(id.into(), false, true, &[0]).expect("an 11-bit identifier");
    let latest = peer.link.now() + LONGEST_YIELD;
    for _ in 0..requests {
        if knows() {
            break;
        }
        peer.check()?;
        let mut due = peer.link.send(request, 1).await?;
        peer.link.await_guard_reply(peer.address(), due);
        while peer.until_late(&mut due, peer.grace(), || knows().then_some(())).await?.is_none() {
            let busy_until = peer.link.last_reply_at().min(latest);
            if busy_until <= due {
                break;
            }
            due = busy_until;
        }
    }
    Ok(())
}

pub(super) async fn wake(peer: &Peer<'_>) -> Result<(), Cause> {
    peer.check()?;
    peer.tracker.before(Step::Wake);
    peer.uncancelled(enter_nmt_state(peer, NmtState::PreOperational)).await
}

pub(super) async fn stop_again(peer: &Peer<'_>) -> Result<(), Cause> {
    enter_nmt_state(peer, NmtState::Stopped).await
}

enum State {
    Operational,
    Other,
    /// It has life guarding on, so one request would make it expect more, and report their absence.
    MustNotAsk,
    Unanswered,
}

/// Goes by what was heard of the node, or else guards it if that does no harm.
async fn state(peer: &Peer<'_>) -> Result<State, Cause> {
    let known = || peer.heard().is_operational();
    let mut unknown = State::Unanswered;
    let ignores_guarding = peer.heard().ignored_guarding > peer.heard().program_started();
    if known().is_none() && !ignores_guarding {
        match peer.read_optional(LIFE_TIME_FACTOR).await? {
            Some(1..) => unknown = State::MustNotAsk,
            factor => {
                // A node that lacks 100Dh probably lacks guarding too, so less time is spent on it.
                let requests =
                    if factor.is_some() { GUARD_REQUESTS } else { DOUBTFUL_GUARD_REQUESTS };
                guard(peer, requests, || known().is_some()).await?;
                let unanswered = known().is_none().then(|| peer.link.moment());
                peer.link.heard_mut(peer.address()).ignored_guarding = unanswered;
            }
        }
    }
    Ok(match known() {
        Some(true) => State::Operational,
        Some(false) => State::Other,
        None => unknown,
    })
}

/// Asks for the state while the bus is quiet, so that [`remember`] need not wait for a reply later.
pub(crate) async fn ask_state_early(peer: &Peer<'_>) -> Result<(), Cause> {
    state(peer).await.map(drop)
}

/// Notes the state of an application that is about to be stopped, for [`resume`]. Only the first
/// stop counts, since a later one finds the state that our own restart left.
pub(super) async fn remember(peer: &Peer<'_>) -> Result<(), Cause> {
    if peer.tracker.found_application() {
        return Ok(());
    }
    // One that we have woken was in Stopped, and a new application has no state to keep.
    let is_as_found = !peer.tracker.was_woken() && peer.tracker.flash() == Flash::Unchanged;
    let state = if is_as_found { state(peer).await? } else { State::Other };
    let is_unknown = match state {
        State::MustNotAsk => true,
        // An application with neither guarding nor a heartbeat has no NMT states.
        State::Unanswered => peer.read_optional(HEARTBEAT_TIME).await? > Some(0),
        State::Operational | State::Other => false,
    };
    if is_unknown {
        peer.warn(Warning::NmtStateUnknown);
    }
    peer.tracker.saw(Fact::Application { operational: matches!(state, State::Operational) });
    Ok(())
}

/// Sends an application that runs again back to Operational, if the module was found so.
pub(crate) async fn resume(peer: &Peer<'_>) -> Result<(), Cause> {
    let runs = {
        let heard = peer.heard();
        !peer.tracker.is_taken() || heard.application() > heard.bootloader()
    };
    if !peer.tracker.was_operational() || !peer.tracker.was_stopped() || !runs {
        return Ok(());
    }
    if peer.heard().is_operational() == Some(true) {
        return Ok(());
    }
    for command in 1..=START_COMMANDS {
        enter_nmt_state(peer, NmtState::Operational).await?;
        match state(peer).await? {
            State::Operational => return Ok(()),
            State::MustNotAsk | State::Unanswered if command >= UNCONFIRMED_START_COMMANDS => {
                return Ok(());
            }
            _ => peer.pause(peer.grace()).await?,
        }
    }
    peer.warn(Warning::NotOperational);
    Ok(())
}
