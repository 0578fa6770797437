//! Updates by the stream protocol.
//!
//! What a module's flash is assumed to hold decides what is sent. The module checks every page and
//! then the whole image, so a wrong base costs another stream and nothing else.

mod base;
mod broadcaster;
mod listener;
mod pacing;
mod packer;
mod sender;

use std::rc::Rc;

use elmbflash_images::SealedImage;

use super::transfer::Prior;
use crate::Cause;
use crate::memory;
use crate::sdo_client::Peer;
use base::Base;
pub(super) use broadcaster::Broadcaster;
use broadcaster::Payload;
pub(crate) use broadcaster::Sessions;
pub(super) use packer::Packer;

pub(super) async fn update(
    broadcaster: &Broadcaster<'_>,
    peer: &Peer<'_>,
    image: &SealedImage,
    prior: Prior,
    is_secure: bool,
) -> Result<(), Cause> {
    let image = Rc::new(image.clone());
    if is_secure {
        broadcaster.deliver(peer, &image, Payload::Signature).await?;
    }
    let mut payload = match prior {
        Prior::Same => Payload::Commit,
        Prior::Partly => Payload::Pages(Base::Ask),
        Prior::Other(stored) => {
            Payload::Pages(Base::first(peer, stored, broadcaster.old_image(&image).as_ref()).await?)
        }
    };
    loop {
        let verified = match broadcaster.deliver(peer, &image, payload).await {
            Ok(status) => memory::check_sealed(peer, &image, status).await,
            Err(cause) => Err(cause),
        };
        payload = match (verified, payload) {
            (Ok(()), _) => return Ok(()),
            (Err(Cause::Mismatch(_)), Payload::Commit) => Payload::Pages(Base::Ask),
            (Err(cause @ Cause::Mismatch(_)), Payload::Pages(base)) => {
                Payload::Pages(base.disproved(peer).ok_or(cause)?)
            }
            (Err(cause), _) => return Err(cause),
        };
    }
}
