//! Results go to stdout, and all else to stderr. Neither fails when its pipe is closed or its
//! terminal is gone: an update must not stop because nobody reads about it.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use console::Term;
use indicatif::{ProgressBar, ProgressDrawTarget};

use crate::failure::Kind;
use crate::report::Report;
use crate::{escape, files, secrets};

const DRAWS_PER_SECOND: u8 = 20;
/// Sets the later lines of a help text under its first.
const HELP_INDENT: &str = "\n      ";

// A process has one stderr, so whatever has something to say there shares these.
static BAR: LazyLock<ProgressBar> =
    LazyLock::new(|| ProgressBar::with_draw_target(None, draw_target()));
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub struct Console {
    /// The bar draws nothing unless stderr is a terminal, and is hidden while a line is printed.
    pub bar: ProgressBar,
    json: bool,
    simulated: AtomicBool,
    /// `simulate` reports when it is ready, not when it ends.
    reported: AtomicBool,
    output_lost: AtomicBool,
}

impl Console {
    pub fn new(json: bool) -> Self {
        Self {
            bar: BAR.clone(),
            json,
            simulated: false.into(),
            reported: false.into(),
            output_lost: false.into(),
        }
    }

    /// Prints to stderr. The text may have several lines, so text from a module must go through
    /// [`escape::line`] first.
    pub fn say(&self, text: impl Display) {
        say(text);
    }

    /// Prints a warning as one line, and adds it to the JSON result.
    pub fn warn(&self, warning: impl Display) {
        warn(warning);
    }

    pub fn mark_simulated(&self) {
        self.simulated.store(true, Relaxed);
    }

    pub fn is_simulated(&self) -> bool {
        self.simulated.load(Relaxed)
    }

    /// Prints the result, unless one has been printed.
    pub fn print(&self, report: Report) {
        if self.reported.swap(true, Relaxed) {
            return;
        }
        if self.json {
            self.print_json(report);
        } else if !report.text.is_empty() {
            self.write(escape::lines(&report.text).trim_end());
        }
    }

    pub fn print_json(&self, Report { mut fields, failure, .. }: Report) {
        fields["ok"] = failure.is_none().into();
        fields["simulated"] = self.simulated.load(Relaxed).into();
        fields["warnings"] = std::mem::take(&mut *warnings()).into();
        let has_failed = failure.is_some();
        if let Some(failure) = failure {
            fields["error"] = failure.to_json();
        }
        let document = escape::json(&fields);
        self.write(&if has_failed { secrets::withhold(&document) } else { document });
    }

    /// Prints the result and the failure.
    pub fn conclude(&self, report: Report) -> ExitCode {
        let failure = report.failure.clone();
        self.print(report);
        let Some(failure) = failure else {
            return if self.output_lost.load(Relaxed) {
                Kind::Output.exit_code()
            } else {
                ExitCode::SUCCESS
            };
        };
        say(format_args!("error: {}", escape::line(&secrets::withhold(&failure.message))));
        if let Some(state) = failure.state {
            say(format_args!("state: {state}"));
        }
        let help = escape::lines(&secrets::withhold(&failure.help));
        let help: Vec<_> = help.lines().map(|line| line.trim_start()).collect();
        say(format_args!("help: {}", help.join(HELP_INDENT)));
        failure.kind.exit_code()
    }

    fn write(&self, text: &str) {
        if files::stdout_is_taken() {
            return say(text);
        }
        let mut stdout = io::stdout();
        if let Err(error) = writeln!(stdout, "{text}").and_then(|()| stdout.flush())
            && !has_no_reader(&error)
        {
            say(format_args!("error: cannot write the result: {error}"));
            self.output_lost.store(true, Relaxed);
        }
    }
}

/// As [`Console::warn`], for code that has no console at hand.
pub fn warn(warning: impl Display) {
    let warning = warning.to_string();
    say(format_args!("warning: {}", escape::line(&warning)));
    warnings().push(warning);
}

fn say(text: impl Display) {
    let line = escape::lines(&text.to_string()) + "\n";
    let write = || drop(io::stderr().write_all(line.as_bytes()));
    // Suspending a bar that is not in use would draw it.
    if BAR.message().is_empty() { write() } else { BAR.suspend(write) }
}

fn warnings() -> MutexGuard<'static, Vec<String>> {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether writing to stdout failed only because its pipe, socket or terminal has been closed.
fn has_no_reader(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) || has_hung_up(error)
}

/// Whether stdout is a terminal that has hung up. A failing disk gives the same error, and such a
/// terminal no longer reports that it is one, so the file's type decides.
#[cfg(unix)]
fn has_hung_up(error: &io::Error) -> bool {
    use std::os::unix::fs::FileTypeExt;
    const EIO: i32 = 5;
    const ENXIO: i32 = 6;
    let stdout = same_file::Handle::stdout().and_then(|stdout| stdout.as_file().metadata());
    // macOS takes the device away altogether.
    matches!(error.raw_os_error(), Some(EIO | ENXIO))
        && stdout.ok().is_none_or(|stdout| stdout.file_type().is_char_device())
}

#[cfg(not(unix))]
fn has_hung_up(error: &io::Error) -> bool {
    const ERROR_PIPE_NOT_CONNECTED: i32 = 233;
    error.raw_os_error() == Some(ERROR_PIPE_NOT_CONNECTED)
}

/// indicatif's own choice would also hide the bar on a terminal that has no `TERM`.
fn draw_target() -> ProgressDrawTarget {
    let terminal = Term::buffered_stderr();
    if terminal.is_term() && std::env::var_os("TERM").is_none_or(|kind| kind != "dumb") {
        ProgressDrawTarget::term_like_with_hz(Box::new(terminal), DRAWS_PER_SECOND)
    } else {
        ProgressDrawTarget::hidden()
    }
}
