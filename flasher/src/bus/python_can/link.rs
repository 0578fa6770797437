//! One channel's share of a bridge. Most bridges serve one channel; the channels of a device that
//! only one process may open have a bridge in common.

use std::ffi::OsString;
use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::process::{CLOSING_TIME, Process, lock};
use crate::bus::BusError;

const VARIABLE: &str = "ELMBFLASH_PYTHON";
const USUAL_NAMES: &[&str] =
    if cfg!(windows) { &["python", "py", "python3"] } else { &["python3", "python"] };

/// For Python to start, and again for a driver to load. A virus scanner can make either slow.
pub(super) const STARTING_TIME: Duration = Duration::from_secs(30);

/// The shared bridges, by device. The lock is held while one starts or ends, so that no device is
/// ever opened by two.
static SHARED: Mutex<Vec<(String, Weak<Process>)>> = Mutex::new(Vec::new());

/// A line from the bridge.
pub(super) enum Said {
    /// `!WORD TEXT`.
    Word(String, String),
    /// A frame, or the acknowledgement of one.
    Line(String),
    Nothing,
    /// The bridge has ended, as this text says.
    Ended(String),
}

pub(super) struct Link {
    /// It is `None` only while the link is dropped.
    process: Option<Arc<Process>>,
    number: usize,
    lines: Receiver<String>,
    is_shared: bool,
}

impl Link {
    /// Starts a bridge in the first Python that has python-can.
    pub fn start() -> Result<Self, BusError> {
        let chosen = std::env::var_os(VARIABLE).filter(|python| !python.is_empty());
        let candidates = match &chosen {
            Some(python) => vec![python.clone()],
            None => USUAL_NAMES.iter().map(OsString::from).collect(),
        };
        let (mut lacking, mut broken) = (None, None);
        for python in candidates {
            let name = python.to_string_lossy();
            let link = Process::spawn(&python).map(|(process, lines)| Self {
                process: Some(Arc::new(process)),
                number: 0,
                lines,
                is_shared: false,
            });
            let reason = match link {
                Err(error) if error.kind() == io::ErrorKind::NotFound && chosen.is_none() => {
                    continue;
                }
                Err(error) => error.to_string(),
                Ok(link) => match link.next_word(STARTING_TIME) {
                    Ok((word, _)) if word == "python-can" => return Ok(link),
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

    /// Joins the bridge that serves `device`, or starts one.
    pub fn shared(device: &str) -> Result<Self, BusError> {
        let mut shared = lock(&SHARED);
        let serving = shared.iter().find(|(served, _)| served == device);
        if let Some(process) = serving.and_then(|(_, process)| process.upgrade())
            && let Some((number, lines)) = process.add_link()
        {
            return Ok(Self { process: Some(process), number, lines, is_shared: true });
        }
        let mut link = Self::start()?;
        link.is_shared = true;
        shared.retain(|(served, _)| served != device);
        shared.push((device.into(), Arc::downgrade(link.process())));
        Ok(link)
    }

    pub fn python(&self) -> &str {
        &self.process().python
    }

    /// If the bridge has ended, [`next`](Self::next) says why.
    pub fn write(&self, line: &str) {
        self.process().write(&format!("{} {line}\n", self.number));
    }

    pub fn next(&self, timeout: Duration) -> Said {
        match self.lines.recv_timeout(timeout) {
            Ok(line) => match line.strip_prefix('!') {
                Some(told) => {
                    let (word, text) = told.split_once(' ').unwrap_or((told, ""));
                    Said::Word(word.into(), text.into())
                }
                None => Said::Line(line),
            },
            Err(RecvTimeoutError::Timeout) => Said::Nothing,
            Err(RecvTimeoutError::Disconnected) => Said::Ended(self.process().ending().into()),
        }
    }

    /// The next word and its text, or why none came.
    pub fn next_word(&self, timeout: Duration) -> Result<(String, String), String> {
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

    fn process(&self) -> &Arc<Process> {
        self.process.as_ref().expect("only `drop` takes it")
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let _shared = self.is_shared.then(|| lock(&SHARED));
        if Arc::strong_count(self.process()) > 1 {
            self.write("!close");
            while self.next_word(CLOSING_TIME).is_ok_and(|(word, _)| word != "closed") {}
        }
        self.process = None;
    }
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
