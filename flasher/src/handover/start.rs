//! Starts a module's application.

use std::time::Duration;

use super::identify::{has_application_objects, is_ours, name, note_application};
use super::watch::{RELAPSES, keeps_resetting};
use super::{await_first_frame, stop};
use crate::link::{Moment, SAME_START};
use crate::memory::await_idle;
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::Fact;
use crate::{Cause, Control, Stage};

/// How long an application may take to say or answer anything.
const LONGEST_BOOT: Duration = Duration::from_secs(7);

const COMMANDS: u32 = 8;

/// A bootloader that answers nothing cannot show that it missed the command, and a repeat resets an
/// application that is slow to start. So repeats are then few, and far apart.
const BLIND_COMMANDS: u32 = 3;
const BLIND_WAIT: Duration = Duration::from_millis(3500);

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

#[derive(PartialEq, Eq)]
enum Sign {
    Application,
    Bootloader,
    /// The chip was reset after the command.
    Relapse,
    Nothing,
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
        let mut sent = peer.link.moment();
        let due = stop::reset(peer, Control::Bootloader).await?;
        let may_repeat = is_blind && command < BLIND_COMMANDS;
        let mut end = due + peer.grace() * 8 + if may_repeat { BLIND_WAIT } else { LONGEST_BOOT };
        // A foreign bootloader may obey by resetting the chip, so its window is waited out.
        let mut window_end = Duration::ZERO;
        let mut sign = Sign::Nothing;
        while sign == Sign::Nothing && peer.link.now() < end {
            sign = watch(peer, sent, end, foreign_name.as_ref()).await?;
            if sign == Sign::Relapse {
                relapses += 1;
                if relapses == RELAPSES {
                    return Err(keeps_resetting(peer));
                }
                sent = peer.link.moment();
                // The next announcement must come late enough not to be taken for a duplicate.
                peer.pause(SAME_START).await?;
                if !ours {
                    window_end = peer.link.window_end(peer.address());
                    (sign, end) = (Sign::Nothing, end.max(window_end + LONGEST_BOOT));
                }
            } else if sign == Sign::Bootloader && peer.link.now() < window_end {
                sign = Sign::Nothing;
            }
        }
        match sign {
            Sign::Application => {
                note_application(peer);
                peer.tracker.saw(Fact::Running);
                return Ok(Started::Running);
            }
            Sign::Nothing if !may_repeat => return Ok(Started::Silent),
            _ => {}
        }
    }
    Err(if relapses > 0 { keeps_resetting(peer) } else { Cause::CannotStart })
}

/// Waits for a frame from the module, and asks who is in control unless the frame shows that.
async fn watch(
    peer: &Peer<'_>,
    sent: Moment,
    end: Duration,
    foreign_name: Option<&Answer<String>>,
) -> Result<Sign, Cause> {
    let spoken = || {
        let heard = peer.heard();
        let (last, sign) = [
            (heard.announced, Ok(Sign::Relapse)),
            (heard.cannot_start, Err(Cause::CannotStart)),
            (heard.boot_up, Ok(Sign::Application)),
        ]
        .into_iter()
        .max_by_key(|(at, _)| *at)?;
        (last > Some(sent)).then_some(sign)
    };
    if !await_first_frame(peer, sent, end).await? {
        return Ok(Sign::Nothing);
    }
    if let Some(sign) = spoken() {
        return sign;
    }
    let asked = match foreign_name {
        None => ask_ours(peer).await?,
        Some(foreign_name) => ask_foreign(peer, foreign_name).await?,
    };
    spoken().unwrap_or(Ok(asked))
}

async fn ask_ours(peer: &Peer<'_>) -> Result<Sign, Cause> {
    match name(peer, Patience::Contact).await? {
        Answer::Silence => return Ok(Sign::Nothing),
        Answer::Value(name) if is_ours(&name) => {}
        _ => return Ok(Sign::Application),
    }
    // It may still be checking the application, which it then starts at once.
    match await_idle(peer, Stage::Starting, 0).await {
        Ok(_) => Ok(Sign::Bootloader),
        Err(Cause::Refused { .. }) => Ok(Sign::Application),
        Err(Cause::FellSilent(_)) => Ok(Sign::Nothing),
        Err(cause) => Err(cause),
    }
}

async fn ask_foreign(peer: &Peer<'_>, bootloader: &Answer<String>) -> Result<Sign, Cause> {
    let name = name(peer, Patience::Contact).await?;
    Ok(if name == Answer::Silence {
        Sign::Nothing
    } else if name != *bootloader || has_application_objects(peer).await? {
        Sign::Application
    } else {
        Sign::Bootloader
    })
}
