//! `elmbflash set-serial`.

use clap::Args;
use elmbflash_flasher::serial_text;
use serde_json::json;

use crate::connection::Target;
use crate::console::Console;
use crate::failure::Failure;
use crate::report::Report;

#[derive(Args)]
pub struct SetSerial {
    /// Four letters or digits, such as M077
    #[arg(value_parser = serial)]
    serial: u32,

    /// Replace a valid serial number, and stop an application whose flash is corrupt
    #[arg(long)]
    force: bool,

    /// Go on although a miniHV has a voltage on
    #[arg(long)]
    allow_live: bool,

    #[command(flatten)]
    target: Target,
}

impl SetSerial {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let node = self.target.node()?;
        self.target.connection.run(console, &[], |flasher| {
            flasher.require_idle(!self.allow_live);
            flasher.allow_corrupt(self.force);
            let stored = flasher.set_serial(node, self.serial, self.force);
            let before = stored.map_err(|error| Failure::from(error).allowing_live())?;
            let (serial, before) = (serial_text(self.serial), before.map(serial_text));
            let text = match &before {
                None => format!("node {node} has serial number {serial} now"),
                Some(same) if *same == serial => {
                    format!("node {node} had serial number {serial} already")
                }
                Some(other) => {
                    format!("node {node} has serial number {serial} now, in place of {other}")
                }
            };
            let fields = json!({ "node": node.get(), "serial": serial, "previous_serial": before });
            Ok(Report::new(text, fields).failing(Failure::left_stopped(flasher)))
        })
    }
}

fn serial(text: &str) -> Result<u32, &'static str> {
    let bytes = <[u8; 4]>::try_from(text.as_bytes()).ok();
    let bytes = bytes.filter(|bytes| bytes.iter().all(u8::is_ascii_alphanumeric));
    bytes.map(u32::from_le_bytes).ok_or("a serial number is four letters or digits, such as M077")
}
