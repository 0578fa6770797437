//! `--before` and `--after`: the user's commands around each batch.

use std::env;
use std::io::{self, Write};
use std::process::{Command, Stdio};
use std::thread;

use clap::Args;
use elmbflash_rollout::Batch;

#[derive(Args)]
pub struct Hooks {
    /// Run this in your shell before each batch, with its modules as JSON on stdin; if it fails,
    /// no module is stopped
    #[arg(long, value_name = "COMMAND")]
    before: Option<String>,

    /// Run this in the same way after each batch, whatever happened
    #[arg(long, value_name = "COMMAND")]
    after: Option<String>,
}

impl Hooks {
    pub fn has_before(&self) -> bool {
        self.before.is_some()
    }

    pub fn before(&self, batch: &Batch) -> Result<(), String> {
        self.before.as_ref().map_or(Ok(()), |command| run("--before", command, batch))
    }

    pub fn after(&self, batch: &Batch) -> Result<(), String> {
        self.after.as_ref().map_or(Ok(()), |command| run("--after", command, batch))
    }
}

/// The command's output goes to stderr, since stdout holds the result alone.
fn run(option: &str, command: &str, batch: &Batch) -> Result<(), String> {
    let cannot_run = |error: io::Error| format!("the {option} command cannot be run: {error}");
    let input = serde_json::to_string(batch).expect("a batch is text and numbers") + "\n";
    let spawned = shell(command).stdin(Stdio::piped()).stdout(io::stderr()).spawn();
    let mut child = spawned.map_err(cannot_run)?;
    let mut stdin = child.stdin.take().expect("stdin is piped");
    // The command need not read its input, so nothing waits for this write.
    thread::spawn(move || drop(stdin.write_all(input.as_bytes())));
    match child.wait().map_err(cannot_run)? {
        status if status.success() => Ok(()),
        status => Err(format!("the {option} command failed ({status})")),
    }
}

/// The shell that `SHELL` names, or `sh` for an account that has no usable one.
#[cfg(not(windows))]
fn shell(command: &str) -> Command {
    let is_usable = |path: &std::path::PathBuf| {
        path.is_file() && !path.ends_with("nologin") && !path.ends_with("false")
    };
    let program = env::var_os("SHELL").map(Into::into).filter(is_usable);
    let mut shell = Command::new(program.unwrap_or("/bin/sh".into()));
    shell.arg("-c").arg(command);
    shell
}

/// With `/S`, cmd.exe takes all between the outer quotes as it was typed.
#[cfg(windows)]
fn shell(command: &str) -> Command {
    use std::os::windows::process::CommandExt;
    let mut shell = Command::new(env::var_os("COMSPEC").unwrap_or("cmd.exe".into()));
    shell.args(["/D", "/S", "/C"]).raw_arg(format!("\"{command}\""));
    shell
}
