//! The buses of a rollout or a rollback, each of which is used from a thread of its own.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::sync::{Mutex, MutexGuard};

use elmbflash_flasher::bus::{Bus, BusError, Trace};
use elmbflash_flasher::{Event, Flasher, Warning};
use elmbflash_protocol::NodeId;
use elmbflash_rollout::BusAddress;

use super::{BusName, BusOptions, Opened, announce_simulation};
use crate::console::Console;
use crate::progress::Progress;

pub struct Adapters<'a> {
    options: &'a BusOptions,
    console: &'a Console,
    /// For a bus whose address gives none.
    bitrate: Option<u32>,
    log: Option<File>,
    shown: Mutex<Shown<'a>>,
}

struct Shown<'a> {
    progress: Progress<'a>,
    /// The buses in the order of their opening.
    buses: Vec<String>,
    /// What a site file calls the buses at these ports.
    names: HashMap<String, String>,
    /// A module is checked for the plan, and again before its stop.
    warned: HashSet<(String, NodeId, String)>,
}

impl<'a> Adapters<'a> {
    /// All the buses write to the one `log`.
    pub fn new(options: &'a BusOptions, console: &'a Console, log: Option<File>) -> Self {
        let (progress, buses, warned) = (Progress::new(console), Vec::new(), HashSet::new());
        let shown = Mutex::new(Shown { progress, buses, names: HashMap::new(), warned });
        Self { options, console, bitrate: options.bitrate().unwrap_or_default(), log, shown }
    }

    pub fn connect(
        &self,
        address: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let name: BusName = address.name.parse().map_err(|help| {
            BusError::new(format!("the record names the bus \"{}\"", address.name), help)
        })?;
        let number = self.enter(&address.name);
        let Opened { mut bus, warnings } = Opened::new(&name, address.bitrate.or(self.bitrate))?;
        warnings.iter().for_each(|warning| self.console.warn(warning));
        if name == BusName::Simulated {
            announce_simulation(self.console);
        }
        let mut run = |bus: &mut dyn Bus| {
            work(&mut self.options.flasher(bus).on_event(|event| self.show(&address.name, event)));
        };
        if let Some(log) = &self.log {
            let mut traced = Trace::new(&mut *bus, log, &name.interface_among_many(number));
            run(&mut traced);
            if let Err(error) = traced.finish() {
                self.console.warn(format_args!("the trace is cut short: {error}"));
            }
        } else {
            run(&mut *bus);
        }
        if let Err(error) = bus.flush() {
            self.console.warn(format_args!("{name}: {error}: {}", error.help()));
        }
        Ok(())
    }

    /// Takes the progress bar away, so that it does not run on while a question waits.
    pub fn pause(&self) {
        self.shown().progress.clear();
    }

    /// Names the buses beforehand, so that they are numbered in this order.
    pub fn enter(&self, bus: &str) -> usize {
        let buses = &mut self.shown().buses;
        buses.iter().position(|known| known == bus).unwrap_or_else(|| {
            buses.push(bus.into());
            buses.len() - 1
        })
    }

    /// As [`enter`](Self::enter), for a bus that messages are to call `name`.
    pub fn enter_named(&self, port: &str, name: &str) {
        self.enter(port);
        self.shown().names.insert(port.into(), name.into());
    }

    fn shown(&self) -> MutexGuard<'_, Shown<'a>> {
        self.shown.lock().expect("no thread panics")
    }

    fn show(&self, bus: &str, event: &Event) {
        let mut shown = self.shown();
        if let Event::Warning { node, warning } = event {
            // It would be said of every module of a kind.
            let is_general = *warning == Warning::TrialWithoutWatchdog;
            let key =
                (bus.into(), if is_general { NodeId::DEFAULT } else { *node }, warning.to_string());
            if !shown.warned.insert(key) {
                return;
            }
        }
        let is_one_of_many = shown.buses.len() > 1;
        let Shown { progress, names, .. } = &mut *shown;
        let name = names.get(bus).map_or(bus, String::as_str);
        progress.show_on(is_one_of_many.then_some(name), event);
    }
}
