//! Asking before modules are stopped.

use std::io::{self, IsTerminal};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use elmbflash_flasher::{Cause, Error, Flasher};

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::signals;

/// A script that pipes in no answer is refused, not left hanging.
const PIPED_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_POLL: Duration = Duration::from_millis(50);

/// Fails unless the answer to `question` is yes. The `flasher` keeps its adapter's buffers empty
/// meanwhile. `what` is the work's name.
pub fn ask(
    console: &Console,
    question: &str,
    what: &str,
    mut flasher: Option<&mut Flasher>,
) -> Result<(), Failure> {
    console.say(format_args!("{question} [y/N]"));
    let (sender, answers) = mpsc::channel();
    std::thread::spawn(move || sender.send(io::stdin().lines().next().and_then(Result::ok)));
    let asked = Instant::now();
    let answer = loop {
        match answers.recv_timeout(ANSWER_POLL) {
            Err(RecvTimeoutError::Timeout)
                if io::stdin().is_terminal() || asked.elapsed() < PIPED_ANSWER_TIMEOUT =>
            {
                if signals::interrupted().load(Ordering::Relaxed) {
                    return Err(Error::from(Cause::Cancelled).into());
                }
                flasher.as_mut().map(|it| it.listen(Duration::from_millis(1))).transpose()?;
            }
            answer => break answer.ok().flatten().unwrap_or_default(),
        }
    };
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        return Ok(());
    }
    Err(Failure::new(
        Kind::Usage,
        format!("the {what} was not confirmed"),
        "answer y, or add --yes",
    ))
}
