//! The command line.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, CommandFactory, FromArgMatches, Parser};

use crate::commands::Command;
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::{escape, help, secrets};

/// Update ELMB-family CANopen modules over CAN
#[derive(Parser)]
#[command(name = "elmbflash", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,

    /// Print the result, or the failure, as one JSON document
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
}

/// `Err` once help, the version or a usage error has been printed.
pub fn parse(mut words: Vec<OsString>) -> Result<Arguments, ExitCode> {
    let json = words.iter().any(|word| word == "--json");
    let grammar = grammar();
    let mut variables =
        grammar.get_subcommands().flat_map(clap::Command::get_arguments).filter_map(Arg::get_env);
    secrets::check_arguments(&words)
        .and_then(|()| variables.try_for_each(secrets::check_variable))
        .map_err(|failure| Console::new(json).conclude(failure.into()))?;

    move_command_first(&mut words, &grammar);
    let attempt = |words: &[OsString]| {
        Arguments::from_arg_matches(&grammar.clone().try_get_matches_from(words)?)
    };
    attempt(&words).map_err(|error| {
        // clap quotes the arguments in a message of several lines, so they are escaped beforehand.
        let escaped = words.iter().map(|word| escape::line(&word.to_string_lossy()).into());
        explain(&help::suggest(attempt(&escaped.collect::<Vec<_>>()).err().unwrap_or(error)), json)
    })
}

fn grammar() -> clap::Command {
    help::grouped(Arguments::command()).mut_subcommands(|command| command.mut_args(with_variable))
}

/// An empty variable is unset, as CI systems leave one that has no value. The help shows no
/// variable's value, which could be anything.
fn with_variable(option: Arg) -> Arg {
    let value = option.get_env().and_then(std::env::var_os);
    if value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty()) {
        return option.env(None);
    }
    option.hide_env_values(true)
}

/// The variable that holds `value`, if one of those that stand for an option does.
fn variable_holding(value: &str) -> Option<OsString> {
    let grammar = grammar();
    let options = grammar.get_subcommands().flat_map(clap::Command::get_arguments);
    let holds = |variable: &&OsStr| std::env::var_os(variable).is_some_and(|held| held == value);
    options.filter_map(Arg::get_env).find(holds).map(Into::into)
}

fn explain(error: &clap::Error, json: bool) -> ExitCode {
    let mut text = error.to_string();
    // A value from a variable has not been escaped with the arguments.
    if let Some(ContextValue::String(value)) = error.get(ContextKind::InvalidValue) {
        let origin = variable_holding(value).map(|name| format!(" (from {})", name.display()));
        let shown = escape::line(value);
        text = text.replace(value, &shown).replacen(
            &format!("'{shown}'"),
            &format!("'{shown}'{}", origin.unwrap_or_default()),
            1,
        );
    }
    let text = escape::lines(&secrets::withhold(&text));
    // Nothing is left to do about a closed pipe.
    if !error.use_stderr() {
        let _ = io::stdout().write_all(text.as_bytes());
        return ExitCode::SUCCESS;
    }
    let _ = io::stderr().write_all(text.as_bytes());
    if json {
        Console::new(true).print_json(usage_failure(&text).into());
    }
    Kind::Usage.exit_code()
}

/// Lets options stand before the command too.
fn move_command_first(words: &mut [OsString], grammar: &clap::Command) {
    let [_, rest @ ..] = words else { return };
    let named = || (0..rest.len()).filter_map(|at| Some((at, grammar.find_subcommand(&rest[at])?)));
    let fitting = named().find(|&(at, command)| are_options(&rest[..at], command));
    // With a mistake among the options, the command's own error is the one that helps.
    let first = named().next().filter(|_| {
        rest[0].as_encoded_bytes().starts_with(b"-") && rest[0] != "--version" && rest[0] != "-V"
    });
    if let Some((position, _)) = fitting.or(first) {
        rest[..=position].rotate_right(1);
    }
}

/// Whether `words` are whole options of `command`, so that the next word is not a value.
fn are_options(words: &[OsString], command: &clap::Command) -> bool {
    let mut words = words.iter().map(|word| word.to_string_lossy());
    while let Some(word) = words.next() {
        match needs_value(&word, command) {
            Some(true) if words.next().is_some() => {}
            Some(false) => {}
            _ => return false,
        }
    }
    true
}

/// Whether the word after `word` is its value. `None` if it is no option of `command`.
fn needs_value(word: &str, command: &clap::Command) -> Option<bool> {
    let takes_value = |option: &Arg| option.get_action().takes_values();
    if let Some(long) = word.strip_prefix("--") {
        let (name, value) =
            long.split_once('=').map_or((long, None), |(name, it)| (name, Some(it)));
        let is_named = |option: &&Arg| {
            option.get_long() == Some(name)
                || option.get_all_aliases().is_some_and(|aliases| aliases.contains(&name))
        };
        let option = command.get_arguments().find(is_named);
        let option = option.map(|option| takes_value(option) && value.is_none());
        return option.or((name == "json" || name == "help").then_some(false));
    }
    let mut letters = word.strip_prefix('-')?.chars();
    while let Some(letter) = letters.next() {
        if takes_value(command.get_arguments().find(|option| option.get_short() == Some(letter))?) {
            return Some(letters.as_str().is_empty());
        }
    }
    Some(false)
}

fn usage_failure(text: &str) -> Failure {
    let first_paragraph = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or("");
    let message = first_paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
    Failure::new(Kind::Usage, message, "see `elmbflash help`")
}
