//! `elmbflash seal`.

use std::path::PathBuf;

use clap::Args;
use elmbflash_protocol::Chip;
use serde_json::json;

use crate::console::Console;
use crate::failure::Failure;
use crate::files::Output;
use crate::options::image_file::{ImageFile, SealedFields, warn_of_hang, write_sealed};
use crate::report::Report;
use crate::values;

#[derive(Args)]
pub struct Seal {
    #[command(flatten)]
    image: ImageFile,

    /// at90can32, at90can64, at90can128 or atmega128
    #[arg(long, value_parser = values::chip)]
    chip: Chip,

    /// The file to write: Intel HEX, or raw binary if it ends in .bin; - for stdout
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

impl Seal {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        // The output comes first, so that no failure's report goes to a stdout that is to carry it.
        let output = Output::new(&self.output, &[&self.image.path]);
        let image = self.image.read(console)?;
        self.image.check_built_for(&image, self.chip, console)?;
        let sealed = image.seal(self.chip)?;
        write_sealed(&sealed, &output?)?;
        warn_of_hang(&image, &sealed, console);
        if let Err(error) = image.check() {
            console.warn(format_args!("{error}; `flash` will refuse it"));
        }
        let text = format!(
            "{}: sealed for the {}, {} bytes, CRC {:04X}h",
            self.output.display(),
            self.chip,
            sealed.length().0,
            sealed.crc()
        );
        Ok(Report::new(text, json!(SealedFields::new(&sealed, &self.output))))
    }
}
