//! `elmbflash probe`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_flasher::Observation;
use serde_json::{Value, json};

use crate::connection::Target;
use crate::consent;
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{Output, cannot_write, free_name};
use crate::output::table::table;
use crate::report::Report;

#[derive(Args)]
pub struct Probe {
    /// Test writing too, with four bytes on a blank page beyond the application
    #[arg(long)]
    write: bool,

    /// Do not ask before stopping the application
    #[arg(short, long)]
    yes: bool,

    /// Go on although a miniHV has a voltage on
    #[arg(long)]
    allow_live: bool,

    /// Stop the application although its flash is corrupt, so that it may not start again
    #[arg(long)]
    force: bool,

    /// Save the table and the trace in this folder, ready to send
    #[arg(short, long, value_name = "FOLDER", conflicts_with = "trace")]
    output: Option<PathBuf>,

    #[command(flatten)]
    target: Target,
}

impl Probe {
    pub fn run(mut self, console: &Console) -> Result<Report, Failure> {
        let node = self.target.node()?;
        self.target.connection.bus()?;
        console.say(format_args!(
            "The probe stops the application of node {node}, tests its bootloader, and starts it \
             again."
        ));
        if !self.yes {
            consent::ask(console, &format!("Stop node {node}?"), "probe", None)
                .map_err(Failure::untouched)?;
        }
        let file = self.output.as_deref().map(prepare).transpose()?;
        if let Some(folder) = &self.output {
            self.target.connection.options.trace = Some(free_name(folder, "trace", "log"));
        }
        self.target.connection.run(console, &[], |flasher| {
            flasher.require_idle(!self.allow_live);
            flasher.allow_corrupt(self.force);
            let (observations, result) = flasher.probe(node, self.write);
            let failure = result.err().map(|error| Failure::from(error).allowing_live());
            let mut failure = failure.or_else(|| Failure::left_stopped(flasher));
            let text = if observations.is_empty() { String::new() } else { text(&observations) };
            if let Some(file) = &file {
                let ending = failure
                    .as_ref()
                    .map_or(String::new(), |it| format!("\nerror: {}\n", it.message));
                let version = env!("CARGO_PKG_VERSION");
                let saved = file.write_backup(
                    format!("elmbflash {version}, node {node}\n\n{text}{ending}").as_bytes(),
                );
                failure = failure.or(saved.err());
            }
            let fields = json!({
                "node": node.get(),
                "facts": observations.iter().map(fields).collect::<Vec<_>>(),
                "output": self.output.as_deref().map(Path::to_string_lossy),
            });
            Ok(Report::new(text, fields).failing(failure))
        })
    }
}

fn prepare(folder: &Path) -> Result<Output, Failure> {
    if folder.as_os_str() == "-" {
        return Err(Failure::new(
            Kind::Usage,
            "the report is a folder, not a stream",
            "leave out -o, or name a folder",
        ));
    }
    fs::create_dir_all(folder).map_err(|error| cannot_write(folder, &error))?;
    Output::new(&free_name(folder, "probe", "txt"), &[])
}

fn text(observations: &[Observation]) -> String {
    let rows = observations.iter().map(|it| {
        let mark = if it.agrees == Some(false) { "DIFFERS: " } else { "" };
        [it.fact.into(), it.expected.clone(), format!("{mark}{}", it.seen)]
    });
    table([["FACT", "EXPECTED", "SEEN"].map(String::from)].into_iter().chain(rows))
}

fn fields(it: &Observation) -> Value {
    json!({ "fact": it.fact, "expected": it.expected, "seen": it.seen, "agrees": it.agrees })
}
