//! Watches an application that has just started, since it may come up only to be reset again.

use std::time::Duration;

use super::{Started, start};
use crate::Cause;
use crate::link::Moment;
use crate::sdo_client::Peer;

/// An application that resets this often is not going to run. A single reset may come from the
/// power.
pub(super) const RELAPSES: u32 = 3;

/// The watchdog's longest time-out is 2.2 s.
const WATCH_TIME: Duration = Duration::from_millis(2400);

pub(super) fn keeps_resetting(peer: &Peer<'_>) -> Cause {
    Cause::KeepsResetting(peer.heard().announcement().and_then(|it| it.reset_cause()))
}

/// Starts the application, and runs `meanwhile` with it. If the module resets soon after, the
/// bootloader may have given those answers, so both steps are repeated.
pub(crate) async fn start_and_watch<T>(
    peer: &Peer<'_>,
    ours: bool,
    mut meanwhile: impl AsyncFnMut(Started) -> Result<T, Cause>,
) -> Result<T, Cause> {
    let mut relapses = 0;
    loop {
        let started = peer.uncancelled(start(peer, ours)).await?;
        let mut since = peer.link.moment();
        let result = meanwhile(started).await;
        loop {
            let Some(was_reset) = relapse(peer, since, started).await? else { return result };
            relapses += 1;
            match was_reset {
                true if relapses == RELAPSES => return Err(keeps_resetting(peer)),
                false if relapses == RELAPSES => return Err(Cause::KeepsResetting(None)),
                true => break,
                false => since = peer.link.moment(),
            }
        }
    }
}

/// `None` if the application stays up; else whether its bootloader has had control.
async fn relapse(peer: &Peer<'_>, since: Moment, started: Started) -> Result<Option<bool>, Cause> {
    let fell = || {
        let was_reset = peer.announced_since(since);
        let has_rebooted = started == Started::Running && peer.heard().fresh_boot_up > Some(since);
        (was_reset || has_rebooted).then_some(was_reset)
    };
    // A silent application has been waited for longer than this already.
    let watched = if started == Started::Running { WATCH_TIME } else { Duration::ZERO };
    match peer.until(since.time + watched, fell).await {
        Err(Cause::Cancelled) => Ok(fell()),
        seen => seen,
    }
}
