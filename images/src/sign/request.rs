//! Makes a signed image, with a key at hand or with a signature made elsewhere.

use std::ops::Range;

use elmbflash_protocol::Chip;
use elmbflash_protocol::manifest::{Footer, Manifest};

use super::key::MAX_BITS;
use super::{COUNTER_GUARD, sha256};
use crate::image::used_length;
use crate::layout::Application;
use crate::{ErrorKind, Image, ImageError, PrivateKey, PublicKey, SealedImage};

/// The most that a signature adds. Padding has to make way before the key is known.
const MOST_ADDED: usize = Manifest::SIZE + MAX_BITS as usize / 8 + Footer::SIZE;

/// Code and its manifest, waiting for a signature. The same inputs always give the same image.
#[derive(Clone, Debug)]
pub struct SigningRequest {
    name: String,
    chip: Chip,
    code: Vec<u8>,
    manifest: Manifest,
}

impl Image {
    /// Prepares to sign the image for `chip` and the modules whose 1008h is `device`. A seal or a
    /// signature that it has already is replaced. Spaces at the end of `device` are dropped, as they
    /// are from a module's name.
    pub fn signing_request(
        &self,
        chip: Chip,
        device: &str,
        version: &str,
    ) -> Result<SigningRequest, ImageError> {
        let code = match self.application(chip)? {
            Application::Code(code) => code.to_vec(),
            Application::Padded(code) => without_padding(code, chip).to_vec(),
            // Data after the CRC must be signed too, and must not move.
            Application::Sealed(sealed) if !sealed.is_plain() => sealed.body().to_vec(),
            // What looks like a CRC may be the code's last two bytes.
            Application::EndsWithCrc(sealed) if sealed.signed().is_none() => sealed.body().to_vec(),
            Application::Sealed(sealed) | Application::EndsWithCrc(sealed) => match sealed.signed()
            {
                Some(signed) => sealed.code()[..signed.code_length as usize].to_vec(),
                None => without_padding(sealed.code(), chip).to_vec(),
            },
        };
        let mut manifest = Manifest([0; Manifest::SIZE]);
        manifest.0[Manifest::HEAD].copy_from_slice(&Manifest::head(chip));
        manifest.0[Manifest::LENGTH].copy_from_slice(&(code.len() as u32).to_le_bytes());
        manifest.0[Manifest::HASH].copy_from_slice(&sha256(&code));
        put_text(&mut manifest, Manifest::DEVICE, "device name", device.trim_end_matches(' '))?;
        put_text(&mut manifest, Manifest::VERSION, "version", version)?;
        Ok(SigningRequest { name: self.name.clone(), chip, code, manifest })
    }
}

impl SigningRequest {
    /// Puts a security `counter` under the signature. A bootloader with anti-rollback refuses an
    /// image whose counter is lower than one that it has held. The default is 0; a higher one takes
    /// the last two bytes of the version's 32.
    pub fn with_counter(mut self, counter: u8) -> Result<Self, ImageError> {
        match &mut self.manifest.0[COUNTER_GUARD..] {
            [0, stored] => *stored = counter,
            _ if counter == 0 => {}
            _ => {
                return Err(ImageError::new(
                    ErrorKind::Setting,
                    "the version is too long to go in a manifest with a counter",
                    format!("give at most {} bytes", COUNTER_GUARD - Manifest::VERSION.start),
                ));
            }
        }
        Ok(self)
    }

    /// The manifest: what `openssl dgst -sha256 -sign` or an HSM is to sign.
    pub fn bytes_to_sign(&self) -> &[u8] {
        &self.manifest.0
    }

    /// The image, signed with `key` and sealed.
    pub fn sign(&self, key: &PrivateKey) -> Result<SealedImage, ImageError> {
        self.attach(&key.sign(self.bytes_to_sign())?, &key.public_key())
    }

    /// The image with a `signature` of [`bytes_to_sign`](Self::bytes_to_sign), which must be
    /// `key`'s, and sealed.
    pub fn attach(&self, signature: &[u8], key: &PublicKey) -> Result<SealedImage, ImageError> {
        if signature.len() != key.signature_size() {
            return Err(ImageError::new(
                ErrorKind::BadSignature,
                format!(
                    "the signature has {} bytes, and this key's have {}",
                    signature.len(),
                    key.signature_size()
                ),
                "give it as raw bytes, not base64 or hex, with the public key of its signer",
            ));
        }
        if !key.verifies(self.bytes_to_sign(), signature) {
            return Err(ImageError::new(
                ErrorKind::BadSignature,
                "the signature is not this key's signature of this manifest",
                "use the same image, chip, device, version and counter in both steps, and sign with PKCS#1 v1.5 and SHA-256",
            ));
        }
        let footer =
            Footer { key_id: key.id().to_le_bytes(), signature_size: signature.len() as u16 };
        let signed = [&self.code, self.bytes_to_sign(), signature, &footer.to_bytes()].concat();
        let capacity = self.chip.code_capacity() as usize;
        if signed.len() > capacity {
            let cause = format!(
                "the image is too large for the {}: with its signature it takes {} bytes, and {capacity} fit",
                self.chip,
                signed.len()
            );
            let help = format!("make it {} bytes smaller", signed.len() - capacity);
            return Err(ImageError::new(ErrorKind::TooLarge, cause, help).in_file(&self.name));
        }
        Ok(SealedImage::from_code(&self.name, self.chip, &signed))
    }
}

/// Shortens code that is padded with FFh to fill the chip.
fn without_padding(code: &[u8], chip: Chip) -> &[u8] {
    let capacity = chip.code_capacity() as usize;
    if code.len() < capacity {
        return code;
    }
    &code[..used_length(code).max(capacity - MOST_ADDED)]
}

fn put_text(
    manifest: &mut Manifest,
    field: Range<usize>,
    what: &str,
    text: &str,
) -> Result<(), ImageError> {
    if text.trim().is_empty() || text.len() > field.len() || text.contains(char::is_control) {
        return Err(ImageError::new(
            ErrorKind::Setting,
            format!("the {what} {text:?} cannot go in a manifest"),
            format!("give 1 to {} bytes of printable text", field.len()),
        ));
    }
    manifest.0[field][..text.len()].copy_from_slice(text.as_bytes());
    Ok(())
}
