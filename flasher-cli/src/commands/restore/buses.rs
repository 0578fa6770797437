//! The bus options of `restore`: one bus for a file, and any number for a folder.

use clap::parser::ValueSource;
use clap::{ArgAction, ArgMatches, Args, Command, Error, FromArgMatches};

use crate::connection::{BusName, Connection};

const BUS: &str = "bus";

pub struct Buses {
    pub connection: Connection,
    /// Those on the command line. `ELMBFLASH_BUS` must not move a folder's modules to another port.
    pub named: Vec<BusName>,
}

impl Args for Buses {
    fn augment_args(command: Command) -> Command {
        let help =
            "A bus, as for `flash`. For a folder, repeat it for each [default: the folder's]";
        Connection::augment_args(command)
            .mut_arg(BUS, |bus| bus.action(ArgAction::Append).help(help))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Buses {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let is_typed = matches.value_source(BUS) == Some(ValueSource::CommandLine);
        let named =
            matches.get_many(BUS).filter(|_| is_typed).into_iter().flatten().cloned().collect();
        Ok(Self { connection: Connection::from_arg_matches(matches)?, named })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
