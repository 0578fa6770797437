//! The buses of a site, as `inventory`, `audit`, `backup` and `restore` open them.

use std::path::Path;

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::BusError;
use elmbflash_rollout::sites::SiteBus;
use elmbflash_rollout::{Batch, BusAddress, Site};

use crate::connection::{Adapters, BusName, BusOptions, no_bus_is_named};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::Output;
use crate::options::job::hooks::Hooks;
use crate::signals;

pub struct SiteBuses<'a> {
    adapters: Adapters<'a>,
    hooks: Option<&'a Hooks>,
}

impl<'a> SiteBuses<'a> {
    /// The trace may not be one of the command's `files`.
    pub fn new(
        buses: &[SiteBus],
        options: &'a BusOptions,
        console: &'a Console,
        files: &[&Path],
    ) -> Result<Self, Failure> {
        options.bitrate()?;
        let trace = options.trace.as_deref().map(|path| Output::new(path, files)).transpose()?;
        signals::interrupted();
        let adapters = Adapters::new(options, console, trace.map(|it| it.open()).transpose()?);
        buses.iter().for_each(|bus| adapters.enter_named(&bus.port, &bus.name));
        Ok(Self { adapters, hooks: None })
    }

    #[must_use]
    pub fn with_hooks(self, hooks: &'a Hooks) -> Self {
        Self { hooks: Some(hooks), ..self }
    }

    /// Takes the progress bar away, before a question or the result.
    pub fn pause(&self) {
        self.adapters.pause();
    }
}

impl Site for SiteBuses<'_> {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        self.adapters.connect(bus, work)
    }

    fn prepares_batches(&self) -> bool {
        self.hooks.is_some_and(Hooks::has_before)
    }

    fn before_batch(&self, batch: &Batch) -> Result<(), String> {
        self.pause();
        self.hooks.map_or(Ok(()), |hooks| hooks.before(batch))
    }

    fn after_batch(&self, batch: &Batch) -> Result<(), String> {
        self.pause();
        self.hooks.map_or(Ok(()), |hooks| hooks.after(batch))
    }
}

/// The buses of `--bus`. Each is named after its port.
pub fn named_buses(names: &[BusName], options: &BusOptions) -> Result<Vec<SiteBus>, Failure> {
    let mut buses: Vec<SiteBus> = Vec::new();
    for port in names.iter().map(BusName::to_string) {
        if buses.iter().any(|bus| bus.is_at(&port)) {
            let message = format!("the bus {port} is named twice");
            return Err(Failure::new(Kind::Usage, message, "name each bus once"));
        }
        buses.push(SiteBus::new(&port, &port, options.bitrate()?));
    }
    Ok(buses)
}

/// `names`, or else the bus of `ELMBFLASH_BUS`. That is no default of `--bus` itself, since it must not
/// count beside a site file.
pub fn or_default_bus(names: &[BusName]) -> Result<Vec<BusName>, Failure> {
    if !names.is_empty() {
        return Ok(names.to_vec());
    }
    let variable = std::env::var("ELMBFLASH_BUS").ok().filter(|it| !it.trim().is_empty());
    let refuse = |help: String| Failure::new(Kind::Usage, "ELMBFLASH_BUS names no bus", help);
    Ok(vec![variable.ok_or_else(no_bus_is_named)?.parse().map_err(refuse)?])
}
