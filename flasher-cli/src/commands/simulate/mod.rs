//! `elmbflash simulate`.

mod modules;
mod selection;
mod site;

use std::io;
use std::path::PathBuf;

use clap::Args;
use elmbflash_emulator::dump::Design;
use elmbflash_flasher::bus::Adapter;
use elmbflash_images::{Image, parse_eeprom};
use elmbflash_protocol::{Chip, NodeId, eeprom};
use elmbflash_simulator::{SlcanServer, bridge};
use serde_json::json;

use super::test::read_eeprom;
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::Input;
use crate::options::image_file::read_key;
use crate::report::{Report, count};
use crate::values::{self, Nodes};
use modules::{Common, Rack, Wanted, chip_for, made_up_serial};
use selection::Selection;

/// The bit rate that every command assumes.
const DEFAULT_BITRATE: u32 = 125_000;

#[derive(Args)]
pub struct Simulate {
    /// Serve slcan on a new pseudo-terminal [the default, except on Windows]
    #[arg(long, group = "place")]
    pty: bool,

    /// Serve slcan on this TCP port of 127.0.0.1, or on any free one
    #[arg(long, group = "place", value_name = "PORT", num_args = 0..=1, default_missing_value = "0",
          value_parser = values::loopback_port)]
    tcp: Option<u16>,

    /// Put the modules on this SocketCAN interface, such as vcan0
    #[arg(long, group = "place", alias = "bus", value_name = "INTERFACE",
          value_parser = values::interface)]
    socketcan: Option<Adapter>,

    /// Serve every bus of this site file on a TCP port of 127.0.0.1, and print the site file that
    /// leads there
    #[arg(long, group = "place", value_name = "FILE", conflicts_with_all = ["nodes", "eeprom"])]
    site: Option<PathBuf>,

    /// With --site: write the site file that leads to the served buses here [default: a temporary one]
    #[arg(short, long, value_name = "FILE", requires = "site")]
    output: Option<PathBuf>,

    /// With --site: the modules hold the site file's images already
    #[arg(long, requires = "site", conflicts_with = "image")]
    up_to_date: bool,

    /// With --site: leave out these modules, written as NODES, BUS or BUS:NODES
    #[arg(long, value_name = "MODULES", requires = "site", value_parser = Selection::parse)]
    absent: Vec<Selection>,

    /// The modules' node-IDs, such as 1,5,10-20 [default: 31, or the one in the EEPROM]
    #[arg(short, long = "node", alias = "nodes", value_name = "NODES",
          value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// The modules' chip [default: at90can64; with --emulate or --site, the one that the image is for]
    #[arg(long, value_parser = values::chip)]
    chip: Option<Chip>,

    /// The applications' name (object 1008h)
    #[arg(long, value_name = "NAME", default_value = "MiHV")]
    device: String,

    /// The application that the modules hold at first [default: a small stand-in]
    #[arg(long, value_name = "IMAGE")]
    image: Option<PathBuf>,

    /// Run the image on emulated chips. A whole-chip dump runs with its own bootloader
    #[arg(long, conflicts_with_all = ["nikhef", "voltage"])]
    emulate: bool,

    /// With --emulate: the chips' clock [default: 4MHz]
    #[arg(long, value_name = "FREQUENCY", requires = "emulate", value_parser = values::clock)]
    clock: Option<u32>,

    /// With --emulate: the chips' EEPROM [default: the dump's, or a made-up one]
    #[arg(long, value_name = "BACKUP", requires = "emulate")]
    eeprom: Option<PathBuf>,

    /// Give the modules a bootloader like NIKHEF's, with object 5F50h only: all of them, or those
    /// written as NODES, BUS or BUS:NODES
    #[arg(long, value_name = "MODULES", num_args = 0..=1, default_missing_value = "all",
          conflicts_with = "key", value_parser = Selection::parse)]
    nikhef: Vec<Selection>,

    /// Give the modules the secure bootloader, with this key
    #[arg(long, value_name = "PUBLIC.pem")]
    key: Option<PathBuf>,

    /// The voltage that the modules have on, until their applications are restarted
    #[arg(long, value_name = "VOLTS", default_value = "0")]
    voltage: u16,

    /// The CAN bit rate; a SocketCAN interface keeps its own
    #[arg(long, value_name = "RATE", default_value = "125k", value_parser = values::bitrate)]
    bitrate: u32,
}

impl Simulate {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let input = self.image.as_deref().map(Input::read).transpose()?;
        let image = input.as_ref().map(|it| Image::parse(&it.name, &it.content)).transpose()?;
        let mut common = Common {
            emulate: self.emulate,
            clock: self.clock.unwrap_or(4_000_000),
            key: self.key.as_deref().map(read_key).transpose()?,
            eeprom: self.eeprom.as_deref().map(read_eeprom).transpose()?,
            voltage: self.voltage,
        };
        console.mark_simulated();
        if let Some(path) = &self.site {
            site::serve(&self, path, image.as_ref(), &common, console)?;
            return Ok(Report::new("", json!({})));
        }

        let implied = image.as_ref().filter(|_| self.emulate).map(chip_for);
        let chip = self.chip.or(implied).unwrap_or(Chip::At90can64);
        if let (Some(Input { name, content }), Some(image)) = (&input, &image)
            && self.emulate
            && Design::new(chip, image).is_dump()
        {
            console.say("The image is a whole-chip dump, so it runs with its own bootloader.");
            // avrdude can save all of a chip's memories in one file.
            common.eeprom = common.eeprom.or_else(|| parse_eeprom(name, content).ok());
        }
        self.serve_one_bus(chip, image.as_ref(), &common, console)?;
        Ok(Report::new("", json!({})))
    }

    fn serve_one_bus(
        &self,
        chip: Chip,
        image: Option<&Image>,
        common: &Common,
        console: &Console,
    ) -> Result<(), Failure> {
        let stored = common.eeprom.as_ref().and_then(|it| it.get(usize::from(eeprom::NODE_ID)));
        let nodes = match self.nodes.is_empty() {
            true => vec![stored.map_or(NodeId::DEFAULT, |&byte| NodeId::from_eeprom(byte))],
            false => Nodes::merge(&self.nodes),
        };
        self.check_selections(&nodes.iter().map(|&node| (None, node)).collect::<Vec<_>>())?;
        let modules = nodes.iter().map(|&node| Wanted {
            node,
            chip,
            device: &self.device,
            serial: made_up_serial(0, node),
            image,
            nikhef: self.is_nikhef(None, node),
        });

        let outside = self.socketcan.as_ref().map(|adapter| adapter.open(self.bitrate));
        let mut outside = outside.transpose()?;
        let bitrate = outside.as_ref().map_or(self.bitrate, |outside| outside.bitrate());
        let rack = Rack::new(bitrate, &modules.collect::<Vec<_>>(), common, console)?;
        let (mut bus, go_on) = rack.into_served();
        if let (Some(adapter), Some(outside)) = (&self.socketcan, &mut outside) {
            self.announce(&adapter.to_string(), bitrate, &nodes, console);
            Ok(bridge(&mut bus, &mut **outside, go_on)?)
        } else {
            let mut server = self.server().map_err(cannot_serve)?;
            self.announce(&format!("slcan:{}", server.address()), bitrate, &nodes, console);
            server.serve(&mut bus, go_on).map_err(cannot_serve)
        }
    }

    fn is_nikhef(&self, bus: Option<&str>, node: NodeId) -> bool {
        self.nikhef.iter().any(|selection| selection.has(bus, node))
    }

    /// Refuses a selection that has none of `modules`, since it is probably misspelt.
    fn check_selections(&self, modules: &[(Option<&str>, NodeId)]) -> Result<(), Failure> {
        let is_empty = |it: &&Selection| !modules.iter().any(|&(bus, node)| it.has(bus, node));
        match self.nikhef.iter().chain(&self.absent).find(is_empty) {
            Some(selection) => Err(Failure::new(
                Kind::Usage,
                format!("`{}` names none of the modules", selection.text),
                "write node-IDs such as 1,5-8, a bus's name from the site file, or both as rack-a:1-4",
            )),
            None => Ok(()),
        }
    }

    fn server(&self) -> io::Result<SlcanServer> {
        match self.tcp {
            #[cfg(unix)]
            None => SlcanServer::on_pty(&[]),
            _ if self.pty => Err(io::Error::other("this system has no pseudo-terminals")),
            port => SlcanServer::on_loopback(port.unwrap_or(0), &[]),
        }
    }

    /// Only the value for `--bus` goes to stdout, so that a script can read it.
    fn announce(&self, bus: &str, bitrate: u32, nodes: &[NodeId], console: &Console) {
        let numbers: Vec<u8> = nodes.iter().map(|node| node.get()).collect();
        let fields = json!({ "bus": bus, "bitrate": bitrate, "nodes": numbers });
        console.print(Report::new(bus, fields));
        console.say(format_args!(
            "Serving {} (node {}) until Ctrl-C. In another terminal, try:\n  \
             elmbflash scan --bus {bus} --bitrate {bitrate}",
            count(nodes.len(), if self.emulate { "emulated module" } else { "simulated module" }),
            values::ranges(nodes),
        ));
        say_how_to_cycle_power(console);
    }
}

fn say_how_to_cycle_power(console: &Console) {
    if cfg!(unix) {
        let process = std::process::id();
        console.say(format_args!("To cycle their power:\n  kill -USR1 {process}"));
    }
}

fn cannot_serve(error: io::Error) -> Failure {
    Failure::new(
        Kind::Bus,
        format!("cannot serve the modules: {error}"),
        "try --tcp without a port",
    )
}
