//! Updates by the stream protocol.
//!
//! What a module's flash is believed to hold decides what is sent. The module checks every page and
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
use broadcaster::Cargo;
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
        broadcaster.deliver(peer, &image, Cargo::Signature).await?;
    }
    let mut cargo = match prior {
        Prior::Same => Cargo::Commit,
        Prior::Partly => Cargo::Pages(Base::Ask),
        Prior::Other(stored) => {
            Cargo::Pages(Base::first(peer, stored, broadcaster.old_image(&image).as_ref()).await?)
        }
    };
    loop {
        let verified = match broadcaster.deliver(peer, &image, cargo).await {
            Ok(status) => memory::check_sealed(peer, &image, status).await,
            Err(cause) => Err(cause),
        };
        cargo = match (verified, cargo) {
            (Ok(()), _) => return Ok(()),
            (Err(Cause::Mismatch(_)), Cargo::Commit) => Cargo::Pages(Base::Ask),
            (Err(cause @ Cause::Mismatch(_)), Cargo::Pages(base)) => {
                Cargo::Pages(base.disproved(peer).ok_or(cause)?)
            }
            (Err(cause), _) => return Err(cause),
        };
    }
}
