//! NMT Stopped, in which an application answers no SDO and so passes for absent.

use crate::Cause;
use crate::bus::Frame;
use crate::sdo_client::Peer;
use crate::state::Step;

const STOP: u8 = 0x02;
const ENTER_PRE_OPERATIONAL: u8 = 0x80;

const GUARD_REQUESTS: u32 = 2;

/// Goes by the node's heartbeat, or else guards it. Guarding can start a node's life guarding and
/// disturbs another master's toggle bit, so this is only for a node that has answered no SDO.
pub(super) async fn is_stopped(peer: &Peer<'_>) -> Result<bool, Cause> {
    let id = peer.address().boot_up_id();
    let request = Frame::of_any_kind(id.into(), false, true, &[0]).expect("an 11-bit identifier");
    let since = Some(peer.link.moment());
    let knows = || {
        let heard = peer.heard();
        (heard.is_nmt_stopped() || heard.application_spoke > since).then_some(())
    };
    for _ in 0..GUARD_REQUESTS {
        if knows().is_none() {
            peer.check()?;
            let mut due = peer.link.send(request, 1).await?;
            peer.until_late(&mut due, peer.grace(), knows).await?;
        }
    }
    Ok(peer.heard().is_nmt_stopped())
}

pub(super) async fn wake(peer: &Peer<'_>) -> Result<(), Cause> {
    peer.check()?;
    peer.tracker.before(Step::Wake);
    peer.uncancelled(peer.command(ENTER_PRE_OPERATIONAL, 0)).await.map(drop)
}

pub(super) async fn stop_again(peer: &Peer<'_>) -> Result<(), Cause> {
    peer.command(STOP, 0).await.map(drop)
}
