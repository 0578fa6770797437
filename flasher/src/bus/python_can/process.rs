//! The Python process that runs the bridge.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::bus::BusError;

const SCRIPT: &str = include_str!("bridge.py");
const VARIABLE: &str = "ELMBFLASH_PYTHON";
const USUAL_NAMES: &[&str] =
    if cfg!(windows) { &["python", "py", "python3"] } else { &["python3", "python"] };

/// For Python to start, and again for a driver to load. A virus scanner can make either slow.
pub(super) const STARTING_TIME: Duration = Duration::from_secs(30);
/// The script gives a driver two seconds to close.
const CLOSING_TIME: Duration = Duration::from_secs(3);
const LAST_WORDS_TIME: Duration = Duration::from_millis(500);
const LONGEST_LINE: u64 = 2000;

/// A line from the bridge.
pub(super) enum Said {
    /// `!WORD TEXT`.
    Word(String, String),
    /// A frame, or the acknowledgement of one.
    Line(String),
    Nothing,
    /// It has ended, as this text says.
    Ended(String),
}

pub(super) struct Process {
    pub python: String,
    child: Child,
    lines: Receiver<String>,
    last_complaint: Receiver<String>,
}

impl Process {
    /// In the first Python that has python-can.
    pub fn start(arguments: &[&str]) -> Result<Self, BusError> {
        let chosen = std::env::var_os(VARIABLE).filter(|python| !python.is_empty());
        let candidates = match &chosen {
            Some(python) => vec![python.clone()],
            None => USUAL_NAMES.iter().map(OsString::from).collect(),
        };
        let (mut lacking, mut broken) = (None, None);
        for python in candidates {
            let name = python.to_string_lossy();
            let reason = match Self::spawn(&python, arguments) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && chosen.is_none() => {
                    continue;
                }
                Err(error) => error.to_string(),
                Ok(mut process) => match process.next_word(STARTING_TIME) {
                    Ok((word, _)) if word == "python-can" => return Ok(process),
                    Ok((_, reason)) => {
                        lacking.get_or_insert(no_python_can(&name, &reason));
                        continue;
                    }
                    Err(reason) => reason,
                },
            };
            let origin = if chosen.is_some() { format!(" ({VARIABLE})") } else { String::new() };
            broken.get_or_insert(format!("cannot run {name}{origin} as Python: {reason}"));
        }
        Err(lacking.unwrap_or_else(|| no_python(broken)))
    }

    fn spawn(python: &OsStr, arguments: &[&str]) -> io::Result<Self> {
        // `-c` puts the current folder first on the path, where anyone may have left a `can.py`.
        let loader = format!(
            "import sys; sys.path[:] = filter(None, sys.path); exec(sys.stdin.buffer.read({}))",
            SCRIPT.len()
        );
        let mut command = Command::new(python);
        command.arg("-c").arg(loader).args(arguments).env("PYTHONSAFEPATH", "1");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        keep_from_the_terminal(&mut command);
        let mut child = command.spawn()?;

        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let ((line, lines), (complaint, last_complaint)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || lines_of(stdout.expect("a pipe")).try_for_each(|l| line.send(l)));
        thread::spawn(move || lines_of(stderr.expect("a pipe")).last().map(|l| complaint.send(l)));
        let mut process =
            Self { python: python.to_string_lossy().into(), child, lines, last_complaint };
        // A program that has ended already says why through its output.
        let _ = process.write(SCRIPT.as_bytes());
        Ok(process)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.child.stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?.write_all(bytes)
    }

    pub fn next(&mut self, timeout: Duration) -> Said {
        match self.lines.recv_timeout(timeout) {
            Ok(line) => match line.strip_prefix('!') {
                Some(told) => {
                    let (word, text) = told.split_once(' ').unwrap_or((told, ""));
                    Said::Word(word.into(), text.into())
                }
                None => Said::Line(line),
            },
            Err(RecvTimeoutError::Timeout) => Said::Nothing,
            Err(RecvTimeoutError::Disconnected) => Said::Ended(self.ending()),
        }
    }

    /// The next word and its text, or why none came.
    pub fn next_word(&mut self, timeout: Duration) -> Result<(String, String), String> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.next(deadline.saturating_duration_since(Instant::now())) {
                Said::Word(word, text) => return Ok((word, text)),
                Said::Ended(how) => return Err(how),
                _ if Instant::now() < deadline => {}
                _ => return Err(format!("it did not respond within {} s", timeout.as_secs())),
            }
        }
    }

    fn ending(&mut self) -> String {
        let status = self.stop().map_or(String::new(), |status| format!(" ({status})"));
        let complaint = self.last_complaint.recv_timeout(LAST_WORDS_TIME);
        let complaint = complaint.map_or(String::new(), |text| format!(", last saying: {text}"));
        format!("it ended{status}{complaint}")
    }

    /// The end of its input tells it to close the adapter and go.
    fn stop(&mut self) -> io::Result<std::process::ExitStatus> {
        drop(self.child.stdin.take());
        let deadline = Instant::now() + CLOSING_TIME;
        while self.child.try_wait()?.is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        self.child.kill()?;
        self.child.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It fails only for a process that is gone.
        let _ = self.stop();
    }
}

/// The terminal's Ctrl-C and hang-up must reach us alone.
fn keep_from_the_terminal(command: &mut Command) {
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(command, 0);
    #[cfg(windows)]
    {
        const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;
        const CREATE_NO_WINDOW: u32 = 0x800_0000;
        let flags = CREATE_NEW_PROCESS_GROUP | CREATE_NO_WINDOW;
        std::os::windows::process::CommandExt::creation_flags(command, flags);
    }
}

/// Those that are not blank, in bounded memory.
fn lines_of(pipe: impl Read) -> impl Iterator<Item = String> {
    let mut pipe = BufReader::new(pipe);
    let next = move || {
        let mut line = Vec::new();
        let length = pipe.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).ok()?;
        (length > 0).then(|| String::from_utf8_lossy(line.trim_ascii()).into_owned())
    };
    std::iter::from_fn(next).filter(|line| !line.is_empty())
}

fn no_python(broken: Option<String>) -> BusError {
    let absent = || format!("there is no Python on the PATH ({})", USUAL_NAMES.join(", "));
    BusError::new(
        broken.unwrap_or_else(absent),
        format!(
            "vendors' adapters need Python 3 with python-can: install them, or set {VARIABLE} to \
             the path of a Python that has it"
        ),
    )
}

fn no_python_can(python: &str, reason: &str) -> BusError {
    BusError::new(
        format!("{python} cannot import python-can: {reason}"),
        format!(
            "run `{python} -m pip install --upgrade python-can`, or set {VARIABLE} to the path of \
             a Python that has it"
        ),
    )
}
