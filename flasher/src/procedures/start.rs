//! Starts an application whose bootloader waits.

use crate::handover::{Purpose, identify, start_and_watch};
use crate::sdo_client::Peer;
use crate::state::Step;
use crate::{Cause, Control, Stage, Started, Warning};

pub(crate) async fn start_if_stopped(peer: &Peer<'_>) -> Result<Started, Cause> {
    peer.stage(Stage::Identifying);
    let module = identify(peer, Purpose::Control).await?.ok_or(Cause::NoAnswer)?;
    peer.check_unshared()?;
    if module.nmt_stopped {
        peer.warn(Warning::NmtStopped);
    }
    if module.control == Control::Application {
        return Ok(Started::AlreadyRunning);
    }
    peer.check()?;
    peer.tracker.before(Step::Start);
    start_and_watch(peer, module.capabilities.is_some(), async |started| Ok(started)).await
}
