//! Makes an image ready for a chip: keeps its seal, adds one, or leaves it off.

use elmbflash_protocol::Chip;

use crate::elmbio::without_harmful_padding;
use crate::layout::Application;
use crate::sealed::CRC_SIZE;
use crate::{ErrorKind, Image, ImageError, SealedImage, Signed};

impl Image {
    /// The image as `chip` is to hold it: with the CRC and trailer that it has, or else with new
    /// ones.
    ///
    /// Trailing FFh may be data, such as a variable that starts at -1, so it stays. It makes way
    /// only for the seal, and where it alone would take the length to 64 KiB: see
    /// [`SealedImage::hangs_elmbio`].
    pub fn seal(&self, chip: Chip) -> Result<SealedImage, ImageError> {
        let application = self.application(chip)?;
        if !self.wants_crc {
            return self.leave_crc_off(&application, chip);
        }
        let shortened = match &application {
            Application::Sealed(_) => None,
            Application::EndsWithCrc(sealed) => without_harmful_padding(sealed.body()),
            Application::Code(code) | Application::Padded(code) => without_harmful_padding(code),
        };
        let sealed = match shortened {
            Some(code) => SealedImage::from_code(&self.name, chip, code),
            None => self.seal_whole(application, chip),
        };
        match sealed.signed() {
            Some(signed) if signed.chip != chip => Err(self.error(
                ErrorKind::WrongChip,
                format!("the image is signed for the {}, not the {chip}", signed.chip),
                format!("use the release for the {chip}"),
            )),
            _ => Ok(sealed),
        }
    }

    /// What earlier releases made of this file for `chip`, where [`seal`](Self::seal) now gives
    /// something else. A module that was flashed then still holds that.
    pub fn earlier_seals(&self, chip: Chip) -> Vec<SealedImage> {
        let (true, Ok(application), Ok(present)) =
            (self.wants_crc, self.application(chip), self.seal(chip))
        else {
            return Vec::new();
        };
        let first = self.seal_whole(application, chip);
        if first == present { Vec::new() } else { vec![first] }
    }

    /// Refuses an image that no chip would take, for use before the chip is known, and a signed
    /// image whose code is not what its own manifest says.
    pub fn check(&self) -> Result<(), ImageError> {
        self.seal_for_any()?.check_manifest()
    }

    pub(crate) fn seal_for_any(&self) -> Result<SealedImage, ImageError> {
        self.seal(self.sealed_for().unwrap_or(Chip::At90can128)).or_else(|error| {
            Chip::ALL.into_iter().find_map(|chip| self.seal(chip).ok()).ok_or(error)
        })
    }

    fn seal_whole(&self, application: Application<'_>, chip: Chip) -> SealedImage {
        match application {
            Application::Sealed(sealed) | Application::EndsWithCrc(sealed) => sealed,
            Application::Code(code) | Application::Padded(code) => {
                SealedImage::from_code(&self.name, chip, code)
            }
        }
    }

    fn leave_crc_off(
        &self,
        application: &Application<'_>,
        chip: Chip,
    ) -> Result<SealedImage, ImageError> {
        let (code, is_signed) = match application {
            Application::Sealed(sealed) | Application::EndsWithCrc(sealed) => {
                let code = if sealed.is_plain() { sealed.code() } else { sealed.body() };
                (code, sealed.signed().is_some())
            }
            Application::Code(code) | Application::Padded(code) => {
                // A raw copy of a signed application has its CRC, and no trailer.
                let ends = [code, &code[..code.len() - CRC_SIZE]];
                (*code, ends.into_iter().any(|code| Signed::ending(code).is_some()))
            }
        };
        if is_signed {
            return Err(self.error(
                ErrorKind::BadSeal,
                "the image is signed, and a signed image cannot go without its CRC",
                "keep the CRC, or use the unsigned build",
            ));
        }
        Ok(SealedImage::bare(&self.name, chip, code))
    }
}
