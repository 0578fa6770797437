//! Shows a command's events: warnings always, a progress bar only on a terminal.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use elmbflash_flasher::{Event, Stage};
use elmbflash_protocol::NodeId;
use indicatif::ProgressStyle;

use crate::console::Console;
use crate::escape;
use crate::report::rough_time;

const BAR: &str = "{spinner} {msg} [{wide_bar}] {percent:>3}% {elapsed:>3}{prefix}";
const SPINNER: &str = "{spinner} {wide_msg} {elapsed:>3}{prefix}";

/// Without a terminal, the time to go is said again when it has changed by this much.
const TIME_LEFT_STEP: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(150);

pub struct Progress<'a> {
    console: &'a Console,
    /// The modules at work.
    positions: BTreeMap<Place, Position>,
    /// The stage that the bar shows, whose it is, and whether it has a measure.
    shown: Option<(String, bool)>,
    /// The sums over `positions`, which are too many to add up at every event.
    stages: HashMap<Discriminant<Stage>, Sum>,
    finished: BTreeSet<Place>,
    /// The time to go on each bus that has told one.
    left: BTreeMap<Option<String>, Duration>,
    said_left: Option<Duration>,
}

/// A module's bus, if there are several, and its node-ID.
type Place = (Option<String>, NodeId);

struct Position {
    stage: Stage,
    done: u32,
    total: u32,
}

/// The modules that are in one stage, taken together.
#[derive(Clone, Copy, Default)]
struct Sum {
    modules: usize,
    done: u64,
    total: u64,
}

impl<'a> Progress<'a> {
    pub fn new(console: &'a Console) -> Self {
        Self {
            console,
            positions: BTreeMap::new(),
            shown: None,
            stages: HashMap::new(),
            finished: BTreeSet::new(),
            left: BTreeMap::new(),
            said_left: None,
        }
    }

    pub fn show(&mut self, event: &Event) {
        self.show_on(None, event);
    }

    /// `bus` is named if there are several.
    pub fn show_on(&mut self, bus: Option<&str>, event: &Event) {
        let prefix = || bus.map_or(String::new(), |bus| format!("{}, ", escape::line(bus)));
        match *event {
            Event::AwaitingPowerCycle => {
                self.console
                    .say("Switch the module's power off and on now. Waiting for its bootloader.");
                self.draw_bar("waiting for the power cycle".into(), 0, 0);
            }
            Event::Appeared(node) => {
                self.console.say(format_args!(
                    "Node {node} is in its bootloader. Waiting whether another module appears."
                ));
                self.said_left = None;
            }
            Event::Progress { node, stage, done, total } => {
                let place = (bus.map(Into::into), node);
                self.finished.remove(&place);
                self.enter(place, Position { stage, done, total });
                // A module that waits for its turn must not take the bar from one that is at work.
                if stage != Stage::Waiting {
                    self.draw(&prefix(), node, stage);
                }
            }
            Event::Scanning { done, total } => {
                self.draw_bar("scanning".into(), done.into(), total.into());
            }
            Event::TimeLeft(left) => self.show_time_left(bus.map(Into::into), left),
            Event::Finished { node, .. } => self.finish((bus.map(Into::into), node)),
            Event::Warning { node, ref warning } => {
                self.console.warn(format_args!("{}node {node}: {warning}", prefix()))
            }
            Event::Retrying(ref error) => {
                self.console.warn(format_args!("{}{error}; trying again", prefix()))
            }
            _ => {}
        }
    }

    /// Takes the bar away until there is something new to show.
    pub fn clear(&mut self) {
        let bar = &self.console.bar;
        bar.disable_steady_tick();
        bar.set_message("");
        bar.finish_and_clear();
        bar.set_prefix("");
        self.positions.clear();
        self.stages.clear();
        self.finished.clear();
        self.left.clear();
        self.shown = None;
    }

    /// A time of 0 ends the count-down on that bus.
    fn show_time_left(&mut self, bus: Option<String>, left: Duration) {
        match left {
            Duration::ZERO => self.left.remove(&bus),
            left => self.left.insert(bus, left),
        };
        let is_news = self.longest_left().is_some_and(|left| {
            self.said_left.is_none_or(|said| said.abs_diff(left) >= TIME_LEFT_STEP.max(said / 4))
        });
        self.show_status(is_news);
    }

    fn enter(&mut self, place: Place, position: Position) {
        self.leave(&place);
        let sum = self.stages.entry(discriminant(&position.stage)).or_default();
        sum.modules += 1;
        sum.done += u64::from(position.done);
        sum.total += u64::from(position.total);
        self.positions.insert(place, position);
    }

    fn leave(&mut self, place: &Place) {
        let Some(position) = self.positions.remove(place) else { return };
        let sum = self.stages.entry(discriminant(&position.stage)).or_default();
        sum.modules -= 1;
        sum.done -= u64::from(position.done);
        sum.total -= u64::from(position.total);
    }

    fn finish(&mut self, place: Place) {
        self.leave(&place);
        if !NodeId::all().any(|node| self.positions.contains_key(&(place.0.clone(), node))) {
            self.left.remove(&place.0);
        }
        self.finished.insert(place);
        // Only work that is long enough to have a time to go needs a line for each module.
        self.show_status(!self.left.is_empty());
    }

    fn longest_left(&self) -> Option<Duration> {
        self.left.values().max().copied()
    }

    /// Puts the count of finished modules and the time to go beside the bar. Without a terminal,
    /// they get a line if they are news.
    fn show_status(&mut self, is_news: bool) {
        let (done, left) = (self.finished.len(), self.longest_left());
        let total = done + self.positions.len();
        let count = (done > 0 && total > 1).then(|| format!("{done} of {total} modules finished"));
        let time = left.map(|left| format!("{} to go", rough_time(left)));
        let text = count.into_iter().chain(time).collect::<Vec<_>>().join(", ");
        if !self.console.bar.is_hidden() {
            self.console.bar.set_prefix(if text.is_empty() { text } else { format!(", {text}") });
        } else if is_news {
            self.console.say(text);
            self.said_left = left;
        }
    }

    /// One bar stands for all the modules that are in the same stage as `node`.
    fn draw(&mut self, prefix: &str, node: NodeId, stage: Stage) {
        let Sum { modules, done, total } = self.stages[&discriminant(&stage)];
        let message = match modules {
            1 => format!("{prefix}node {node}: {stage}"),
            count => format!("{count} modules: {stage}"),
        };
        self.draw_bar(message, done, total);
    }

    /// With a `total` of 0 it is only a spinner.
    pub fn draw_bar(&mut self, message: String, done: u64, total: u64) {
        let bar = &self.console.bar;
        if bar.is_hidden() {
            return;
        }
        let shown = Some((message.clone(), total > 0));
        let is_new = self.shown != shown;
        if bar.is_finished() {
            bar.reset();
        }
        if is_new {
            // Each call draws, and the new stage must not appear with the old one's measure.
            bar.set_style(style(SPINNER));
            bar.set_message(message);
        }
        if self.shown.is_none() {
            bar.enable_steady_tick(TICK);
        }
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
        if is_new && total > 0 {
            bar.set_style(style(BAR));
            bar.force_draw();
        }
        self.shown = shown;
    }
}

fn style(template: &str) -> ProgressStyle {
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    style.progress_chars("=> ").tick_chars("|/-\\ ")
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.console.bar.finish_and_clear();
    }
}
