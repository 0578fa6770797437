//! Ctrl-C and other signals.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

#[cfg(unix)]
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

use crate::failure::Kind;

/// `timeout` and other wrappers deliver one Ctrl-C twice, so a second counts only after this time.
const ECHO_TIME: Duration = Duration::from_millis(250);

/// It is set once a second Ctrl-C is to end the program.
static ARMED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From the first call on, Ctrl-C or SIGTERM only sets this flag, so that the command can stop in
/// good order. A second Ctrl-C ends the program at once. On Unix a hang-up is no request to stop: an
/// update is finished although its terminal is gone. Windows leaves no time for that, so there a
/// console that closes sets the flag.
pub fn interrupted() -> &'static Arc<AtomicBool> {
    static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
        let interrupted = Arc::new(AtomicBool::new(false));
        #[cfg(unix)]
        flag::register_conditional_shutdown(SIGINT, Kind::Interrupted as i32, ARMED.clone())
            .and_then(|_| flag::register(SIGINT, interrupted.clone()))
            .and_then(|_| flag::register(SIGTERM, interrupted.clone()))
            .expect("every Unix lets a program handle these two signals");
        on_hang_up(Arc::default());
        #[cfg(windows)]
        windows::handle_console_events();
        let watched = interrupted.clone();
        thread::spawn(move || {
            loop {
                let was_interrupted = watched.load(Ordering::Relaxed);
                thread::sleep(ECHO_TIME);
                ARMED.store(was_interrupted, Ordering::Relaxed);
            }
        });
        interrupted
    });
    &FLAG
}

/// For a command that only waits, and has no reason to once its terminal is gone.
pub fn end_on_hang_up() {
    on_hang_up(interrupted().clone());
}

#[cfg(unix)]
fn on_hang_up(set: Arc<AtomicBool>) {
    flag::register(signal_hook::consts::SIGHUP, set)
        .expect("every Unix lets a program handle this signal");
}

#[cfg(not(unix))]
fn on_hang_up(_: Arc<AtomicBool>) {}

/// A flag that SIGUSR1 sets, on systems that have it.
pub fn power_cycle_wanted() -> Arc<AtomicBool> {
    let wanted = Arc::new(AtomicBool::new(false));
    #[cfg(unix)]
    flag::register(signal_hook::consts::SIGUSR1, wanted.clone())
        .expect("every Unix lets a program handle this signal");
    wanted
}

#[cfg(windows)]
#[allow(unsafe_code)]
mod windows {
    use std::sync::atomic::Ordering;

    use super::{ARMED, Kind};

    const CTRL_C_EVENT: u32 = 0;
    const CTRL_BREAK_EVENT: u32 = 1;

    #[link(name = "kernel32")]
    // SAFETY: this is the function's signature, and a function pointer stays valid for ever.
    unsafe extern "system" {
        safe fn SetConsoleCtrlHandler(handler: extern "system" fn(u32) -> i32, add: i32) -> i32;
    }

    pub fn handle_console_events() {
        SetConsoleCtrlHandler(on_event, true.into());
    }

    /// Windows calls this on a thread of its own.
    extern "system" fn on_event(event: u32) -> i32 {
        let is_key = matches!(event, CTRL_C_EVENT | CTRL_BREAK_EVENT);
        if is_key && ARMED.load(Ordering::Relaxed) {
            std::process::exit(Kind::Interrupted as i32);
        }
        super::interrupted().store(true, Ordering::Relaxed);
        if is_key {
            return true.into();
        }
        // The console closes, the user logs off, or the system shuts down. Windows ends the program
        // when this returns, or after about 5 s, so this waits for `main` to end.
        loop {
            std::thread::park();
        }
    }
}
