//! Finds an image's manifest, and checks its signature.

use std::ops::Range;

use elmbflash_protocol::manifest::{Footer, Manifest, SIGNATURE_SIZE};
use elmbflash_protocol::stream::{MANIFEST, SIGNATURE};
use elmbflash_protocol::{Chip, PAGE_SIZE};

use super::key::CHIP_BITS;
use super::{COUNTER_GUARD, sha256};
use crate::{Command, ErrorKind, Image, ImageError, PublicKey, SealedImage};

/// What a signed image says about itself. Only `verify` shows that it is true.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signed {
    /// The chip that it is for.
    pub chip: Chip,
    /// The 1008h of the modules that it is for, without spaces at its end. Compare it with
    /// [`same_device`](crate::same_device).
    pub device: String,
    /// The firmware's version.
    pub version: String,
    /// The security counter: see [`SigningRequest::with_counter`](crate::SigningRequest::with_counter).
    pub counter: u8,
    /// Bytes of code before the manifest.
    pub code_length: u32,
    /// The code's SHA-256.
    pub sha256: [u8; 32],
    /// The signer's [`PublicKey::id`].
    pub key_id: u32,
    /// The signature's size.
    pub key_bits: u32,
}

/// A signed image without its CRC, taken apart from the end.
struct Parts<'a> {
    code: &'a [u8],
    manifest: &'a [u8; Manifest::SIZE],
    signature: &'a [u8],
    footer: Footer,
}

impl<'a> Parts<'a> {
    fn split(bytes: &'a [u8]) -> Option<Self> {
        let (rest, footer) = bytes.split_last_chunk()?;
        let footer = Footer::parse(*footer)?;
        let (rest, signature) =
            rest.split_at(rest.len().checked_sub(footer.signature_size.into())?);
        let (code, manifest) = rest.split_last_chunk()?;
        Some(Self { code, manifest, signature, footer })
    }

    /// `None` unless the manifest is in our format, and is for this much code.
    fn describe(&self) -> Option<Signed> {
        let manifest = Manifest(*self.manifest);
        let (code_length, counter) = (manifest.code_length(), manifest.counter());
        let version =
            if counter > 0 { Manifest::VERSION.start..COUNTER_GUARD } else { Manifest::VERSION };
        (code_length as usize == self.code.len()).then_some(Signed {
            chip: self.chip()?,
            device: self.text(Manifest::DEVICE).trim_end_matches(' ').into(),
            version: self.text(version),
            counter,
            code_length,
            sha256: self.manifest[Manifest::HASH].try_into().ok()?,
            key_id: u32::from_le_bytes(self.footer.key_id),
            key_bits: self.signature.len() as u32 * 8,
        })
    }

    /// `None` unless the manifest is in our format.
    fn chip(&self) -> Option<Chip> {
        Chip::ALL.into_iter().find(|&chip| Manifest::head(chip) == self.manifest[Manifest::HEAD])
    }

    fn has_its_hash(&self) -> bool {
        sha256(self.code) == self.manifest[Manifest::HASH]
    }

    /// Without control characters, since it comes from a file that nothing has vouched for yet.
    fn text(&self, field: Range<usize>) -> String {
        String::from_utf8_lossy(&self.manifest[field])
            .trim_end_matches('\0')
            .replace(char::is_control, "\u{FFFD}")
    }
}

impl Signed {
    /// The manifest at the end of `code`.
    pub(crate) fn ending(code: &[u8]) -> Option<Self> {
        Parts::split(code)?.describe()
    }
}

impl Image {
    /// As [`SealedImage::signed`], for whichever chip the image is sealed for.
    pub fn signed(&self) -> Option<Signed> {
        self.seal_for_any().ok()?.signed()
    }

    /// As [`SealedImage::verify`], for whichever chip the image is sealed for.
    pub fn verify(&self, keys: &[PublicKey]) -> Result<Signed, ImageError> {
        self.seal_for_any()?.verify(keys)
    }
}

impl SealedImage {
    /// What the manifest says, if there is one. Nothing is checked.
    pub fn signed(&self) -> Option<Signed> {
        Signed::ending(self.code())
    }

    /// Checks that one of `keys` signed this image, and that every byte of it is as signed.
    pub fn verify(&self, keys: &[PublicKey]) -> Result<Signed, ImageError> {
        let (parts, signed) = self.intact_parts()?;
        let mut named = keys.iter().filter(|key| key.id() == signed.key_id).peekable();
        if named.peek().is_none() {
            let given: Vec<_> = keys.iter().map(|key| format!("{:08x}", key.id())).collect();
            return Err(self.refuse(
                ErrorKind::BadSignature,
                format!(
                    "the signature is by another key: {:08x}, not {}",
                    signed.key_id,
                    given.join(" or ")
                ),
                "give the signer's public key if you trust it, or get an image signed with yours",
            ));
        }
        if !named.any(|key| key.verifies(parts.manifest, parts.signature)) {
            return Err(self.altered("the signature does not match its manifest"));
        }
        Ok(signed)
    }

    /// The records that open a stream to a secure bootloader. It refuses here what the module would
    /// refuse only after erasing the old application.
    pub fn signature_records(&self) -> Result<[Command; 2], ImageError> {
        let (parts, signed) = self.intact_parts()?;
        let Ok(signature) = <[u8; SIGNATURE_SIZE]>::try_from(parts.signature) else {
            return Err(self.refuse(
                ErrorKind::BadSignature,
                format!(
                    "the signature is by a {}-bit key, and a secure bootloader's key has {CHIP_BITS} bits",
                    signed.key_bits
                ),
                "sign the image with the key that the bootloader was made with",
            ));
        };
        let mut manifest = [0; PAGE_SIZE];
        manifest[..Manifest::SIZE].copy_from_slice(parts.manifest);
        Ok([(SIGNATURE, signature), (MANIFEST, manifest)])
    }

    /// Every check that needs no key. Sealing has matched the manifest's chip already.
    fn intact_parts(&self) -> Result<(Parts<'_>, Signed), ImageError> {
        let parts = Parts::split(self.code()).ok_or_else(|| {
            self.refuse(
                ErrorKind::Unsigned,
                "the image is not signed: it has no signature at its end",
                "use the signed release, or sign it with `elmbflash sign`",
            )
        })?;
        let signed = parts.describe().ok_or_else(|| {
            self.altered("its manifest does not fit it, or is in a format newer than this program")
        })?;
        if !self.is_plain() {
            return Err(self.altered("there is data beyond the signature"));
        }
        self.check_manifest()?;
        Ok((parts, signed))
    }

    /// Refuses code that is not what its manifest says. An image with no manifest passes.
    pub(crate) fn check_manifest(&self) -> Result<(), ImageError> {
        match Parts::split(self.code()) {
            Some(parts) if parts.chip().is_some() && !parts.has_its_hash() => {
                Err(self.altered("its code does not have the SHA-256 that its manifest gives"))
            }
            _ => Ok(()),
        }
    }

    fn altered(&self, how: &str) -> ImageError {
        self.refuse(
            ErrorKind::BadSignature,
            format!("the image was altered after signing: {how}"),
            "do not flash it: get the release again from its source",
        )
    }

    fn refuse(&self, kind: ErrorKind, cause: impl Into<String>, help: &str) -> ImageError {
        ImageError::new(kind, cause, help).in_file(&self.name)
    }
}
