//! The Python process that runs the bridge.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

const SCRIPT: &str = include_str!("bridge.py");
const VENDORS: &str = include_str!("vendors.py");

/// The script gives a driver two seconds to close.
pub(super) const CLOSING_TIME: Duration = Duration::from_secs(3);
const LAST_WORDS_TIME: Duration = Duration::from_millis(500);
const LONGEST_LINE: u64 = 2000;

/// Where the lines of each link go, by its number. It is `None` once the bridge's output has ended.
type Routes = Mutex<Option<HashMap<usize, Sender<String>>>>;

pub(super) struct Process {
    pub python: String,
    child: Mutex<Child>,
    input: Mutex<Option<ChildStdin>>,
    routes: Arc<Routes>,
    last_complaint: Mutex<Receiver<String>>,
    ending: OnceLock<String>,
}

impl Process {
    /// Starts the bridge. Also returns the lines of link 0, on which it says whether it can work.
    pub fn spawn(python: &OsStr) -> io::Result<(Self, Receiver<String>)> {
        // `-c` puts the current folder first on the path, where anyone may have left a `can.py`.
        let loader = format!(
            "import sys; sys.path[:] = filter(None, sys.path); read = sys.stdin.buffer.read; \
             exec(read({}), vars(sys.modules.setdefault('vendors', type(sys)('vendors')))); \
             exec(read({}))",
            VENDORS.len(),
            SCRIPT.len()
        );
        let mut command = Command::new(python);
        command.arg("-c").arg(loader).env("PYTHONSAFEPATH", "1");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        keep_from_the_terminal(&mut command);
        let mut child = command.spawn()?;

        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let ((line, lines), (complaint, last_complaint)) = (mpsc::channel(), mpsc::channel());
        let routes = Arc::new(Mutex::new(Some(HashMap::from([(0, line)]))));
        let shared = routes.clone();
        thread::spawn(move || route(stdout.expect("a pipe"), &shared));
        thread::spawn(move || lines_of(stderr.expect("a pipe")).last().map(|l| complaint.send(l)));
        let process = Self {
            python: python.to_string_lossy().into(),
            input: Mutex::new(child.stdin.take()),
            child: Mutex::new(child),
            routes,
            last_complaint: Mutex::new(last_complaint),
            ending: OnceLock::new(),
        };
        process.write(&[VENDORS, SCRIPT].concat());
        Ok((process, lines))
    }

    /// The number and the lines of a further link, unless the bridge has ended.
    pub fn add_link(&self) -> Option<(usize, Receiver<String>)> {
        let (line, lines) = mpsc::channel();
        let mut routes = lock(&self.routes);
        let number = routes.as_ref()?.len();
        routes.as_mut()?.insert(number, line);
        Some((number, lines))
    }

    /// A failure is ignored, because a bridge that has ended says why through its output.
    pub fn write(&self, text: &str) {
        let _ = lock(&self.input).as_mut().map(|input| input.write_all(text.as_bytes()));
    }

    /// Says how it has ended, once its output has.
    pub fn ending(&self) -> &str {
        self.ending.get_or_init(|| {
            let status = self.stop().map_or(String::new(), |status| format!(" ({status})"));
            let complaint = lock(&self.last_complaint).recv_timeout(LAST_WORDS_TIME);
            let complaint =
                complaint.map_or(String::new(), |text| format!(", last saying: {text}"));
            format!("it ended{status}{complaint}")
        })
    }

    /// Closes the bridge's input, which tells it to close the adapter and end.
    fn stop(&self) -> io::Result<ExitStatus> {
        drop(lock(&self.input).take());
        let (mut child, deadline) = (lock(&self.child), Instant::now() + CLOSING_TIME);
        while child.try_wait()?.is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        child.kill()?;
        child.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It fails only for a process that is gone.
        let _ = self.stop();
    }
}

/// No value here is left half-changed by a panic, so a poisoned lock is taken all the same.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives each line of the bridge's `output` to the link whose number it starts with.
fn route(output: impl Read, routes: &Routes) {
    let deliver = |line: &str| {
        let (number, text) = line.split_once(' ')?;
        lock(routes).as_ref()?.get(&number.parse().ok()?)?.send(text.into()).ok()
    };
    lines_of(output).for_each(|line| _ = deliver(&line));
    *lock(routes) = None;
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

/// The lines that are not blank. Long ones are cut, so that memory is bounded.
fn lines_of(pipe: impl Read) -> impl Iterator<Item = String> {
    let mut pipe = BufReader::new(pipe);
    let next = move || {
        let mut line = Vec::new();
        let length = pipe.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).ok()?;
        (length > 0).then(|| String::from_utf8_lossy(line.trim_ascii()).into_owned())
    };
    std::iter::from_fn(next).filter(|line| !line.is_empty())
}
