//! The first page of `--help`, and the command that a guessed name stands for.

use std::fmt::Write;

use clap::error::{ContextKind, ContextValue};

/// Every command, under the job that it serves.
const JOBS: [(&str, &[&str]); 6] = [
    ("Release", &["new", "test", "keygen", "sign", "seal", "inspect"]),
    ("Update", &["rollout", "flash", "verify", "simulate"]),
    ("Look after a site", &["buses", "scan", "info", "inventory", "audit", "backup", "read"]),
    ("Recover", &["rollback", "recover", "restore", "start"]),
    ("Set up a board", &["bootloader", "set-serial", "set-node-id", "probe"]),
    ("Other", &["completions"]),
];

/// Names that people try, with the commands that do that job. Spelling alone would suggest others.
const SYNONYMS: [(&[&str], &[&str]); 4] = [
    (&["update", "upgrade", "deploy"], &["rollout", "flash"]),
    (&["undo", "revert", "downgrade"], &["rollback"]),
    (&["upload", "download", "program", "write"], &["flash"]),
    (&["list", "status"], &["scan", "audit"]),
];

const AFTER_HELP: &str = "\
`elmbflash help COMMAND` explains one. Try it without hardware:
  elmbflash flash firmware.hex --bus sim

Exit codes: 0 done, 1 output not written, 2 usage, 3 image or key, 4 bus, 5 module,
6 a module differs from the image or the site file, 7 the test is undecided, 130 interrupted.";

/// Lists the commands by job, which clap cannot do by itself.
pub fn grouped(grammar: clap::Command) -> clap::Command {
    let width = grammar.get_subcommands().map(|it| it.get_name().len()).max().unwrap_or(0);
    let mut list = String::new();
    for (job, names) in JOBS {
        let _ = writeln!(list, "{job}:");
        for command in names.iter().filter_map(|name| grammar.find_subcommand(name)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(list, "  {:width$}  {about}", command.get_name());
        }
        list.push('\n');
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{list}Options:\n{{options}}{{after-help}}"
    );
    grammar.help_template(template).after_help(AFTER_HELP)
}

/// Makes an error about an unknown command suggest the ones that were probably meant.
pub fn suggest(mut error: clap::Error) -> clap::Error {
    if let Some(ContextValue::String(typed)) = error.get(ContextKind::InvalidSubcommand)
        && let Some((_, meant)) = SYNONYMS.iter().find(|(names, _)| names.contains(&typed.as_str()))
    {
        let meant = meant.iter().map(ToString::to_string).collect();
        error.insert(ContextKind::SuggestedSubcommand, ContextValue::Strings(meant));
    }
    error
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::arguments::Arguments;

    #[test]
    fn every_command_stands_under_exactly_one_job() {
        let grammar = Arguments::command();
        let mut commands: Vec<_> = grammar.get_subcommands().map(clap::Command::get_name).collect();
        let mut listed: Vec<_> = JOBS.iter().flat_map(|(_, names)| names.iter().copied()).collect();
        commands.sort_unstable();
        listed.sort_unstable();
        assert_eq!(listed, commands);
    }

    #[test]
    fn update_suggests_rollout() {
        let error = Arguments::command().try_get_matches_from(["elmbflash", "update"]).unwrap_err();
        let text = suggest(error).to_string();
        assert!(text.contains("'rollout'") && !text.contains("simulate"), "{text}");
    }
}
