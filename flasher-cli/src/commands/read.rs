//! `elmbflash read`.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::connection::Target;
use crate::console::Console;
use crate::failure::Failure;
use crate::files::{self, Access, Output};
use crate::report::Report;

#[derive(Args)]
pub struct Read {
    /// The file to write: Intel HEX, or raw binary if it ends in .bin
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    /// Read the EEPROM instead of the flash
    #[arg(long)]
    eeprom: bool,

    /// Refuse a miniHV that has a voltage on, instead of warning
    #[arg(long)]
    require_idle: bool,

    /// Stop the application although its flash is corrupt, so that it may not start again
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    target: Target,
}

impl Read {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let node = self.target.node()?;
        let output = Output::new(&self.output, &[])?;
        self.target.connection.run(console, &[&self.output], |flasher| {
            flasher.require_idle(self.require_idle);
            flasher.allow_corrupt(self.force);
            let backup =
                if self.eeprom { flasher.read_eeprom(node) } else { flasher.read_flash(node) }?;
            let content =
                if output.is_binary() { backup.to_binary() } else { backup.to_hex().into() };
            output.write_backup(&content).map_err(|failure| self.rescue(&content, failure))?;

            let (memory, length) =
                (if self.eeprom { "EEPROM" } else { "flash" }, backup.bytes.len());
            let file = self.output.to_string_lossy();
            Ok(Report::new(
                format!("node {node}: saved {length} bytes of {memory} to {file}"),
                json!({
                    "node": node.get(),
                    "chip": backup.chip.name(),
                    "memory": memory.to_lowercase(),
                    "length": length,
                    "output": file,
                }),
            )
            .failing(Failure::left_stopped(flasher)))
        })
    }

    /// A backup takes minutes and a stop, so it is saved elsewhere if its file cannot be written.
    fn rescue(&self, content: &[u8], mut failure: Failure) -> Failure {
        let name = self.output.file_name().unwrap_or_default().to_string_lossy();
        let refuge = std::env::temp_dir().join(format!("elmbflash-{}-{name}", std::process::id()));
        if files::create_new(&refuge, content, Access::Owner).is_ok() {
            failure.help =
                format!("the backup is in {}: move it to a safe place", refuge.display());
        }
        failure
    }
}
