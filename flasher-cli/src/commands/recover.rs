//! `elmbflash recover`.

use std::time::Duration;

use clap::Args;
use elmbflash_protocol::NodeId;

use crate::connection::Connection;
use crate::console::Console;
use crate::failure::Failure;
use crate::options::update::Update;
use crate::output::outcomes;
use crate::report::Report;
use crate::values;

#[derive(Args)]
pub struct Recover {
    /// The module's node-ID [default: the one module that appears]
    #[arg(short, long, value_parser = values::node)]
    node: Option<NodeId>,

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
            let outcome = flasher.recover(self.node, self.timeout, &images.new, &options);
            Ok(outcomes::report(&[outcome.map_err(Failure::untouched)?], console))
        })
    }
}
