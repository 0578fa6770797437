//! What the journal says of one image.

use std::collections::BTreeSet;

use elmbflash_flasher::StoredCrc;
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use serde::{Deserialize, Serialize};

use super::entry::StoredImage;
use super::store::{Stored, sha256};

/// An image, and the device that it is for. Each has its own first module.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Release {
    pub device: String,
    pub image: StoredImage,
    /// It has passed a first module's trial.
    pub proven: bool,
    /// It has failed a trial that ended a rollout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed: Option<Failure>,
    /// The addresses in the EEPROM that the old applications were seen to rewrite by themselves.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub rewritten: BTreeSet<u16>,
    #[serde(skip)]
    pub content: Content,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub reason: String,
    /// With this option, the trial would not have failed for that reason.
    pub excused_by: Option<Excuse>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Excuse {
    AcceptName,
    AcceptEeprom,
    AcceptFaults,
    NoWatchdog,
}

/// What a plan needs to know of the image's bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Content {
    /// The CRCs that a module may give for it. A padded file has one for each chip.
    pub crcs: Vec<u16>,
    /// It has data beyond its CRC, so an equal CRC does not show that a module holds it.
    pub has_data: bool,
    /// Its security counter.
    pub counter: u8,
}

impl Content {
    pub fn of(image: &Image) -> Self {
        let seals: Vec<_> = Chip::ALL.into_iter().filter_map(|it| image.seal(it).ok()).collect();
        let earlier: Vec<_> =
            Chip::ALL.into_iter().flat_map(|it| image.earlier_seals(it)).collect();
        let with_crc = seals.iter().chain(&earlier).filter(|sealed| sealed.has_crc());
        Self {
            crcs: with_crc.map(|sealed| sealed.crc()).collect(),
            has_data: seals.iter().any(|sealed| sealed.has_crc() && !sealed.is_plain()),
            counter: image.signed().map_or(0, |signed| signed.counter),
        }
    }
}

impl Release {
    pub fn new(image: &Image, device: &str) -> Self {
        let content = Content::of(image);
        let stored = Stored { file: String::new(), sha256: sha256(as_hex(image).as_bytes()) };
        let sealed = !content.crcs.is_empty();
        Self {
            device: device.into(),
            image: StoredImage { stored, sealed, whole: true, shared: false },
            proven: false,
            failed: None,
            rewritten: BTreeSet::new(),
            content,
        }
    }

    pub fn has_same_image(&self, other: &Self) -> bool {
        (&self.image.stored.sha256, self.image.sealed)
            == (&other.image.stored.sha256, other.image.sealed)
    }

    /// Whether a module that gives `crc` holds this image, as far as a CRC can tell.
    pub fn is_in(&self, crc: StoredCrc) -> Option<bool> {
        match crc {
            StoredCrc::Value(crc) => Some(self.content.crcs.contains(&crc)),
            StoredCrc::Absent if self.image.sealed => Some(false),
            StoredCrc::HalfWritten => Some(false),
            _ => None,
        }
    }
}

/// The same text for the same program, whatever file it came from.
pub(super) fn as_hex(image: &Image) -> String {
    Image::from_flash(image.bytes()).to_hex()
}
