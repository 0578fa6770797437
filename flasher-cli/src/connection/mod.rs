//! The options that choose a bus, and running a command on it.

mod buses;
mod each_node;
mod name;
mod options;
mod scan;

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use clap::Args;
use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Bus, Trace};
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{Module, ResetCause, VirtualBus, When};

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::Output;
use crate::progress::Progress;
use crate::report::Report;
use crate::signals;
use crate::values::{self, Nodes};
pub use buses::Adapters;
pub use each_node::each_node;
pub use name::BusName;
pub use options::{BusOptions, Opened};
pub use scan::Search;

#[derive(Args)]
#[command(next_help_heading = "Bus options")]
pub struct Connection {
    /// can0, slcan:PORT, kvaser:0 or another that `elmbflash buses` lists; slcan:PORT@BAUD,
    /// slcan:HOST:PORT, python-can:INTERFACE:CHANNEL; or sim for a simulated module
    #[arg(short, long, env = "ELMBFLASH_BUS")]
    bus: Option<BusName>,

    #[command(flatten)]
    pub options: BusOptions,

    /// When the simulated module's power is cycled, since no user can do it.
    #[arg(skip)]
    pub simulated_power_cycle: Option<Duration>,
}

/// A command's one module.
#[derive(Args)]
pub struct Target {
    /// The module's node-ID, 1 to 127 [not needed with --bus sim]
    #[arg(short, long, value_parser = values::node)]
    node: Option<NodeId>,

    #[command(flatten)]
    pub connection: Connection,
}

impl Target {
    pub fn node(&self) -> Result<NodeId, Failure> {
        self.node.map_or_else(|| self.connection.implied_node(), Ok)
    }
}

/// A command's modules.
#[derive(Args)]
pub struct Targets {
    /// The modules' node-IDs, such as 31 or 1,5,10-20 [not needed with --bus sim]
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    #[command(flatten)]
    pub connection: Connection,
}

impl Targets {
    pub fn nodes(&self) -> Result<Vec<NodeId>, Failure> {
        if self.nodes.is_empty() {
            return Ok(vec![self.connection.implied_node()?]);
        }
        Ok(Nodes::merge(&self.nodes))
    }
}

impl Connection {
    /// The node to use when none is named. On a real bus, we never guess.
    pub fn implied_node(&self) -> Result<NodeId, Failure> {
        match self.bus()? {
            BusName::Simulated => Ok(NodeId::DEFAULT),
            BusName::Adapter(_) => Err(Failure::new(
                Kind::Usage,
                "no module is named",
                "add --node N; `elmbflash scan` lists the nodes",
            )),
        }
    }

    /// Opens the bus and does `work` on it. The trace may not be one of the command's `files`.
    pub fn run(
        &self,
        console: &Console,
        files: &[&Path],
        work: impl FnOnce(&mut Flasher) -> Result<Report, Failure>,
    ) -> Result<Report, Failure> {
        let output = self.trace_file(files)?;
        signals::interrupted();
        let mut bus = self.announce(console, self.options.open(self.bus()?)?)?;
        let mut log = output.map(|output| output.open()).transpose()?;
        let mut report = self.traced(console, &mut *bus, log.as_mut(), |bus| {
            let mut progress = Progress::new(console);
            let mut flasher = self.options.flasher(bus).on_event(|event| progress.show(event));
            work(&mut flasher).unwrap_or_else(Into::into)
        })?;
        if let Some(warning) = settle(&mut *bus, &mut report.failure) {
            console.warn(warning);
        }
        Ok(report)
    }

    fn trace_file(&self, files: &[&Path]) -> Result<Option<Output>, Failure> {
        self.options.trace.as_deref().map(|path| Output::new(path, files)).transpose()
    }

    fn traced(
        &self,
        console: &Console,
        bus: &mut dyn Bus,
        log: Option<&mut File>,
        work: impl FnOnce(&mut dyn Bus) -> Report,
    ) -> Result<Report, Failure> {
        let Some(log) = log else { return Ok(work(bus)) };
        let mut traced = Trace::new(bus, log, self.bus()?.interface());
        let report = work(&mut traced);
        if let Err(error) = traced.finish() {
            console.warn(format_args!("the trace is cut short: {error}"));
        }
        Ok(report)
    }

    pub fn bus(&self) -> Result<&BusName, Failure> {
        self.bus.as_ref().ok_or_else(no_bus_is_named)
    }

    /// Tells the user what there is to know about a bus that has been opened.
    fn announce(&self, console: &Console, opened: Opened) -> Result<Box<dyn Bus>, Failure> {
        let Opened { bus, warnings } = opened;
        warnings.iter().for_each(|warning| console.warn(warning));
        if *self.bus()? != BusName::Simulated {
            return Ok(bus);
        }
        announce_simulation(console);
        Ok(match self.simulated_power_cycle {
            Some(time) => Box::new(with_power_cycle(bus.bitrate(), time)),
            None => bus,
        })
    }
}

fn announce_simulation(console: &Console) {
    console.mark_simulated();
    console.say("note: simulated bus, with a new AT90CAN64 module at node 31 for each command");
}

pub fn no_bus_is_named() -> Failure {
    let help = "add --bus with a value that `elmbflash buses` lists, such as can0 or slcan:PORT, or \
        --bus sim to try it without hardware; or set ELMBFLASH_BUS";
    Failure::new(Kind::Usage, "no bus is named", help)
}

/// Ends the work on `bus`. A module cannot answer frames that never left, so if they did not, its
/// `failure` becomes the bus's. After a success, that is only a warning, which is returned.
fn settle(bus: &mut dyn Bus, failure: &mut Option<Failure>) -> Option<String> {
    let error = bus.flush().err()?;
    match failure {
        None => return Some(format!("{error}: {}", error.help())),
        Some(failure) if failure.kind == Kind::Module => {
            let state = failure.state;
            *failure = error.into();
            failure.state = state;
        }
        Some(_) => {}
    }
    None
}

fn with_power_cycle(bitrate: u32, time: Duration) -> VirtualBus {
    let mut bus = VirtualBus::new(bitrate, 0);
    let module = Module::builder(Chip::At90can64, NodeId::DEFAULT).bitrate(bitrate);
    let module = bus.attach(module.running());
    bus.schedule(When::Time(time), move |bus| bus.device_mut(module).reset(ResetCause::PowerOn));
    bus
}
