//! Waits for the first sign of life from a module that has been told to start its application.

use std::time::Duration;

use crate::Cause;
use crate::link::Moment;
use crate::sdo_client::Peer;

/// How long to wait for the boot-up message before asking who is there.
const BOOT_TIME: Duration = Duration::from_millis(400);

/// Tells whether the module has spoken `since`, or answered, by `end`. It is addressed from then on
/// at the node-ID where it did.
///
/// Requests are few, ever further apart: a module that is alone on the bus and has its CAN
/// controller off acknowledges none, and an adapter that they fill reports a failure.
pub(crate) async fn await_first_frame(
    peer: &Peer<'_>,
    since: Moment,
    end: Duration,
) -> Result<bool, Cause> {
    let link = peer.link;
    let addresses = peer.addresses();
    addresses.iter().for_each(|&node| link.heard_mut(node).replies.clear());
    let sign = || {
        let spoke_at = |&node: &_| {
            let heard = link.heard(node);
            heard.program_started().max(heard.cannot_start).filter(|&at| at > since)
        };
        let spoke = addresses
            .iter()
            .filter(|node| spoke_at(node).is_some())
            .max_by_key(|node| spoke_at(node));
        spoke.or(addresses.iter().find(|&&node| !link.heard(node).replies.is_empty())).copied()
    };
    let mut wait = BOOT_TIME;
    let mut due = link.now();
    loop {
        let time = (peer.grace() + wait).min(end.saturating_sub(due));
        if let Some(node) = peer.until_late(&mut due, time, sign).await? {
            peer.move_to(node);
            return Ok(true);
        }
        if link.now() >= end {
            return Ok(false);
        }
        for &node in &addresses {
            due = peer.knock(node).await?;
        }
        wait *= 2;
    }
}
