//! `elmbflash inventory`.

use std::path::PathBuf;

use clap::Args;
use elmbflash_flasher::{Cause, Module};
use elmbflash_protocol::NodeId;
use elmbflash_rollout::sites::{self, SiteBus, SiteFile, SiteModule, import_opcua, take_inventory};
use serde_json::json;

use super::audit::buses::{SiteBuses, named_buses, or_default_bus};
use crate::connection::{BusName, BusOptions};
use crate::console::Console;
use crate::escape;
use crate::failure::{Failure, Kind};
use crate::files::{Input, Output};
use crate::output::outcomes::grouped;
use crate::output::table::table;
use crate::report::{Report, count};
use crate::values::ranges;

#[derive(Args)]
pub struct Inventory {
    /// The site file to write. One that exists is added to, and a copy of it is kept
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    /// A bus to ask, as for `flash`; repeat it for each
    #[arg(short, long = "bus", value_name = "BUS")]
    buses: Vec<BusName>,

    /// Ask every bus that the site file lists
    #[arg(long)]
    update: bool,

    /// Take the buses and nodes from a CANopen OPC UA server's configuration, without asking them
    #[arg(long, value_name = "CONFIG.xml")]
    from_opcua: Option<PathBuf>,

    #[command(flatten)]
    options: BusOptions,
}

impl Inventory {
    pub fn run(mut self, console: &Console) -> Result<Report, Failure> {
        if !self.update && self.from_opcua.is_none() {
            self.buses = or_default_bus(&self.buses)?;
        }
        let named = named_buses(&self.buses, &self.options)?;
        let inputs = Vec::from_iter(self.from_opcua.as_deref());
        let output = Output::new(&self.output, &inputs)?;
        let earlier = self.earlier(console)?;
        let mut file = earlier.clone().unwrap_or_else(|| SiteFile::new(&self.output));
        let skipped = self.import(&mut file, console)?;

        let known = file.buses.len();
        for bus in &named {
            file.add(bus.clone());
        }
        let is_named = |bus: &SiteBus| named.iter().any(|it| it.is_at(&bus.port));
        let bitrate = self.options.bitrate()?;
        for bus in &mut file.buses {
            if is_named(bus) || self.update && bus.bitrate.is_none() {
                bus.bitrate = bitrate.or(bus.bitrate);
            }
        }
        let files = [&inputs[..], &[&self.output]].concat();
        let buses = SiteBuses::new(&file.buses, &self.options, console, &files)?;
        let asked = take_inventory(&mut file, |bus| self.update || is_named(bus), &buses);
        buses.pause();

        let dead =
            Vec::from_iter(asked.iter().filter_map(|it| Some((&it.bus, it.failure.as_ref()?))));
        if let Some((_, error)) = dead.iter().find(|(_, error)| error.cause == Cause::Cancelled) {
            return Err((*error).clone().into());
        }
        // A port that is new and dead is probably mistyped.
        let new = file.buses.split_off(known);
        file.buses.extend(new.into_iter().filter(|bus| !bus.modules.is_empty()));
        asked.iter().for_each(|inventory| warn_of_doubts(inventory, console));

        let is_written = !file.buses.is_empty() && earlier.as_ref() != Some(&file);
        if is_written {
            output.write_backup(file.to_toml().as_bytes())?;
        }
        let failure = (!dead.is_empty()).then(|| {
            let causes = dead.iter().map(|(bus, error)| format!("{bus}: {error}"));
            let help =
                dead.iter().map(|(bus, error)| format!("{}: {}", escape::line(bus), error.help()));
            Failure::new(
                Kind::Bus,
                Vec::from_iter(causes).join("; "),
                Vec::from_iter(help).join("\n"),
            )
        });
        let module = |bus: &SiteBus, it: &SiteModule| json!({ "bus": bus.name, "node": it.node.get(), "device": it.device, "serial": it.serial, "label": it.label });
        let modules =
            file.buses.iter().flat_map(|bus| bus.modules.iter().map(|it| module(bus, it)));
        let dead = dead.iter().map(
            |&(bus, error)| json!({ "bus": bus, "error": Failure::from(error.clone()).to_json() }),
        );
        let fields = json!({
            "output": self.output.to_string_lossy(),
            "written": is_written,
            "modules": Vec::from_iter(modules),
            "dead_buses": Vec::from_iter(dead),
            "skipped": skipped,
        });
        Ok(Report::new(listing(&file, is_written), fields).failing(failure))
    }

    /// The site file that is at the output already.
    fn earlier(&self, console: &Console) -> Result<Option<SiteFile>, Failure> {
        let has_content = self.output.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
        if !has_content && !self.update {
            return Ok(None);
        }
        match SiteFile::read(&self.output) {
            Ok(file) => Ok(Some(file)),
            Err(error) if self.update => Err(error.into()),
            Err(error) => {
                console.warn(format_args!("{error}; so nothing is taken from that file"));
                Ok(None)
            }
        }
    }

    /// Returns what was skipped.
    fn import(&self, file: &mut SiteFile, console: &Console) -> Result<Vec<String>, Failure> {
        let Some(path) = &self.from_opcua else { return Ok(Vec::new()) };
        let import = import_opcua(path, &Input::read(path)?.content)?;
        for skipped in &import.skipped {
            console.warn(format_args!("{}: {skipped}", path.display()));
        }
        import.buses.into_iter().for_each(|bus| file.add(bus));
        Ok(import.skipped)
    }
}

fn warn_of_doubts(inventory: &sites::Inventory, console: &Console) {
    let doubt = |module: &Module| match module.device_name() {
        _ if module.shared_node_id => Some("more than one module answers to this node-ID"),
        None if module.nmt_stopped => Some("it is in NMT Stopped, so it gives no name"),
        None => Some("no application gives its name"),
        Some(_) => None,
    };
    let silent = "it does not answer, and stays listed; remove its line if it is gone";
    let doubts = inventory.found.iter().filter_map(|module| Some((module.node, doubt(module)?)));
    let doubts = doubts.chain(inventory.silent.iter().map(|&node| (node, silent)));
    for (nodes, doubt) in grouped(doubts) {
        console.warn(format_args!("{}, node {}: {doubt}", inventory.bus, ranges(&nodes)));
    }
}

fn listing(file: &SiteFile, is_written: bool) -> String {
    if file.buses.is_empty() {
        return String::new();
    }
    let rows = file.buses.iter().flat_map(|bus| {
        let groups = grouped(bus.modules.iter().map(|it| (it.node, &it.device)));
        groups.into_iter().map(|(nodes, device): (Vec<NodeId>, _)| {
            [bus.name.clone(), bus.port.clone(), ranges(&nodes), device.clone()]
        })
    });
    let header = ["BUS", "PORT", "NODE", "DEVICE"].map(String::from);
    let modules = || file.buses.iter().flat_map(|bus| &bus.modules);
    let path = escape::line(&file.path.to_string_lossy());
    let mut text = table([header].into_iter().chain(rows));
    let verb = if is_written { "now lists" } else { "is unchanged, and lists" };
    text += &format!("{path} {verb} {}.", count(modules().count(), "module"));
    if modules().any(|module| module.device == SiteModule::UNKNOWN_DEVICE) {
        text += " `elmbflash inventory --update` asks the buses for the names that are \"?\".";
    }
    text
}
