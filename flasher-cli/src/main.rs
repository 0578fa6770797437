//! The `elmbflash` command: arguments and presentation. The work is done in the libraries.
#![deny(unsafe_code)]

mod arguments;
mod commands;
mod connection;
mod consent;
mod console;
mod escape;
mod failure;
mod files;
mod help;
mod options;
mod output;
mod progress;
mod report;
mod secrets;
mod signals;

mod values;

use std::process::ExitCode;

use console::Console;

fn main() -> ExitCode {
    match arguments::parse(std::env::args_os().collect()) {
        Ok(arguments) => {
            let console = Console::new(arguments.json);
            console.conclude(arguments.command.run(&console).unwrap_or_else(Into::into))
        }
        Err(exit_code) => exit_code,
    }
}
