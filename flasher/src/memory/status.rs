//! Following our bootloader's background work, through its status.

use std::time::Duration;

use elmbflash_images::SealedImage;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::status::{Fault, Status};
use elmbflash_protocol::{ByteAddress, object};

use super::stored_crc;
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Stage, StoredCrc};

const SHORTEST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(150);

/// A job is a few passes over the flash at most, so an address that falls more often is no progress.
const JOB_PASSES: u32 = 8;

/// Waits for our bootloader to check what it has been sent, which has to be `image`.
pub(crate) async fn await_sealed(peer: &Peer<'_>, image: &SealedImage) -> Result<(), Cause> {
    let status = await_idle(peer, Stage::Verifying, image.body().len()).await?;
    check_fault(status)?;
    check_sealed(peer, image, status).await
}

/// Checks that our bootloader holds `image`. After a reset that went unheard, `status` may describe
/// the old application, so the CRC is compared too.
pub(crate) async fn check_sealed(
    peer: &Peer<'_>,
    image: &SealedImage,
    status: Status,
) -> Result<(), Cause> {
    if !status.condition.startable {
        return Err(Cause::Mismatch(None));
    }
    match stored_crc(peer, Patience::PROMPT).await? {
        Some(stored) if stored == StoredCrc::of(image) => Ok(()),
        Some(_) => Err(Cause::Mismatch(None)),
        None => Err(Cause::FellSilent(object::STORED_CRC)),
    }
}

/// Replaces our bootloader's bare "hardware error" with the fault behind it.
pub(crate) async fn explained(peer: &Peer<'_>, outcome: Result<(), Cause>) -> Result<(), Cause> {
    if let Err(Cause::Refused { code: AbortCode::HARDWARE, .. }) = outcome {
        check_fault(await_idle(peer, Stage::Verifying, 0).await?)?;
    }
    outcome
}

/// Waits for our bootloader's background work, which is reported as `stage`, of `total` bytes or
/// steps. It may take any time, as long as it advances.
pub(crate) async fn await_idle(
    peer: &Peer<'_>,
    stage: Stage,
    total: usize,
) -> Result<Status, Cause> {
    let (mut reached, mut reached_at, mut passes) = (ByteAddress(0), peer.link.now(), 0);
    let mut pace = Pace::new(peer.link.now(), total);
    let mut shown = 0;
    loop {
        let asked = peer.link.now();
        let status = Status::parse(peer.read(object::STATUS).await?.to_le_bytes());
        if !status.condition.busy {
            return Ok(status);
        }
        let now = peer.link.now();
        if status.address != reached && passes < JOB_PASSES {
            passes += u32::from(status.address < reached);
            (reached, reached_at) = (status.address, now);
        } else if now > reached_at + peer.endurance() * 4 {
            return Err(Cause::Stalled);
        }
        let done = match stage {
            Stage::CheckingSignature => reached.page().0.into(),
            _ => reached.0 as usize,
        };
        shown = shown.max(done);
        peer.progress(stage, shown, total);
        // A slow reply means that many modules are being asked, so each waits longer.
        let pause = pace.pause(done, now).max(now - asked);
        peer.pause(pause.clamp(SHORTEST_POLL, LONGEST_POLL)).await?;
    }
}

/// Spaces the status requests. Each one slows the work that it asks about, so they are rare until
/// its end is near.
struct Pace {
    total: usize,
    done: usize,
    seen_at: Duration,
    /// When the end could last be foreseen.
    foreseen_at: Duration,
}

impl Pace {
    fn new(now: Duration, total: usize) -> Self {
        Self { total, done: total, seen_at: now, foreseen_at: now }
    }

    fn pause(&mut self, done: usize, now: Duration) -> Duration {
        let (before, took) = (self.done, now - self.seen_at);
        (self.done, self.seen_at) = (done, now);
        if before < done && done < self.total {
            self.foreseen_at = now;
            took * (self.total - done) as u32 / (done - before) as u32 / 2
        } else {
            (now - self.foreseen_at) / 8
        }
    }
}

/// What a fault in our bootloader's `status` means to the user.
pub(crate) fn check_fault(status: Status) -> Result<(), Cause> {
    match status.condition.fault {
        None => Ok(()),
        Some(Fault::FlashCell) => Err(Cause::FlashCell(status.address)),
        Some(Fault::Signature | Fault::Manifest) => Err(Cause::SignatureRefused),
        // The verdict on the signature is lost only in a reset.
        Some(Fault::Unsigned) => Err(Cause::Reset),
        Some(Fault::PageCheck | Fault::ImageCheck | Fault::Address) => Err(Cause::Mismatch(None)),
    }
}
