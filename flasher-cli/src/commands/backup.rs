//! `elmbflash backup`.

pub mod outcome;

use std::path::PathBuf;

use clap::Args;
use elmbflash_rollout::sites::{EepromSummary, INDEX, SiteBackup, SiteFile};
use elmbflash_rollout::{Ending, Fate};

use super::audit::buses::{SiteBuses, named_buses, or_default_bus};
use crate::connection::{BusName, BusOptions};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::options::job::hooks::Hooks;
use crate::report::{Report, count};
use crate::values::{self, Nodes};
use crate::{consent, escape};
use outcome::Words;

const WORDS: Words = Words { command: "backup", verb: "save", done: "saved" };

#[derive(Args)]
pub struct Backup {
    /// Save the modules that this site file lists
    #[arg(long, value_name = "FILE", conflicts_with = "buses")]
    site: Option<PathBuf>,

    /// Save the modules that answer on this bus, as for `flash`; repeat it for each
    #[arg(short, long = "bus", value_name = "BUS")]
    buses: Vec<BusName>,

    /// Where the backups and their index go; no file there is replaced
    #[arg(short, long, value_name = "FOLDER")]
    output: PathBuf,

    /// Save each application too
    #[arg(long)]
    flash: bool,

    /// Only the modules whose name (object 1008h) is NAME
    #[arg(long, value_name = "NAME")]
    device: Option<String>,

    /// Only these node-IDs, on every bus, such as 31 or 1,5,10-20
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// Leave these node-IDs out, on every bus
    #[arg(long, value_name = "NODES", value_parser = values::nodes)]
    exclude: Vec<Nodes>,

    /// Go on although a miniHV has a voltage on, which switches that off
    #[arg(long)]
    allow_live: bool,

    /// Also stop a module whose flash is corrupt, although it may not start again
    #[arg(long)]
    force: bool,

    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Do not ask before stopping the modules
    #[arg(short, long)]
    yes: bool,

    #[command(flatten)]
    hooks: Hooks,

    #[command(flatten)]
    options: BusOptions,
}

impl Backup {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let mut buses = match &self.site {
            Some(path) => SiteFile::read(path)?.buses,
            None => named_buses(&or_default_bus(&self.buses)?, &self.options)?,
        };
        // The index must give the rate that was used, since `restore` opens the bus with it.
        let bitrate = self.options.bitrate()?;
        buses.iter_mut().for_each(|bus| bus.bitrate = bus.bitrate.or(bitrate));
        let mut backup = SiteBackup::new(&buses, &self.output);
        backup.only_listed = self.site.is_some();
        backup.device.clone_from(&self.device);
        (backup.with_flash, backup.force) = (self.flash, self.force);
        backup.care.nodes = Nodes::merge(&self.nodes);
        backup.care.exclude = Nodes::merge(&self.exclude);
        (backup.care.allow_live, backup.care.dry_run) = (self.allow_live, self.dry_run);

        let index = self.output.join(INDEX);
        let files = Vec::from_iter(self.site.as_deref().into_iter().chain([&*index]));
        let site = SiteBuses::new(&buses, &self.options, console, &files)?.with_hooks(&self.hooks);
        let mut refusal = None;
        let summary = backup.run(&site, |plan| {
            site.pause();
            refusal = self.ask(plan, console).err();
            refusal.is_none()
        });
        site.pause();
        let summary = summary.map_err(Failure::untouched)?;

        let mut fields = outcome::fields(&summary, &WORDS);
        let has_saved = summary.rows.iter().any(|row| row.eeprom.is_some());
        fields["folder"] = self.output.to_string_lossy().into();
        fields["index"] = has_saved.then(|| index.to_string_lossy()).into();
        if let Some(refusal) = refusal {
            return Ok(Report::new("", fields).failing(Some(Failure::untouched(refusal))));
        }
        for row in &summary.rows {
            if let Some(note) = &row.note {
                console.warn(format_args!("{}, node {}: {note}", row.bus, row.node));
            }
        }
        let mut text = outcome::modules(&summary, &WORDS);
        if has_saved {
            let index = escape::line(&index.to_string_lossy());
            text += &format!("{}. The index is {index}", outcome::tally(&summary, &WORDS));
        } else if summary.ending == Ending::Planned {
            text += "Dry run: nothing was changed.";
        }
        Ok(Report::new(text, fields)
            .failing(outcome::failure(&summary, &WORDS).or_else(|| nobody(&summary))))
    }

    fn ask(&self, plan: &EepromSummary, console: &Console) -> Result<(), Failure> {
        console.say(outcome::modules(plan, &WORDS).trim_end());
        if self.yes {
            return Ok(());
        }
        let modules = count(plan.planned().count(), "module");
        consent::ask(console, &format!("Stop, read and restart {modules}?"), WORDS.command, None)
    }
}

/// An empty backup must not pass for a whole one.
fn nobody(summary: &EepromSummary) -> Option<Failure> {
    summary.rows.iter().all(|row| matches!(row.fate, Fate::LeftOut(_))).then(|| {
        let help = "check --device, --node and --exclude; `elmbflash scan` lists the modules";
        Failure::untouched(Failure::new(Kind::Module, "no module is chosen", help))
    })
}
