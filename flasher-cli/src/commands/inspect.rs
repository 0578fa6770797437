//! `elmbflash inspect`.

use std::ops::Range;
use std::path::PathBuf;

use clap::Args;
use elmbflash_images::{ErrorKind, Image, ImageError, SealedImage, Signed};
use elmbflash_protocol::{ByteAddress, Chip};
use serde::Serialize;
use serde_json::json;

use crate::console::Console;
use crate::failure::Failure;
use crate::options::image_file::{ImageFile, read_keys, warn_about, warn_of_hang};
use crate::output::table::labelled;
use crate::report::{Report, hex_digits};
use crate::values;

/// A file can have thousands; the JSON lists them all.
const RANGES_SHOWN: usize = 16;

#[derive(Args)]
pub struct Inspect {
    #[command(flatten)]
    image: ImageFile,

    /// Fail unless the image suits this chip [default: show every chip]
    #[arg(long, value_parser = values::chip)]
    chip: Option<Chip>,

    /// Fail unless this public key has signed the image; repeat it to allow several keys
    #[arg(long = "key", value_name = "PUBLIC.pem")]
    keys: Vec<PathBuf>,
}

struct Inspection {
    image: Image,
    fits: Vec<(Chip, Result<SealedImage, ImageError>)>,
    signed: Option<Signed>,
    /// `None` if only a key could tell.
    verdict: Option<Result<(), ImageError>>,
}

impl Inspect {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let keys = read_keys(&self.keys)?;
        // `inspect` shows what it can even of a file that it refuses.
        let image = self.image.read_another(&self.image.path)?;
        let suits = self.image.overrule(image.check_processor(), console).and_then(|()| {
            self.chip.map_or(Ok(()), |chip| self.image.check_built_for(&image, chip, console))
        });
        warn_about(&image, console);

        let signed = image.signed();
        let own_chip = signed.as_ref().map(|signed| signed.chip).or(image.sealed_for());
        let chips = self.chip.or(own_chip).map_or(Chip::ALL.to_vec(), |chip| vec![chip]);
        let seal = |chip| {
            if !self.image.force {
                image.check_processor()?;
                image.check_built_for(chip)?;
            }
            image.seal(chip)
        };
        let fits = self.chip.map_or(Ok(()), |chip| image.seal(chip).map(drop));
        let whole = image.check();
        let verdict = match &whole {
            _ if !keys.is_empty() => Some(image.verify(&keys).map(drop)),
            Err(error) if error.kind() == ErrorKind::BadSignature => Some(whole.clone()),
            _ => None,
        };
        let usable = fits.and(whole).and(verdict.clone().unwrap_or(Ok(())));
        let failure = suits.and(usable.map_err(Into::into)).err();

        let fits = chips.into_iter().map(|chip| (chip, seal(chip))).collect();
        let inspection = Inspection { image, fits, signed, verdict };
        if let (Some(sealed), Some(_)) = (inspection.sealed(), inspection.image.elmbio_version()) {
            warn_of_hang(&inspection.image, sealed, console);
        }
        Ok(Report::new(inspection.text(), json!(inspection.fields())).failing(failure))
    }
}

impl Inspection {
    /// Whichever chip it is sealed for, an image has the same length and CRC.
    fn sealed(&self) -> Option<&SealedImage> {
        self.fits.iter().rev().find_map(|(_, sealed)| sealed.as_ref().ok())
    }

    fn text(&self) -> String {
        let image = &self.image;
        let mut rows = vec![
            ("File", format!("{} ({})", image.name(), image.format())),
            ("Size", format!("{} bytes", image.size())),
        ];
        rows.extend(image.built_for().map(|chip| ("Built for", chip.name().into())));
        rows.extend(image.elmbio_version().map(|version| ("Contains", version)));
        rows.extend(image.ranges().iter().take(RANGES_SHOWN).map(|range| {
            let (last, size) = (ByteAddress(range.end.0 - 1), range.end.0 - range.start.0);
            ("Range", format!("{} to {last} ({size} bytes)", range.start))
        }));
        if image.ranges().len() > RANGES_SHOWN {
            rows.push(("", format!("and {} more", image.ranges().len() - RANGES_SHOWN)));
        }
        if let Some(sealed) = self.sealed() {
            let state = match image.sealed_for() {
                Some(chip) => format!("sealed for the {chip}"),
                None => "not sealed yet; flashing does that".into(),
            };
            rows.push(("CRC", format!("{:04X}h, {state}", sealed.crc())));
            rows.extend(self.fits.iter().map(|(chip, sealed)| (chip.name(), fit(sealed))));
        }
        rows.extend(self.signature_rows());
        labelled(rows)
    }

    fn signature_rows(&self) -> Vec<(&'static str, String)> {
        let Some(signed) = &self.signed else { return vec![("Signature", "none".into())] };
        let verdict = match self.verdict {
            Some(Ok(())) => "good",
            Some(Err(_)) => "REFUSED",
            None => "not checked without --key",
        };
        vec![
            ("Signature", format!("RSA-{}, key {:08x}: {verdict}", signed.key_bits, signed.key_id)),
            ("Device", signed.device.clone()),
            ("Version", signed.version.clone()),
            ("Counter", signed.counter.to_string()),
            ("SHA-256", hex_digits(&signed.sha256)),
        ]
    }

    fn fields(&self) -> Fields<'_> {
        let image = &self.image;
        let ranges = image.ranges().iter().map(|range| range.start.0..range.end.0);
        let chips = self.fits.iter().map(|(chip, sealed)| ChipFields {
            chip: chip.name(),
            capacity: chip.code_capacity(),
            fits: sealed.is_ok(),
            reason: sealed.as_ref().err().map(reason),
        });
        let signature = self.signed.as_ref().map(|signed| SignatureFields {
            valid: self.verdict.as_ref().map(Result::is_ok),
            chip: signed.chip.name(),
            device: &signed.device,
            version: &signed.version,
            counter: signed.counter,
            code_length: signed.code_length,
            sha256: hex_digits(&signed.sha256),
            key_id: format!("{:08x}", signed.key_id),
            key_bits: signed.key_bits,
        });
        Fields {
            file: image.name(),
            format: image.format().to_string(),
            size: image.size(),
            ranges: ranges.collect(),
            built_for: image.built_for().map(Chip::name),
            elmbio_version: image.elmbio_version(),
            sealed_for: image.sealed_for().map(Chip::name),
            length: self.sealed().map(|sealed| sealed.length().0),
            crc: self.sealed().map(SealedImage::crc),
            chips: chips.collect(),
            signature,
        }
    }
}

#[derive(Serialize)]
struct Fields<'a> {
    file: &'a str,
    format: String,
    size: u32,
    ranges: Vec<Range<u32>>,
    built_for: Option<&'static str>,
    elmbio_version: Option<String>,
    sealed_for: Option<&'static str>,
    length: Option<u32>,
    crc: Option<u16>,
    chips: Vec<ChipFields>,
    signature: Option<SignatureFields<'a>>,
}

#[derive(Serialize)]
struct ChipFields {
    chip: &'static str,
    capacity: u32,
    fits: bool,
    reason: Option<String>,
}

#[derive(Serialize)]
struct SignatureFields<'a> {
    valid: Option<bool>,
    chip: &'static str,
    device: &'a str,
    version: &'a str,
    counter: u8,
    code_length: u32,
    sha256: String,
    key_id: String,
    key_bits: u32,
}

fn fit(sealed: &Result<SealedImage, ImageError>) -> String {
    match sealed {
        Ok(sealed) => {
            let (used, capacity) = (sealed.code().len(), sealed.chip().code_capacity() as usize);
            format!("fits: {used} of {capacity} bytes ({}%)", (used * 100).div_ceil(capacity))
        }
        Err(error) => format!("no: {}", reason(error)),
    }
}

/// The error without the file's name.
fn reason(error: &ImageError) -> String {
    let text = error.to_string();
    let cause = error.file().and_then(|file| text.strip_prefix(file)?.strip_prefix(": "));
    cause.unwrap_or(&text).into()
}
