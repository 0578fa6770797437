//! `elmbflash test`.

use clap::Args;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::report::Report;

#[derive(Args)]
pub struct Test {}

impl Test {
    pub fn run(self, _console: &Console) -> Result<Report, Failure> {
        Err(Failure::new(Kind::Usage, "this command is not written yet", "use a later build"))
    }
}
