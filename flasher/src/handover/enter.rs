//! Gives a module's bootloader control, and keeps it there.

use elmbflash_protocol::object::{self, program_control};

use super::identify::{Purpose, TWIN_LAG, identify, name};
use super::stop::{self, Clearance};
use super::{check_restartable, follow, jump, nmt, start};
use crate::memory::{self, Bootloader, Findings, Offer, discover};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module, Stage, Warning};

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
        // The module was last heard in Stopped, but should answer now, so it is waited for.
        name(peer, Patience::Contact).await?;
    }
    Err(Cause::NmtStopped)
}

/// Makes the checks that precede a stop. They only read, so a dry run makes them too.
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

/// Identifies a module, and enters its bootloader unless `check` refuses it. If the module restarts
/// meanwhile, this is tried once more: `makes_itself_heard` restarts one on purpose.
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
        // The adapter may send and not receive, so a module may be there although nothing answers.
        // It must get no request to jump, and no instruction that would hold it in its window.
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
    // A bootloader that answered during its window may have started its application unheard.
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
        // The bootloader was ours a moment ago, so there is no dialect to find.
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
        // A secure bootloader may lack the objects of CiA 302-3.
        memory::unsubscribe(peer).await
    } else {
        let stop = peer.write(object::PROGRAM_CONTROL, &[program_control::STOP], Patience::PROMPT);
        stop.await?.required(object::PROGRAM_CONTROL)
    }
}

/// Makes a nameless bootloader send an emergency, and tells whether it did. 1F50h is tried only on
/// a node that has sent one. A bootloader that is told to start sends one if it has no application;
/// otherwise the application starts, and the next attempt makes that jump.
async fn makes_itself_heard(peer: &Peer<'_>, found: Option<&Module>) -> Result<bool, Cause> {
    let is_nameless = |it: &Module| it.control == Control::Bootloader && it.name.is_none();
    if peer.heard().bootloader().is_some() || !found.is_some_and(is_nameless) {
        return Ok(false);
    }
    // The application may run from here on, so it must be started again at the end.
    peer.tracker.before(Step::Stop { interrupts: true });
    let started = peer.uncancelled(start(peer, false)).await;
    peer.expect_bootloader();
    match started {
        Err(Cause::CannotStart) => Ok(peer.heard().bootloader().is_some()),
        Err(cause) => Err(cause),
        Ok(_) => Err(Cause::Reset),
    }
}

/// Reads the serial number in the EEPROM, and fails if the replies show two modules. An application
/// need not give a serial number, so this may be the first read that tells two apart.
pub(crate) async fn serial_of_one(
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
    found: Option<&Module>,
) -> Result<Option<u32>, Cause> {
    peer.forget_values();
    let serial = bootloader.read_serial(peer).await?;
    if found.and_then(|module| module.serial) != serial {
        // The second module's reply may have been lost, so the number is read once more.
        bootloader.read_serial(peer).await?;
    }
    peer.pause(TWIN_LAG + peer.link.frames(2)).await?;
    peer.check_unshared().map(|()| serial.filter(|&serial| serial != u32::MAX))
}
