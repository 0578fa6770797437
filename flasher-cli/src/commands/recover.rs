//! `elmbflash recover`.

use std::time::Duration;

use clap::Args;

use crate::connection::Connection;
use crate::console::Console;
use crate::failure::Failure;
use crate::options::update::Update;
use crate::output::outcomes;
use crate::report::Report;
use crate::values::{self, Nodes};

#[derive(Args)]
pub struct Recover {
    /// The modules, such as 31 or 1,5,10-20 [default: the one module that appears]
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// How long to wait for the power cycle, in seconds
    #[arg(long, value_name = "TIME", default_value = "120", value_parser = values::duration)]
    timeout: Duration,

    #[command(flatten)]
    update: Update,

    #[command(flatten)]
    connection: Connection,
}

impl Recover {
    pub fn run(mut self, console: &Console) -> Result<Report, Failure> {
        let images = self.update.read(console)?;
        let options = self.update.options(&images);
        self.connection.simulated_power_cycle = Some(self.timeout / 2);
        self.connection.run(console, &self.update.files(), |flasher| {
            let (nodes, wait, image) = (Nodes::merge(&self.nodes), self.timeout, &images.new);
            let outcomes = match nodes[..] {
                [] | [_] => flasher
                    .recover(nodes.first().copied(), wait, image, &options)
                    .map(|it| vec![it]),
                _ => flasher.recover_all(&nodes, wait, image, &options),
            };
            Ok(outcomes::report(&outcomes.map_err(Failure::untouched)?, console))
        })
    }
}
