//! What `rollout` and `rollback` share: their options, and the person who approves the plan.

pub mod hooks;

use std::num::{NonZeroU8, NonZeroUsize};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use clap::Args;
use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Flasher, StreamId};
use elmbflash_protocol::NodeId;
use elmbflash_rollout::sites::SiteFile;
use elmbflash_rollout::{
    Batch, BatchSize, BusAddress, HTML_REPORT, JOURNAL, JobOptions as Choices, LOG, Notice, Phase,
    REPORT, Site, Summary, store,
};

use crate::connection::{Adapters, BusName, BusOptions};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{Output, cannot_write};
use crate::output::summary::{self, Words};
use crate::report::{Report, count};
use crate::values::{self, Nodes};
use crate::{consent, escape, signals};
use hooks::Hooks;

#[derive(Args)]
pub struct JobOptions {
    /// Only these node-IDs, on every bus, such as 31 or 1,5,10-20
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// Leave these node-IDs out, on every bus
    #[arg(long, value_name = "NODES", value_parser = values::nodes)]
    exclude: Vec<Nodes>,

    /// Go on although a miniHV has a voltage on, which switches that off
    #[arg(long)]
    allow_live: bool,

    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Do not ask before stopping the modules
    #[arg(short, long)]
    yes: bool,

    /// Update at most N modules with NIKHEF's bootloader at a time on each bus [default: 2]
    #[arg(long, value_name = "N", display_order = 50)]
    parallel: Option<NonZeroU8>,

    /// The CAN identifier of the stream, 680 to 6DF in hexadecimal
    #[arg(long, value_name = "ID", default_value = "6D0", value_parser = values::stream_id,
          display_order = 50)]
    stream_id: StreamId,

    /// Stop N modules, or N% of them, at a time, and begin no further batch after a failed trial
    #[arg(long, value_name = "N")]
    batch: Option<BatchSize>,

    /// End after N modules; the same command goes on from there
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,

    #[command(flatten)]
    hooks: Hooks,

    #[command(flatten)]
    options: BusOptions,
}

/// What differs between the two commands.
pub struct Order<'a> {
    pub words: &'a Words,
    pub folder: &'a Path,
    pub buses: &'a [BusName],
    pub site: Option<&'a SiteFile>,
    /// The files that the trace may not replace.
    pub files: &'a [&'a Path],
}

impl JobOptions {
    pub fn run(
        &self,
        console: &Console,
        order: Order<'_>,
        job: impl FnOnce(
            Vec<BusAddress>,
            Choices,
            &dyn Site,
        ) -> Result<Summary, elmbflash_rollout::Error>,
    ) -> Result<Report, Failure> {
        let buses = self.addresses(order.buses)?;
        let trace =
            self.options.trace.as_deref().map(|path| trace_file(path, &order)).transpose()?;
        signals::interrupted();
        let operator = Operator {
            adapters: Adapters::new(&self.options, console, trace.map(|it| it.open()).transpose()?),
            console,
            words: order.words,
            hooks: &self.hooks,
            asks: !self.yes,
            refusal: Mutex::default(),
            warned: AtomicUsize::new(0),
        };
        for bus in &buses {
            operator.adapters.enter(&bus.name);
        }
        for bus in order.site.iter().flat_map(|site| &site.buses) {
            operator.adapters.enter_named(&bus.port, &bus.name);
        }
        let summary = job(buses, self.choices(), &operator)?;
        operator.adapters.pause();
        operator.warn(&summary);
        let report = summary::report(&summary, order.words, order.folder, console);
        Ok(match operator.refusal.into_inner().expect("no thread panics") {
            Some(refusal) => {
                Report::new("", report.fields).failing(Some(Failure::untouched(refusal)))
            }
            None => report,
        })
    }

    pub fn bitrate(&self) -> Result<Option<u32>, Failure> {
        self.options.bitrate()
    }

    fn addresses(&self, buses: &[BusName]) -> Result<Vec<BusAddress>, Failure> {
        let bitrate = self.bitrate()?;
        match (1..buses.len()).find(|&at| buses[..at].contains(&buses[at])) {
            Some(at) => {
                let message = format!("the bus {} is named twice", buses[at]);
                Err(Failure::new(Kind::Usage, message, "name each bus once"))
            }
            None => {
                Ok(buses.iter().map(|it| BusAddress { name: it.to_string(), bitrate }).collect())
            }
        }
    }

    fn choices(&self) -> Choices {
        let mut choices = Choices::default();
        choices.nodes = Nodes::merge(&self.nodes);
        choices.exclude = Nodes::merge(&self.exclude);
        choices.allow_live = self.allow_live;
        choices.dry_run = self.dry_run;
        choices.parallel = self.parallel;
        choices.stream_id = self.stream_id;
        choices.batch = self.batch;
        choices.limit = self.limit;
        choices
    }
}

/// The trace may lie in the record's folder, but not in place of the record's own files.
fn trace_file(path: &Path, order: &Order<'_>) -> Result<Output, Failure> {
    if path.parent() == Some(order.folder) {
        store::create_folder(order.folder).map_err(|error| cannot_write(order.folder, &error))?;
    }
    let listing = order.folder.read_dir().into_iter().flatten().flatten();
    let mut own: Vec<_> = listing.map(|file| file.path()).collect();
    own.retain(|file| file.extension().is_some_and(|extension| extension == "hex"));
    own.extend([JOURNAL, LOG, REPORT, HTML_REPORT].map(|it| order.folder.join(it)));
    let own = own.iter().map(|file| file.as_path());
    Output::new(path, &own.chain(order.files.iter().copied()).collect::<Vec<_>>())
}

struct Operator<'a> {
    adapters: Adapters<'a>,
    console: &'a Console,
    words: &'a Words,
    hooks: &'a Hooks,
    asks: bool,
    refusal: Mutex<Option<Failure>>,
    /// How many of the job's warnings have been shown.
    warned: AtomicUsize,
}

impl Operator<'_> {
    fn warn(&self, summary: &Summary) {
        let warnings = summary::warnings(summary);
        let shown = self.warned.swap(warnings.len(), Ordering::Relaxed);
        warnings.iter().skip(shown).for_each(|warning| self.console.warn(warning));
    }
}

impl Site for Operator<'_> {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        self.adapters.connect(bus, work)
    }

    fn approve(&self, plan: &Summary) -> bool {
        self.adapters.pause();
        self.console.say(summary::plan(plan, self.words).trim_end());
        self.warn(plan);
        if !self.asks {
            return true;
        }
        let modules = count(summary::planned(plan), "module");
        let question = format!("Stop and {} {modules}?", self.words.verb);
        let refusal = consent::ask(self.console, &question, self.words.command, None).err();
        let is_approved = refusal.is_none();
        *self.refusal.lock().expect("no thread panics") = refusal;
        is_approved
    }

    fn notify(&self, bus: &str, node: NodeId, notice: &Notice) {
        summary::notify(self.console, format_args!("{bus}, node {node}"), notice);
    }

    fn is_cancelled(&self) -> bool {
        signals::interrupted().load(Ordering::Relaxed)
    }

    fn prepares_batches(&self) -> bool {
        self.hooks.has_before()
    }

    fn before_batch(&self, batch: &Batch) -> Result<(), String> {
        self.adapters.pause();
        self.hooks.before(batch)
    }

    fn after_batch(&self, batch: &Batch) -> Result<(), String> {
        self.adapters.pause();
        self.hooks.after(batch)
    }

    fn begin(&self, phase: Phase<'_>) {
        match phase {
            Phase::First(bus, node) => self
                .console
                .say(format_args!("Node {node} on {} goes first, on trial.", escape::line(bus))),
            Phase::Rest(modules) => {
                self.console.say(format_args!("Going on with {}.", count(modules, "module")));
            }
            _ => {}
        }
    }
}
