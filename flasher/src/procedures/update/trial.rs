//! Tries a new application before it is trusted, and catches the bootloader if it fails.
//!
//! | The application | With the watchdog left running | Without: released and foreign bootloaders |
//! |---|---|---|
//! | answers, and obeys 5E00h | passes | passes |
//! | resets the chip | is caught in the window | is caught in the window |
//! | hangs | is reset, and caught | is out of reach |
//! | ignores 5E00h | is caught, unless it feeds the watchdog | is caught if NMT resets the chip |
//!
//! One that never feeds the watchdog has about 2 s, so it is asked to jump after one.

use std::time::Duration;

use elmbflash_protocol::object::{self, program_control};

use super::Run;
use crate::handover::{Sighting, await_first_frame, jump, look, reset_application, start};
use crate::link::{Moment, NO_DEADLINE};
use crate::memory::{Bootloader, await_idle};
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Control, Flaw, Module, Stage, Started};

/// How long the application runs before it is asked to jump.
pub(super) const RUN_TIME: Duration = Duration::from_millis(1000);

/// An announcement of a watchdog reset that comes this soon after the request is the jump's own:
/// some applications jump by that reset, and some leave an old flag in MCUSR.
const JUMP_TIME: Duration = Duration::from_millis(400);

/// The watchdog's longest time-out, and more.
const BITE_TIME: Duration = Duration::from_secs(3);

/// NIKHEF's applications check their flash before they answer, and feed the watchdog meanwhile.
const LONGEST_BOOT: Duration = Duration::from_secs(12);

/// The frames of one trial, and the bus time that all those under way may need.
const FRAMES: u32 = 18;
const SHARED_TIME: Duration = Duration::from_millis(400);

const START_REQUESTS: u32 = 6;
/// In MCUSR: power-on and brown-out.
const POWER_FLAGS: u8 = 0x05;
const WATCHDOG_FLAG: u8 = 0x08;

/// `None` if the application passes. Its bootloader is then in control again.
pub(super) async fn try_out(
    run: &Run<'_>,
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
    serial: Option<u32>,
) -> Result<Option<Flaw>, Cause> {
    let at_once = SHARED_TIME.div_duration_f32(peer.link.allowed_frames(FRAMES)) as usize;
    peer.stage(Stage::Trying);
    let _turn = peer.until(NO_DEADLINE, || run.trials.take(at_once.max(1))).await?;
    peer.expect_anything();
    let started = match uses_watchdog(run, bootloader) {
        true => start_with_watchdog(peer).await?,
        false => start_plainly(peer, bootloader).await?,
    };
    let started = match started {
        Ok(started) => started,
        Err(flaw) => return Ok(Some(flaw)),
    };
    peer.stage(Stage::Trying);
    let answered = peer.link.moment();
    // One that has outlived the watchdog's time-out feeds it, or has stopped it.
    let is_safe = answered.time > started.time + BITE_TIME;
    let end = if is_safe { answered.time } else { started.time } + RUN_TIME;
    if let Some(flaw) = peer.until(end, || fall(peer, started, answered)).await? {
        return Ok(Some(flaw));
    }
    hand_back(peer, serial).await
}

fn uses_watchdog(run: &Run<'_>, bootloader: &Bootloader<'_>) -> bool {
    bootloader.features().trial && !run.options.no_watchdog
}

/// Whether the chip was reset since the application was `started`, or that has sent another boot-up
/// message since it `answered`.
pub(super) fn fall(peer: &Peer<'_>, started: Moment, answered: Moment) -> Option<Flaw> {
    match peer.announced_since(started) {
        true => Some(reset(peer)),
        false => (peer.heard().fresh_boot_up > Some(answered)).then_some(Flaw::Reset(None)),
    }
}

/// Whether the last reset came `since`, and from the power. That clears the watchdog's flag, so with
/// both flags it is the power's that is left over.
pub(super) fn lost_power(peer: &Peer<'_>, since: Moment) -> bool {
    let heard = peer.heard();
    let flags = heard.announcement().map_or(0, |announcement| announcement.0[6]);
    heard.reset > Some(since) && flags & POWER_FLAGS != 0 && flags & WATCHDOG_FLAG == 0
}

/// Gives the time of the start, once the application has answered.
async fn start_with_watchdog(peer: &Peer<'_>) -> Result<Result<Moment, Flaw>, Cause> {
    for _ in 0..START_REQUESTS {
        await_idle(peer, Stage::Trying, 0).await?;
        let sent = peer.link.moment();
        peer.write(object::PROGRAM_CONTROL, &[program_control::START_ON_TRIAL], Patience::Once)
            .await?;
        let has_spoken = await_first_frame(peer, sent, sent.time + LONGEST_BOOT).await?;
        if !has_spoken {
            return Ok(Err(Flaw::Silent));
        }
        let sighting = if peer.announced_since(sent) { None } else { Some(look(peer).await?) };
        match sighting {
            _ if peer.announced_since(sent) => return Ok(Err(reset(peer))),
            Some(Sighting::Application | Sighting::Foreign) => return Ok(Ok(sent)),
            // The request was lost, or the announcement of a reset.
            Some(Sighting::Ours(_)) => {}
            Some(Sighting::Nobody) | None => return Ok(Err(Flaw::Silent)),
        }
    }
    Err(Cause::CannotStart)
}

pub(super) async fn start_plainly(
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
) -> Result<Result<Moment, Flaw>, Cause> {
    let started = match start(peer, bootloader.is_ours()).await {
        Err(Cause::KeepsResetting(cause)) => return Ok(Err(Flaw::Reset(cause))),
        started => started?,
    };
    let since = peer.link.moment();
    let has_answered =
        started == Started::Running && !matches!(look(peer).await?, Sighting::Nobody);
    Ok(if has_answered { Ok(since) } else { Err(Flaw::Silent) })
}

pub(super) async fn hand_back(peer: &Peer<'_>, serial: Option<u32>) -> Result<Option<Flaw>, Cause> {
    let asked = peer.link.moment();
    let application = Module { serial, ..Module::new(peer.node, Control::Application) };
    let offer = match jump(peer, &application).await {
        Err(Cause::CannotEnter | Cause::NoBootloader) => return Ok(Some(Flaw::NoHandBack)),
        jumped => jumped?,
    };
    let heard = peer.heard();
    // The request left only when the voltage check had ended.
    let sent = peer.cleared_at().unwrap_or_default().max(asked.time);
    let was_bitten = heard.reset.is_some_and(|at| at.time > sent + JUMP_TIME + peer.grace())
        && heard.announcement().is_some_and(|it| it.0[6] & WATCHDOG_FLAG != 0);
    let has_jumped = offer.is_some() || heard.announced > Some(asked);
    Ok((was_bitten || !has_jumped).then_some(Flaw::NoHandBack))
}

pub(super) fn reset(peer: &Peer<'_>) -> Flaw {
    Flaw::Reset(peer.heard().announcement().and_then(|it| it.reset_cause()))
}

/// Waits for the reset that a failed application may have coming, or else asks for one.
pub(super) async fn await_bootloader(
    run: &Run<'_>,
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
) -> Result<(), Cause> {
    let since = peer.link.moment();
    let is_back = || {
        (peer.announced_since(since) || peer.heard().bootloader_in_control(peer.link.now()))
            .then_some(())
    };
    let patience = if uses_watchdog(run, bootloader) { BITE_TIME } else { Duration::ZERO };
    if peer.until(since.time + patience, is_back).await?.is_none() {
        reset_application(peer).await?;
        peer.until(peer.link.now() + BITE_TIME, is_back).await?;
    }
    Ok(())
}
