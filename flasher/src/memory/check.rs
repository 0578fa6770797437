//! Asking a module about its flash.

use std::time::Duration;

use elmbflash_images::SealedImage;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::status::{Fault, Status};
use elmbflash_protocol::{ByteAddress, Page, crc32, object};

use crate::sdo_client::{Answer, Patience, Peer};
use crate::{Cause, Stage, StoredCrc};

/// Asked to check this much flash or more, ELMBio 4.3.3 hangs until its power is cycled.
const ELMBIO_HANGS_AT: ByteAddress = ByteAddress(0x1_0000);

/// NIKHEF's programs run the CRC bit by bit.
const CHECK_TIME_PER_BYTE: Duration = Duration::from_micros(40);

const SHORTEST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(150);

/// A job is a few passes over the flash at most, so an address that falls more often is no progress.
const JOB_PASSES: u32 = 8;

/// Reads 3000h:3. `None` means silence.
pub(crate) async fn stored_crc(
    peer: &Peer<'_>,
    patience: Patience,
) -> Result<Option<StoredCrc>, Cause> {
    Ok(match peer.read_number(object::STORED_CRC, patience).await? {
        Answer::Value(crc) => Some(StoredCrc::Value(crc as u16)),
        Answer::Abort(AbortCode::UNSUPPORTED) => Some(StoredCrc::Absent),
        Answer::Abort(AbortCode::HARDWARE) => Some(StoredCrc::HalfWritten),
        Answer::Abort(_) => Some(StoredCrc::Unknown),
        Answer::Silence => None,
    })
}

/// Has the module check its flash through 3000h:1, and tells whether it is good. `None` if it does
/// not say, or must not be asked.
///
/// The module's stored CRC must be `image`'s, since nothing else vouches for its length.
pub(crate) async fn check_flash(
    peer: &Peer<'_>,
    image: &SealedImage,
) -> Result<Option<bool>, Cause> {
    if !peer.stays_in_bootloader() && image.length() >= ELMBIO_HANGS_AT {
        return Ok(None);
    }
    let answer =
        peer.read_slow(object::FLASH_CHECK, CHECK_TIME_PER_BYTE * image.length().0).await?;
    Ok(answer.value().map(|remainder| remainder as u16 == 0))
}

/// Our bootloader only. `None` if it has no digests, as a secure one may not.
pub(crate) async fn page_digest(peer: &Peer<'_>, page: Page) -> Result<Option<u32>, Cause> {
    match peer.read(object::page_digest(page)).await {
        Err(Cause::Refused { .. }) => Ok(None),
        digest => digest.map(Some),
    }
}

/// Fails unless each page of the application section is as `image` has it. Our bootloader only.
pub(crate) async fn compare_digests(
    peer: &Peer<'_>,
    image: &SealedImage,
    stage: Stage,
) -> Result<(), Cause> {
    let chip = image.chip();
    for page in (0..=chip.last_page().0).map(Page) {
        peer.progress(stage, page.start().0 as usize, chip.boot_start().0 as usize);
        if page_digest(peer, page).await? != Some(crc32(&image.page(page))) {
            return Err(Cause::Mismatch(None));
        }
    }
    Ok(())
}

/// Waits for our bootloader to check what it has been sent, which has to be `image`.
pub(crate) async fn await_sealed(peer: &Peer<'_>, image: &SealedImage) -> Result<(), Cause> {
    let status = await_idle(peer, Stage::Verifying, image.body().len()).await?;
    check_fault(status)?;
    check_sealed(peer, image, status).await
}

/// After a reset that went unheard, what our bootloader's `status` calls startable may be the old
/// application, so its CRC is compared too.
pub(crate) async fn check_sealed(
    peer: &Peer<'_>,
    image: &SealedImage,
    status: Status,
) -> Result<(), Cause> {
    if !status.condition.startable {
        return Err(Cause::Mismatch(None));
    }
    match stored_crc(peer, Patience::PROMPT).await? {
        Some(stored) if stored == StoredCrc::Value(image.crc()) => Ok(()),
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

/// Each request slows the work that it asks about, so they are few until its end is near.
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
