//! `elmbflash rollback`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use elmbflash_rollout::sites::SiteFile;

use crate::connection::BusName;
use crate::console::Console;
use crate::failure::Failure;
use crate::options::job::{JobOptions, Order};
use crate::output::summary::Words;
use crate::report::Report;
use crate::values;

const WORDS: Words = Words {
    command: "rollback",
    verb: "roll back",
    done: "rolled back",
    holds: "holds its old application already",
    is_rollout: false,
};

#[derive(Args)]
pub struct Rollback {
    /// The folder that was given to `rollout --record`
    #[arg(value_name = "FOLDER")]
    record: PathBuf,

    /// A bus, as for `flash`; repeat it for each [default: the recorded ones]
    #[arg(short, long = "bus", value_name = "BUS")]
    buses: Vec<BusName>,

    /// Take each recorded bus's port from this site file
    #[arg(long, value_name = "FILE", conflicts_with = "buses")]
    site: Option<PathBuf>,

    /// Go on with a module that runs the record's image although its serial number has changed
    #[arg(long)]
    force: bool,

    /// Ask for one power cycle, and catch the modules whose application hangs
    #[arg(long)]
    recover: bool,

    /// How long --recover waits for the power cycle, in seconds
    #[arg(long, value_name = "TIME", default_value = "120", value_parser = values::duration,
          requires = "recover")]
    timeout: Duration,

    #[command(flatten)]
    job: JobOptions,
}

impl Rollback {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let file = self.site.as_deref().map(SiteFile::read).transpose()?;
        let (site, files) = (file.as_ref(), &Vec::from_iter(self.site.as_deref()));
        let order = Order { words: &WORDS, folder: &self.record, buses: &self.buses, site, files };
        let bitrate = self.job.bitrate()?;
        self.job.run(console, order, |buses, choices, site| {
            let mut rollback = elmbflash_rollout::Rollback::new(&self.record);
            rollback.buses = buses;
            rollback.care = choices;
            rollback.bitrate = bitrate;
            rollback.site_file = file.as_ref();
            rollback.force = self.force;
            rollback.recover = self.recover.then_some(self.timeout);
            rollback.run(site)
        })
    }
}
