//! Running `scan`, the one command that may find a bus empty, or not know its bit rate.

use std::fs::File;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Adapter, Bus, BusError, Frame, RateSearch, Risk, Step, Tuner};

use super::{BusName, Connection, settle};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::progress::Progress;
use crate::report::Report;
use crate::{signals, values};

/// A user at a terminal gets this long to act on a warning.
const TIME_TO_REACT: Duration = Duration::from_secs(2);

/// How to look for the modules.
#[derive(Clone, Copy)]
pub struct Search {
    /// How long `--bitrate auto` listens at each rate, unless it is the usual time.
    pub listening: Option<Duration>,
    /// Whether the work sends frames. If so, it is done at each rate once all were silent.
    pub may_ask: bool,
}

type Work<'a> = &'a dyn Fn(&mut Flasher) -> Result<Report, Failure>;

struct Scanner<'a> {
    connection: &'a Connection,
    console: &'a Console,
    progress: Progress<'a>,
    log: Option<File>,
    search: Search,
    work: Work<'a>,
}

impl Connection {
    /// As [`run`](Self::run), but it takes `--bitrate auto`, and asking in vain is a failure if
    /// the adapter knows why.
    pub fn scan(
        &self,
        console: &Console,
        files: &[&Path],
        search: Search,
        work: Work,
    ) -> Result<Report, Failure> {
        let output = self.trace_file(files)?;
        signals::interrupted();
        let start = || -> Result<Scanner, Failure> {
            let log = output.map(|output| output.open()).transpose()?;
            Ok(Scanner {
                connection: self,
                console,
                progress: Progress::new(console),
                log,
                search,
                work,
            })
        };
        let adapter = match self.bus()? {
            BusName::Adapter(adapter) => Some(adapter),
            BusName::Simulated => None,
        };
        let is_auto = self.options.finds_bitrate();
        if let Some((adapter, tuner)) = adapter.filter(|_| is_auto).and_then(with_tuner) {
            return start()?.find_bitrate(adapter, tuner);
        }
        if !search.may_ask && adapter.and_then(Adapter::tuner).is_some() {
            console.warn(Risk::Acknowledging);
        }
        let mut bus = self.announce(console, self.options.open_at_any_rate(self.bus()?)?)?;
        let (report, _) = start()?.attempt(&mut *bus)?;
        Ok(match adapter {
            _ if !is_auto => report,
            None => with_bitrate(report, Some(bus.bitrate())),
            Some(adapter) => with_bitrate(report, adapter.configured_bitrate()),
        })
    }
}

fn with_tuner(adapter: &Adapter) -> Option<(&Adapter, Tuner)> {
    Some((adapter, adapter.tuner()?))
}

impl Scanner<'_> {
    fn find_bitrate(mut self, adapter: &Adapter, mut tuner: Tuner) -> Result<Report, Failure> {
        let (search, console) = (self.search, self.console);
        let mut progress = Progress::new(console);
        let mut rates = RateSearch::new()
            .may_ask(search.may_ask)
            .cancel_on(signals::interrupted())
            .on_step(|step| show(step, &mut progress, console));
        if let Some(time) = search.listening {
            rates = rates.listening(time);
        }
        let mut failures = Vec::new();
        let found = rates.run(&mut tuner, |bus| match self.attempt(bus) {
            Ok((report, false)) => {
                failures.push(report.failure);
                None
            }
            outcome => Some(outcome.map(|(report, _)| report)),
        })?;
        if let Some((bitrate, report)) = found {
            adapter.doubt_about(bitrate).inspect(|doubt| console.warn(doubt));
            return Ok(with_bitrate(report?, Some(bitrate)));
        }
        check_interruption()?;
        // At a wrong rate nobody acknowledges, so only a failure at every rate says something.
        let everywhere = failures.into_iter().reduce(|first, next| next.and(first)).flatten();
        Err(everywhere.unwrap_or_else(|| nothing_at_any_rate(search)))
    }

    /// Does the work once, and says whether any frame was heard.
    fn attempt(&mut self, bus: &mut dyn Bus) -> Result<(Report, bool), Failure> {
        let Self { connection, console, progress, log, search, work } = self;
        let mut bus = Watched { bus, has_heard: false };
        let mut report = connection.traced(console, &mut bus, log.as_mut(), |bus| {
            let flasher = connection.options.flasher(bus);
            work(&mut flasher.on_event(|event| progress.show(event))).unwrap_or_else(Into::into)
        })?;
        if search.may_ask && !bus.has_heard && report.failure.is_none() {
            if let Err(error) = bus.flush() {
                (report.text, report.failure) = (String::new(), Some(error.into()));
            }
        } else if let Some(warning) = settle(&mut bus, &mut report.failure) {
            console.warn(warning);
        }
        Ok((report, bus.has_heard))
    }
}

fn show(step: Step, progress: &mut Progress, console: &Console) {
    match step {
        Step::Listening(bitrate) => {
            let done = Tuner::BITRATES.iter().take_while(|&&rate| rate != bitrate).count();
            let doing = format!("listening at {}", values::short_bitrate(bitrate));
            progress.draw_bar(doing, done as u64, Tuner::BITRATES.len() as u64);
        }
        Step::Asking(bitrate) => {
            console.say(format_args!("asking at {}", values::short_bitrate(bitrate)));
        }
        Step::Warning(risk) => {
            console.warn(risk);
            if !std::io::stderr().is_terminal() {
                return;
            }
            console
                .say("note: Ctrl-C within 2 s stops this; --bitrate takes the rate if you know it");
            let end = Instant::now() + TIME_TO_REACT;
            while Instant::now() < end && check_interruption().is_ok() {
                std::thread::sleep(TIME_TO_REACT / 40);
            }
        }
        step => console.say(step),
    }
}

fn with_bitrate(mut report: Report, bitrate: Option<u32>) -> Report {
    let line = match bitrate {
        Some(bitrate) => {
            format!("bit rate: {bitrate} bit/s (--bitrate {})", values::short_bitrate(bitrate))
        }
        None => "bit rate: unknown, because this interface is not told one and tells none".into(),
    };
    report.text = format!("{line}\n{}", report.text);
    report.fields["bitrate"] = bitrate.into();
    report
}

fn check_interruption() -> Result<(), Failure> {
    if !signals::interrupted().load(Ordering::Relaxed) {
        return Ok(());
    }
    Err(Failure::new(Kind::Interrupted, "interrupted", "run the command again to find the rate"))
}

fn nothing_at_any_rate(search: Search) -> Failure {
    let help = match search.may_ask {
        true => "check the modules' power, the cable and the 120 ohm terminators at both ends",
        false => "listen for longer with --timeout, or leave out --listen to ask the nodes",
    };
    Failure::new(Kind::Bus, "nothing is heard at any bit rate", help)
}

/// Any frame proves the bit rate, whoever sent it.
struct Watched<'a> {
    bus: &'a mut dyn Bus,
    has_heard: bool,
}

impl Bus for Watched<'_> {
    fn now(&self) -> Duration {
        self.bus.now()
    }

    fn bitrate(&self) -> u32 {
        self.bus.bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.bus.send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        Ok(self.bus.receive(deadline)?.inspect(|_| self.has_heard = true))
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.bus.flush()
    }
}
