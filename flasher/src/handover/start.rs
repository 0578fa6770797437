//! Starts a module's application.

use std::time::Duration;

use elmbflash_protocol::{NMT_ID, NMT_RESET_NODE};

use super::identify::{Purpose, capabilities, has_application_objects, identify, is_ours, name};
use crate::bus::Frame;
use crate::link::Moment;
use crate::memory::await_idle;
use crate::sdo_client::{Answer, Patience, Peer};
use crate::{Cause, Control, ModuleState, Stage};

/// How long to wait for the boot-up message before looking who is there.
const BOOT_TIME: Duration = Duration::from_millis(400);

/// How long an application may take to say or answer anything.
const LONGEST_BOOT: Duration = Duration::from_secs(6);

const COMMANDS: u32 = 8;

/// A bootloader that answers nothing cannot show that it missed the command, and a repeat resets an
/// application that is slow to start. So repeats are then few, and far apart.
const BLIND_COMMANDS: u32 = 3;
const BLIND_WAIT: Duration = Duration::from_secs(3);

/// An application that falls back into the bootloader this often is not going to run.
const RELAPSES: u32 = 3;

/// What came of starting an application.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Started {
    /// The application ran already, and was left alone.
    AlreadyRunning,
    /// The application runs now.
    Running,
    /// The bootloader has left, but the application does not answer.
    Silent,
}

enum Sighting {
    Application,
    Bootloader,
    /// The chip was reset after the command.
    Relapse,
    Nothing,
}

pub(crate) async fn start_if_stopped(peer: &Peer<'_>) -> Result<Started, Cause> {
    peer.stage(Stage::Identifying);
    let module = identify(peer, Purpose::Control).await?.ok_or(Cause::NoAnswer)?;
    peer.check_unshared()?;
    match module.control {
        Control::Application => Ok(Started::AlreadyRunning),
        Control::Bootloader => start(peer, module.capabilities.is_some()).await,
    }
}

/// Sends NMT Reset-Node. The command has no reply, and would reset an application that runs, so it
/// is repeated only while the bootloader is seen to be still there.
pub(crate) async fn start(peer: &Peer<'_>, ours: bool) -> Result<Started, Cause> {
    peer.stage(Stage::Starting);
    peer.expect_anything();
    let foreign_name = if ours { None } else { Some(name(peer, Patience::Glance).await?) };
    let is_blind = foreign_name == Some(Answer::Silence);
    let mut relapses = 0;
    for command in 1..=COMMANDS {
        peer.check()?;
        let sent = peer.link.moment();
        let due = peer.link.send(Frame::new(NMT_ID, &[NMT_RESET_NODE, peer.node.get()]), 1).await?;
        let may_repeat = is_blind && command < BLIND_COMMANDS;
        let end = due + peer.grace() * 8 + if may_repeat { BLIND_WAIT } else { LONGEST_BOOT };
        let mut sighting = Sighting::Nothing;
        while matches!(sighting, Sighting::Nothing) && peer.link.now() < end {
            sighting = watch(peer, sent, due, foreign_name.as_ref()).await?;
        }
        match sighting {
            Sighting::Application => return Ok(Started::Running),
            Sighting::Nothing if !may_repeat => return Ok(Started::Silent),
            Sighting::Relapse if relapses + 1 == RELAPSES => return Ok(Started::Silent),
            Sighting::Relapse => relapses += 1,
            Sighting::Bootloader | Sighting::Nothing => {}
        }
    }
    Err(Cause::CannotStart)
}

/// Waits a while for what the module says by itself, and then asks it.
async fn watch(
    peer: &Peer<'_>,
    sent: Moment,
    due: Duration,
    foreign_name: Option<&Answer<String>>,
) -> Result<Sighting, Cause> {
    let spoken = || {
        let heard = peer.link.heard(peer.node);
        let (last, sighting) = [
            (heard.announced, Ok(Sighting::Relapse)),
            (heard.cannot_start, Err(Cause::CannotStart)),
            (heard.boot_up, Ok(Sighting::Application)),
        ]
        .into_iter()
        .max_by_key(|(at, _)| *at)?;
        (last > Some(sent)).then_some(sighting)
    };
    let deadline = due.max(peer.link.now()) + peer.grace() + BOOT_TIME;
    if let Some(sighting) = peer.until(deadline, spoken).await? {
        return sighting;
    }
    let asked = match foreign_name {
        None => ask_ours(peer).await?,
        Some(foreign_name) => ask_foreign(peer, foreign_name).await?,
    };
    spoken().unwrap_or(Ok(asked))
}

async fn ask_ours(peer: &Peer<'_>) -> Result<Sighting, Cause> {
    match name(peer, Patience::Contact).await? {
        Answer::Silence => return Ok(Sighting::Nothing),
        Answer::Value(name) if is_ours(&name) => {}
        _ => return Ok(Sighting::Application),
    }
    // It may still be checking the application, which it then starts at once.
    match await_idle(peer, Stage::Starting, 0).await {
        Ok(_) => Ok(Sighting::Bootloader),
        Err(Cause::Refused { .. }) => Ok(Sighting::Application),
        Err(Cause::FellSilent(_)) => Ok(Sighting::Nothing),
        Err(cause) => Err(cause),
    }
}

async fn ask_foreign(peer: &Peer<'_>, bootloader: &Answer<String>) -> Result<Sighting, Cause> {
    let name = name(peer, Patience::Contact).await?;
    Ok(if name == Answer::Silence {
        Sighting::Nothing
    } else if name != *bootloader || has_application_objects(peer).await? {
        Sighting::Application
    } else {
        Sighting::Bootloader
    })
}

/// After a failure or a cancellation: starts the application again if we stopped it and its flash
/// is unchanged. The outcome shows in the peer's state.
pub(crate) async fn resume(peer: &Peer<'_>) {
    if peer.state.get() != ModuleState::Stopped || !peer.interrupted.get() {
        return;
    }
    peer.expect_anything();
    let restart = async {
        let ours = capabilities(peer).await?.is_some();
        if !ours && has_application_objects(peer).await? {
            return Ok(Started::AlreadyRunning);
        }
        start(peer, ours).await
    };
    if let Ok(Started::Running | Started::AlreadyRunning) = peer.uncancelled(restart).await {
        peer.state.set(ModuleState::Restarted);
    }
}
