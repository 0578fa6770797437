//! `elmbflash restore`.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_flasher::{Backup, Cause};
use elmbflash_images::parse_eeprom;
use elmbflash_protocol::NodeId;
use serde_json::json;

use crate::connection::Target;
use crate::console::Console;
use crate::failure::Failure;
use crate::files::{Input, Output, free_name};
use crate::report::{Report, count};

#[derive(Args)]
pub struct Restore {
    /// An EEPROM backup, as `read --eeprom` or `rollout` saved it; - for stdin
    #[arg(value_name = "BACKUP")]
    backup: PathBuf,

    /// Where the present EEPROM is saved first [default: a new file in the current folder]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Write it although its serial number is not the module's
    #[arg(long)]
    force: bool,

    /// Go on although a miniHV has a voltage on
    #[arg(long)]
    allow_live: bool,

    /// Has no effect: restore asks nothing
    #[arg(short, long, hide = true)]
    yes: bool,

    #[command(flatten)]
    target: Target,
}

impl Restore {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let node = self.target.node()?;
        let Input { name, content } = Input::read(&self.backup)?;
        let backup = parse_eeprom(&name, &content)?;
        let path = self.output.clone().unwrap_or_else(|| default_output(node));
        let output = Output::new(&path, &[&self.backup])?;
        // Most applications cannot tell which bootloader lies beneath them.
        console.say(
            "note: the secure bootloader cannot write the EEPROM; a module that turns out to have \
             it is started again unchanged",
        );

        let is_saved = Cell::new(false);
        let save = |present: &Backup| {
            let content =
                if output.is_binary() { present.to_binary() } else { present.to_hex().into() };
            output.write_backup(&content).map_err(|failure| Cause::NotSaved(failure.message))?;
            console.say(format_args!(
                "node {node}: the present EEPROM is saved in {}",
                path.display()
            ));
            is_saved.set(true);
            Ok(())
        };
        self.target.connection.run(console, &[&self.backup, &path], |flasher| {
            flasher.require_idle(!self.allow_live);
            let result = flasher.restore_eeprom(node, &backup, self.force, save);
            let saved = is_saved.get().then(|| path.to_string_lossy());
            let mut fields = json!({ "node": node.get(), "saved": saved });
            let restored = match result {
                Ok(restored) => restored,
                Err(error) => {
                    let failure = Failure::from(error).allowing_live();
                    return Ok(Report::new("", fields).failing(Some(failure)));
                }
            };
            fields["written"] = restored.written.into();
            fields["new_node"] = restored.node.get().into();
            fields["running"] = restored.running.into();
            let state = if restored.running { "runs" } else { "was last heard" };
            let text = format!(
                "node {node}: {} written and read back; the module {state} as node {}",
                count(restored.written, "EEPROM byte"),
                restored.node
            );
            Ok(Report::new(text, fields))
        })
    }
}

fn default_output(node: NodeId) -> PathBuf {
    free_name(Path::new(""), &format!("node{node}-eeprom-before-restore"), "hex")
}
