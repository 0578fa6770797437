//! Packs each stream once, and if possible before any module is stopped.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Mutex, PoisonError};

use elmbflash_images::{Image, KnownFlash, SealedImage, Stream};

use crate::procedures::update::checks::seal_for_any;

/// The streams that this process packed last. Packing takes megabytes, and every bus of a site needs
/// the same streams at the same moment. So one thread packs, and the others take a copy.
static RECENT: Mutex<Vec<(SealedImage, KnownFlash, Stream)>> = Mutex::new(Vec::new());
const MOST_RECENT: usize = 8;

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
        let stream = Rc::new(pack_once(image, &known));
        packed.push((image.clone(), known, stream.clone()));
        stream
    }
}

fn pack_once(image: &SealedImage, known: &KnownFlash) -> Stream {
    let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    let serves = |other, then_known| share_streams(image, other) && then_known == known;
    if let Some((.., stream)) = recent.iter().find(|(other, known, _)| serves(other, known)) {
        return stream.clone();
    }
    let stream = Stream::pack(&[], image.body(), known, &[image.commit_record()]);
    recent.insert(0, (image.clone(), known.clone(), stream.clone()));
    recent.truncate(MOST_RECENT);
    stream
}

/// Whether one stream serves both images. A stream does not depend on the chip.
pub(super) fn share_streams(a: &SealedImage, b: &SealedImage) -> bool {
    a.trailer() == b.trailer() && a.body() == b.body()
}
