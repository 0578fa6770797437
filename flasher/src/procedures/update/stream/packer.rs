//! Packs each stream once, and if possible before any module is stopped.

use std::cell::RefCell;
use std::rc::Rc;

use elmbflash_images::{Image, KnownFlash, SealedImage, Stream};

use crate::procedures::update::checks::seal_for_any;

#[derive(Default)]
pub(crate) struct Packer {
    packed: RefCell<Vec<(SealedImage, KnownFlash, Rc<Stream>)>>,
}

impl Packer {
    /// Packs the stream that is needed if the modules hold what the user says they do.
    pub fn anticipate(&self, new: &Image, old: Option<&Image>) {
        let Ok(new) = seal_for_any(new) else { return };
        let old = old.and_then(|old| seal_for_any(old).ok());
        self.pack(
            &new,
            old.map_or_else(KnownFlash::unknown, |old| KnownFlash::holding(old.body())),
        );
    }

    pub(super) fn pack(&self, image: &SealedImage, known: KnownFlash) -> Rc<Stream> {
        let mut packed = self.packed.borrow_mut();
        let serves = |other, then_known: &_| share_streams(image, other) && *then_known == known;
        if let Some((.., stream)) = packed.iter().find(|(other, known, _)| serves(other, known)) {
            return stream.clone();
        }
        let stream = Rc::new(Stream::pack(&[], image.body(), &known, &[image.commit_record()]));
        packed.push((image.clone(), known, stream.clone()));
        stream
    }
}

/// Whether one stream serves both images. A stream does not depend on the chip.
pub(super) fn share_streams(a: &SealedImage, b: &SealedImage) -> bool {
    a.trailer() == b.trailer() && a.body() == b.body()
}
