//! Gets an image into a bootloader that is in control, by whichever protocol.

use elmbflash_images::SealedImage;

use super::stream::{self, Broadcaster};
use super::{Protocol, Run, block, elmb, foreign};
use crate::handover::settle_write;
use crate::memory::{Bootloader, data_beyond, matches_digest};
use crate::sdo_client::Peer;
use crate::state::Fact;
use crate::{Cause, StoredCrc, Warning};

/// What a module's flash holds before a transfer, as far as is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Prior {
    /// The flash holds the image itself.
    Same,
    /// The flash holds some of the image's pages.
    Partly,
    /// The flash holds another application, for which the module gives this CRC.
    Other(StoredCrc),
}

impl Prior {
    /// Compares the flash with `image`. It warns if only data beyond the CRC differs, since a user
    /// who flashes the same code again does not expect to lose that.
    pub async fn find(
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        image: &SealedImage,
        stored: StoredCrc,
    ) -> Result<Self, Cause> {
        Ok(match stored {
            StoredCrc::HalfWritten => Self::Partly,
            _ if stored != StoredCrc::of(image) => Self::Other(stored),
            _ if !bootloader.is_ours() || matches_digest(peer, image).await? => Self::Same,
            StoredCrc::Value(_) => {
                data_beyond(peer, image)
                    .await?
                    .into_iter()
                    .for_each(|data| peer.warn(Warning::ErasedBeyondCrc(data)));
                Self::Partly
            }
            _ => Self::Other(stored),
        })
    }
}

pub(super) struct Transfer<'a> {
    pub run: &'a Run<'a>,
    pub broadcaster: &'a Broadcaster<'a>,
    pub peer: &'a Peer<'a>,
}

impl Transfer<'_> {
    /// Succeeds only if the flash is verified to hold `image`. It also does so after a
    /// cancellation, since a whole image is better started than left waiting.
    pub async fn send(
        &self,
        bootloader: &Bootloader<'_>,
        protocol: Protocol,
        image: &SealedImage,
        prior: Prior,
    ) -> Result<(), Cause> {
        let peer = self.peer;
        let sent = self.by_protocol(bootloader, protocol, image, prior).await;
        self.broadcaster.stop_expecting(peer);
        match sent {
            Ok(()) => peer.tracker.saw(Fact::Written),
            Err(Cause::Cancelled) if bootloader.is_ours() => {
                if peer.uncancelled(settle_write(peer)).await != Ok(true) {
                    return sent;
                }
            }
            Err(_) => return sent,
        }
        Ok(())
    }

    async fn by_protocol(
        &self,
        bootloader: &Bootloader<'_>,
        protocol: Protocol,
        image: &SealedImage,
        prior: Prior,
    ) -> Result<(), Cause> {
        let peer = self.peer;
        if protocol == Protocol::Stream {
            return stream::update(self.broadcaster, peer, image, prior, bootloader.is_secure())
                .await;
        }
        self.broadcaster.stop_expecting(peer);
        if !bootloader.is_ours() {
            let writer =
                foreign::Writer::new(bootloader.programmer(peer).await?, image, &self.run.foreign);
            let is_held = prior == Prior::Same && writer.holds().await?;
            return if is_held { Ok(()) } else { writer.update().await };
        }
        match protocol {
            _ if prior == Prior::Same => Ok(()),
            Protocol::Block => block::update(peer, image, &self.run.block_transfers).await,
            _ => elmb::update(peer, image).await,
        }
    }
}
