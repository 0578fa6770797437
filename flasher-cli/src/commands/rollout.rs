//! `elmbflash rollout`.

use std::path::PathBuf;

use clap::Args;

use crate::connection::{BusName, no_bus_is_named};
use crate::console::Console;
use crate::failure::Failure;
use crate::options::job::{JobOptions, Order};
use crate::options::update::Release;
use crate::output::summary::Words;
use crate::report::Report;

const WORDS: Words = Words {
    command: "rollout",
    verb: "update",
    done: "updated",
    holds: "holds the image already",
    wants_a_module: true,
};

#[derive(Args)]
pub struct Rollout {
    #[command(flatten)]
    release: Release,

    /// Update the modules whose name (object 1008h) is NAME
    #[arg(long, value_name = "NAME")]
    device: String,

    /// Where the backups, the journal and the report go; name it again to finish the job
    #[arg(long, value_name = "FOLDER")]
    record: PathBuf,

    /// A bus, as for `flash`; repeat it for each
    #[arg(short, long = "bus", value_name = "BUS", env = "ELMBFLASH_BUS")]
    buses: Vec<BusName>,

    #[command(flatten)]
    job: JobOptions,
}

impl Rollout {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        if self.buses.is_empty() {
            return Err(no_bus_is_named());
        }
        let image = self.release.read(console)?;
        let files = &self.release.files();
        let order = Order { words: &WORDS, folder: &self.record, buses: &self.buses, files };
        self.job.run(console, order, |buses, care, site| {
            let mut rollout =
                elmbflash_rollout::Rollout::new(&image, &self.device, &self.record, &buses);
            rollout.care = care;
            rollout.force = self.release.image.force;
            rollout.run(site)
        })
    }
}
