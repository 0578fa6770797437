//! `elmbflash restore`.

mod buses;
mod folder;

use std::cell::Cell;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_flasher::{Backup, Cause};
use elmbflash_images::parse_eeprom;
use elmbflash_protocol::NodeId;
use elmbflash_rollout::sites;
use serde_json::json;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{Input, Output, free_name};
use crate::report::{Report, count};
use crate::values::{self, Nodes};
use buses::Buses;

#[derive(Args)]
pub struct Restore {
    /// An EEPROM backup, as `read --eeprom` saved it (- for stdin), or the folder of a `backup` or a
    /// `rollout`
    #[arg(value_name = "BACKUP")]
    backup: PathBuf,

    /// Where the present EEPROM is saved first; a folder, if BACKUP is one [default: in the current
    /// folder]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,

    /// Write it although the module has another serial number or a corrupt flash, or the file has
    /// changed since it was saved
    #[arg(long)]
    force: bool,

    /// For a spare miniHV: copy the settings and the node-ID, and keep the board's own serial number
    /// and calibration
    #[arg(long)]
    settings_only: bool,

    /// Go on although a miniHV has a voltage on
    #[arg(long)]
    allow_live: bool,

    /// For a folder: do not ask
    #[arg(short, long)]
    yes: bool,

    /// The module's node-ID, 1 to 127 [not needed with --bus sim]. For a folder: only these, such as
    /// 1,5,10-20
    #[arg(short, long = "node", value_name = "NODE", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// For a folder: leave these node-IDs out, on every bus
    #[arg(long, value_name = "NODES", value_parser = values::nodes)]
    exclude: Vec<Nodes>,

    /// For a folder: take each bus's present port from this site file
    #[arg(long, value_name = "FILE")]
    site: Option<PathBuf>,

    #[command(flatten)]
    buses: Buses,
}

impl Restore {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        if self.backup.is_dir() && self.backup != Path::new("-") {
            return self.restore_folder(console);
        }
        self.restore_file(console)
    }

    /// The one module that a file is for.
    fn node(&self) -> Result<NodeId, Failure> {
        let is_for_many =
            self.buses.named.len() > 1 || self.site.is_some() || !self.exclude.is_empty();
        match Nodes::merge(&self.nodes)[..] {
            [] if !is_for_many => self.buses.connection.implied_node(),
            [node] if !is_for_many => Ok(node),
            _ => Err(Failure::new(
                Kind::Usage,
                format!("{} is no folder, so it is for one module", self.backup.display()),
                "give one --bus and one --node, and neither --site nor --exclude",
            )),
        }
    }

    /// A file that lies in a record or a backup folder must be as it was saved.
    fn check_unchanged(&self, console: &Console) -> Result<(), Failure> {
        let Ok(file) = self.backup.canonicalize() else { return Ok(()) };
        let checked =
            elmbflash_rollout::check_backup(&file).and_then(|()| sites::check_backup(&file));
        match checked {
            Err(error) if self.force => console.warn(error),
            Err(error) => {
                let mut failure = Failure::untouched(error);
                failure.help =
                    "put back a good copy of the file; --force writes it as it is".into();
                return Err(failure);
            }
            Ok(()) => {}
        }
        Ok(())
    }

    fn restore_file(&self, console: &Console) -> Result<Report, Failure> {
        let node = self.node()?;
        let Input { name, content } = Input::read(&self.backup)?;
        let backup = parse_eeprom(&name, &content)?;
        self.check_unchanged(console)?;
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
        self.buses.connection.run(console, &[&self.backup, &path], |flasher| {
            flasher.require_idle(!self.allow_live);
            flasher.allow_corrupt(self.force);
            let result = if self.settings_only {
                flasher.restore_settings(node, &backup, save)
            } else {
                flasher.restore_eeprom(node, &backup, self.force, save)
            };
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
            Ok(Report::new(text, fields).failing(Failure::left_stopped(flasher)))
        })
    }
}

fn default_output(node: NodeId) -> PathBuf {
    free_name(Path::new(""), &format!("node{node}-eeprom-before-restore"), "hex")
}
