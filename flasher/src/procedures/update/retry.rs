//! Which failures are worth another attempt.

use crate::handover::{Sighting, look};
use crate::sdo_client::Peer;
use crate::state::Finding;
use crate::{Cause, Doubt, Event};

const ATTEMPTS: usize = 6;

/// Repeats `attempt` while its failures may be the bus's, or a reset's.
pub(super) async fn persevere<T>(
    peer: &Peer<'_>,
    mut attempt: impl AsyncFnMut() -> Result<T, Cause>,
) -> Result<T, Cause> {
    let mut earlier: Vec<Cause> = Vec::new();
    loop {
        let began = peer.link.now();
        let cause = match attempt().await {
            Ok(done) => return Ok(done),
            Err(cause) => cause,
        };
        if matches!(cause, Cause::NoAnswer | Cause::FellSilent(_))
            && !peer.has_answered_since(began)
            && !answers_after_all(peer).await?
        {
            // The module is gone, and the earlier attempt says when it went.
            return Err(earlier.pop().unwrap_or(cause));
        }
        if earlier.len() + 1 == ATTEMPTS || !may_pass(&cause, &earlier) {
            return Err(cause);
        }
        peer.link.emit(Event::Retrying(
            cause.clone().leaving(peer.node, peer.tracker.state(Finding::Waiting)),
        ));
        earlier.push(cause);
        peer.expect_anything();
        peer.pause(peer.grace()).await?;
    }
}

/// Asks a silent node once more, with patience. An attempt waits only briefly where silence may be
/// the answer, and an adapter can hold replies back for longer.
async fn answers_after_all(peer: &Peer<'_>) -> Result<bool, Cause> {
    peer.expect_anything();
    Ok(peer.has_answered() && !matches!(look(peer).await?, Sighting::Nobody))
}

/// Whether another attempt may get past `cause`, given why the `earlier` ones failed.
fn may_pass(cause: &Cause, earlier: &[Cause]) -> bool {
    match cause {
        Cause::Reset | Cause::FellSilent(_) | Cause::Stalled | Cause::BadReply(_) => true,
        // The other bootloaders that came to that node-ID now wait until it is free.
        Cause::Displaced { doubt: Doubt::Several | Doubt::OtherSerial, .. }
        // A reset that went unheard can look like any of these, but hardly twice.
        | Cause::Refused { .. }
        | Cause::Mismatch(_)
        | Cause::ProbeFailed(_)
        | Cause::UnknownChip(_)
        | Cause::CannotEnter
        | Cause::CannotStart => !earlier.contains(cause),
        _ => false,
    }
}
