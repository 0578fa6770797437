//! `elmbflash rollback`.

use std::path::PathBuf;

use clap::Args;

use crate::connection::BusName;
use crate::console::Console;
use crate::failure::Failure;
use crate::options::job::{JobOptions, Order};
use crate::output::summary::Words;
use crate::report::Report;

const WORDS: Words = Words {
    command: "rollback",
    verb: "roll back",
    done: "rolled back",
    holds: "holds its old application already",
    wants_a_module: false,
};

#[derive(Args)]
pub struct Rollback {
    /// The folder that was given to `rollout --record`
    #[arg(value_name = "FOLDER")]
    record: PathBuf,

    /// A bus, as for `flash`; repeat it for each [default: the recorded ones]
    #[arg(short, long = "bus", value_name = "BUS")]
    buses: Vec<BusName>,

    #[command(flatten)]
    job: JobOptions,
}

impl Rollback {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let order = Order { words: &WORDS, folder: &self.record, buses: &self.buses, files: &[] };
        self.job.run(console, order, |buses, care, site| {
            let mut rollback = elmbflash_rollout::Rollback::new(&self.record);
            rollback.buses = buses;
            rollback.care = care;
            rollback.run(site)
        })
    }
}
