//! Makes a running application jump into its bootloader, and finds out where that answers.

use std::time::Duration;

use super::follow;
use super::identify::{foreign_control, name};
use super::stop::{self, JumpReply};
use crate::link::Moment;
use crate::memory::{self, Offer};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module};

/// How long an application gets to jump before we look who is there.
const JUMP_TIME: Duration = Duration::from_millis(300);
const JUMP_REQUESTS: u32 = 8;

/// An application that has missed this many requests to jump, and every read between them, will
/// not act on a programming instruction either.
const SILENT_ROUNDS: u32 = 2;

/// An adapter may hold replies back for this long. Together with the silent rounds, this is still
/// shorter than a bootloader waits after a reset.
const ADAPTER_STALL: Duration = Duration::from_millis(1500);

/// Writes to 5E00h until no application is there, and tells whether the bootloader is ours.
pub(crate) async fn jump(peer: &Peer<'_>, module: &Module) -> Result<Option<Offer>, Cause> {
    let runs_application = module.control == Control::Application;
    if runs_application && !peer.has_answered() {
        return Err(Cause::NoAnswer);
    }
    peer.tracker.before(Step::Stop { interrupts: runs_application });
    let still_running = |cause| {
        peer.tracker.saw(Fact::NotStopped);
        Err(cause)
    };

    let (mut silent_rounds, mut expected) = (0, module.control);
    let began = peer.link.moment();
    for round in 1..=JUMP_REQUESTS {
        let reply = match stop::request_jump(peer, expected, JUMP_TIME * round).await {
            Ok(JumpReply::NotSent) if round == 1 => return still_running(Cause::CannotEnter),
            Err(cause @ Cause::Live(_)) => return still_running(cause),
            reply => reply?,
        };
        if peer.heard().no_bootloader > Some(began) {
            return still_running(Cause::NoBootloader);
        }
        if peer.heard().announced > Some(began) {
            peer.tracker.before(Step::Stop { interrupts: true });
            return memory::offer(peer).await;
        }

        let has_strays = !follow::strays(peer, began).is_empty();
        if has_strays && !runs_application {
            // The bootloader may have started its application since it was identified.
            peer.tracker.before(Step::Stop { interrupts: true });
        }
        let name = name(peer, if has_strays { Patience::Scan } else { Patience::Glance }).await?;
        // After a silence the application has probably jumped.
        expected = if name == Answer::Silence { Control::Bootloader } else { Control::Application };
        if name == Answer::Silence {
            if follow::follow(peer, module, began).await? {
                return memory::offer(peer).await;
            }
            silent_rounds += 1;
            if silent_rounds >= SILENT_ROUNDS && !speaks_late(peer, began).await? {
                return Ok(None);
            }
        } else if let Some(offer) = memory::offer(peer).await? {
            peer.link.heard_mut(peer.address()).refused_stop = None;
            return Ok(Some(offer));
        } else if foreign_control(peer, &name).await? == Control::Bootloader {
            peer.link.heard_mut(peer.address()).refused_stop = None;
            return Ok(None);
        } else if let JumpReply::Aborted(code) = reply {
            return still_running(stop::cause_of(code));
        } else if let Err(cause) = peer.link.check_cancelled() {
            return still_running(cause);
        }
    }
    still_running(Cause::CannotEnter)
}

/// Waits whether a silent module is heard after all. The adapter may have held its replies back, or
/// a silent bootloader may just have started the application.
async fn speaks_late(peer: &Peer<'_>, asked: Moment) -> Result<bool, Cause> {
    let now = peer.link.moment();
    let sign = || {
        let has_started = peer.heard().announced > Some(asked) || peer.heard().boot_up > Some(now);
        (has_started || peer.has_reply()).then_some(())
    };
    Ok(peer.until(now.time + ADAPTER_STALL, sign).await?.is_some())
}
