//! Gives a module's bootloader control, and keeps it there.

use std::time::Duration;

use elmbflash_protocol::object::{self, program_control};

use super::identify::{Purpose, TWIN_LAG, foreign_control, identify, name};
use super::stop::{self, Clearance, JumpReply};
use super::{check_restartable, follow, nmt, start};
use crate::link::Moment;
use crate::memory::{self, Bootloader, Findings, Offer, discover};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module, Stage, Warning};

/// How long an application gets to jump before we look who is there.
const JUMP_TIME: Duration = Duration::from_millis(300);
const JUMP_REQUESTS: u32 = 8;

/// An application that has missed this many requests to jump, and every read between them, will
/// not act on a programming instruction either.
const SILENT_ROUNDS: u32 = 2;

/// How long an adapter may hold replies back. With those rounds it is still less than a window.
const ADAPTER_STALL: Duration = Duration::from_millis(1500);

/// NMT has no reply, so only a second look shows that a command was lost.
const WAKE_REQUESTS: u32 = 3;

/// Identifies a module that is about to be stopped, and takes it out of NMT Stopped for that.
pub(crate) async fn approach(peer: &Peer<'_>, purpose: Purpose) -> Result<Option<Module>, Cause> {
    peer.stage(Stage::Identifying);
    peer.revisit().await?;
    for _ in 0..WAKE_REQUESTS {
        match identify(peer, purpose).await? {
            Some(module) if module.nmt_stopped => nmt::wake(peer).await?,
            found => return Ok(found),
        }
        peer.warn(Warning::Woken);
        // Its last word on its state is out of date, so it gets the patience of one that runs.
        name(peer, Patience::Contact).await?;
    }
    Err(Cause::NmtStopped)
}

/// All that speaks against stopping `module`. It only reads, so a dry run does it too.
pub(crate) async fn check_before_stopping(peer: &Peer<'_>, module: &Module) -> Result<(), Cause> {
    peer.check_unshared()?;
    let has_master =
        peer.heard().has_other_master || peer.link.any_is_canopen(&peer.heard().pdos_to);
    if has_master {
        peer.warn(Warning::OtherMaster);
    }
    if module.control == Control::Bootloader || module.nmt_stopped {
        return Ok(());
    }
    match stop::clear(peer, Control::Application).await? {
        Clearance::Granted => Ok(()),
        Clearance::Hung => Err(Cause::CannotEnter),
        Clearance::Reset => Err(Cause::Reset),
    }
}

/// `found` is `None` for a silent node, which may be a bootloader that knows only 5F50h.
pub(crate) async fn enter<'a>(
    peer: &'a Peer<'a>,
    found: Option<&Module>,
) -> Result<Bootloader<'a>, Cause> {
    let offer = take_control(peer, found).await?;
    let mut bootloader = match hold(peer, offer).await {
        Err(Cause::ProbeFailed(_)) if makes_itself_heard(peer, found).await? => {
            hold(peer, None).await?
        }
        held => held?,
    };
    bootloader.serial = serial_of_one(peer, &bootloader, found).await?;
    if found.is_none_or(|module| module.control == Control::Bootloader) {
        follow::foresee(peer, &bootloader).await?;
    }
    Ok(bootloader)
}

/// Approaches a module, and enters its bootloader unless `check` refuses it. It does so once more if
/// the module starts anew meanwhile, as one must whose bootloader has not been heard.
pub(crate) async fn seize<'a>(
    peer: &'a Peer<'a>,
    purpose: Purpose,
    check: impl Fn(&Module) -> Result<(), Cause>,
) -> Result<Bootloader<'a>, Cause> {
    let attempt = async || {
        peer.expect_anything();
        let found = approach(peer, purpose).await?;
        if let Some(module) = &found {
            check(module)?;
            if purpose == Purpose::Borrow {
                check_restartable(peer, module).await?;
            }
        }
        enter(peer, found.as_ref()).await
    };
    match attempt().await {
        Err(Cause::Reset) => attempt().await,
        entered => entered,
    }
}

/// Makes a running application jump, and tells whether the bootloader is ours. From here on, an
/// application's start fails every request.
pub(crate) async fn take_control(
    peer: &Peer<'_>,
    found: Option<&Module>,
) -> Result<Option<Offer>, Cause> {
    peer.stage(Stage::Entering);
    let mut offer = found.and_then(Offer::of);
    let now = peer.link.now();
    let window_end = peer.link.window_end(peer.address());
    let (is_open, is_early) = {
        let heard = peer.heard();
        let was_missed = heard.program_started().is_none() && now < window_end;
        (heard.in_window(now) || was_missed, heard.early_in_window(now))
    };
    let Some(module) = found else {
        // A request to jump would stop, unseen, a module behind an adapter that only sends. An
        // instruction must not come while that module's window may be open, for the same reason.
        peer.link.sleep_until(window_end).await?;
        peer.tracker.before(Step::Stop { interrupts: false });
        peer.expect_bootloader();
        return Ok(None);
    };
    let is_bootloader = module.control == Control::Bootloader;
    if !is_bootloader && !peer.has_answered() {
        return Err(Cause::NoAnswer);
    }
    check_before_stopping(peer, module).await?;
    if !is_bootloader {
        nmt::remember(peer).await?;
    }
    peer.check()?;
    // What answered in a window may have started its application since, unheard.
    let is_stale = !is_open && peer.has_answered() && !peer.has_answered_since(window_end);
    if is_bootloader
        && is_stale
        && !peer.tracker.is_taken()
        && name(peer, Patience::Contact).await? == Answer::Silence
    {
        return Err(Cause::FellSilent(object::DEVICE_NAME));
    }
    if is_bootloader {
        peer.tracker.before(Step::Stop { interrupts: is_open });
    }
    if offer.is_none() && !(is_bootloader && is_early) {
        offer = peer.uncancelled(jump(peer, module)).await?;
    }
    peer.expect_bootloader();
    if let Some(offer) = offer {
        hold_ours(peer, offer).await?;
    }
    Ok(offer)
}

pub(super) async fn hold<'a>(
    peer: &'a Peer<'a>,
    offer: Option<Offer>,
) -> Result<Bootloader<'a>, Cause> {
    if let Some(offer) = offer {
        return Ok(Bootloader::ours(offer));
    }
    if peer.tracker.bootloader_is_ours() {
        // It was ours a moment ago, so there is no dialect to find.
        let offer = memory::offer(peer).await?.ok_or(Cause::FellSilent(object::CAPABILITIES))?;
        return hold_ours(peer, offer).await.map(|()| Bootloader::ours(offer));
    }
    let discovered = discover(peer, &mut Findings::default()).await;
    // A late reply, or one from the application, may have made ours pass for a foreign one.
    if matches!(discovered, Ok(_) | Err(Cause::ProbeFailed(_)))
        && let Some(offer) = memory::offer(peer).await?
    {
        hold_ours(peer, offer).await?;
        return Ok(Bootloader::ours(offer));
    }
    discovered.map(|(programmer, chip)| Bootloader::foreign(programmer, chip))
}

async fn hold_ours(peer: &Peer<'_>, offer: Offer) -> Result<(), Cause> {
    peer.tracker.saw(Fact::Bootloader { ours: true });
    let has_jumped = {
        let heard = peer.heard();
        heard.announced > heard.reset.max(heard.application()) && peer.tracker.owes_start()
    };
    if has_jumped {
        Ok(())
    } else if offer.capabilities.secure {
        // It need not have CiA 302-3's objects.
        memory::unsubscribe(peer).await
    } else {
        let stop = peer.write(object::PROGRAM_CONTROL, &[program_control::STOP], Patience::PROMPT);
        stop.await?.required(object::PROGRAM_CONTROL)
    }
}

/// 1F50h is tried only on a node that has sent an FEh emergency. A bootloader that waited before we
/// came sends one if it cannot obey a start; if it can, the next attempt finds its application.
async fn makes_itself_heard(peer: &Peer<'_>, found: Option<&Module>) -> Result<bool, Cause> {
    let is_nameless = |it: &Module| it.control == Control::Bootloader && it.name.is_none();
    if peer.heard().bootloader().is_some() || !found.is_some_and(is_nameless) {
        return Ok(false);
    }
    // From here on its application may run, so it is one that we interrupt.
    peer.tracker.before(Step::Stop { interrupts: true });
    let started = peer.uncancelled(start(peer, false)).await;
    peer.expect_bootloader();
    match started {
        Err(Cause::CannotStart) => Ok(peer.heard().bootloader().is_some()),
        Err(cause) => Err(cause),
        Ok(_) => Err(Cause::Reset),
    }
}

/// The serial number in the EEPROM, unless it shows two modules. Applications need not have one, so
/// this may be the first that tells them apart.
pub(crate) async fn serial_of_one(
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
    found: Option<&Module>,
) -> Result<Option<u32>, Cause> {
    peer.forget_values();
    let serial = bootloader.read_serial(peer).await?;
    if found.and_then(|module| module.serial) != serial {
        // The reply that differs may have been lost, and no earlier one stands in for it.
        bootloader.read_serial(peer).await?;
    }
    peer.pause(TWIN_LAG + peer.link.frames(2)).await?;
    peer.check_unshared().map(|()| serial.filter(|&serial| serial != u32::MAX))
}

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
            // Its window may have closed since it was identified.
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

/// Whether the silence was the adapter's, or that of a window which has now closed.
async fn speaks_late(peer: &Peer<'_>, asked: Moment) -> Result<bool, Cause> {
    let now = peer.link.moment();
    let sign = || {
        let has_started = peer.heard().announced > Some(asked) || peer.heard().boot_up > Some(now);
        (has_started || peer.has_reply()).then_some(())
    };
    Ok(peer.until(now.time + ADAPTER_STALL, sign).await?.is_some())
}
