//! `elmbflash simulate`.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::Args;
use elmbflash_flasher::bus::Adapter;
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{
    BootloaderKind, Module, Quirk, ResetCause, SlcanServer, VirtualBus, bridge,
};
use serde_json::json;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::options::image_file::{read_image, read_key};
use crate::report::{Report, count};
use crate::signals;
use crate::values::{self, Nodes};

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

    /// The modules' node-IDs, such as 1,5,10-20
    #[arg(short, long = "node", alias = "nodes", value_name = "NODES", default_value = "31",
          value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// The modules' chip
    #[arg(long, default_value = "at90can64", value_parser = values::chip)]
    chip: Chip,

    /// The applications' name (object 1008h)
    #[arg(long, value_name = "NAME", default_value = "MiHV")]
    device: String,

    /// The application that the modules hold at first [default: a small stand-in]
    #[arg(long, value_name = "IMAGE")]
    image: Option<PathBuf>,

    /// Give the modules a bootloader like NIKHEF's, with object 5F50h only
    #[arg(long, conflicts_with = "key")]
    nikhef: bool,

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
    pub fn run(mut self, console: &Console) -> Result<Report, Failure> {
        let outside = self.socketcan.as_ref().map(|adapter| adapter.open(self.bitrate));
        let mut outside = outside.transpose()?;
        self.bitrate = outside.as_ref().map_or(self.bitrate, |outside| outside.bitrate());
        let nodes = Nodes::merge(&self.nodes);
        let mut bus = VirtualBus::new(self.bitrate, 0);
        bus.restart_log(false);
        let modules: Vec<_> =
            self.modules(&nodes)?.into_iter().map(|module| bus.attach(module)).collect();

        let (interrupted, power_cycle) = (signals::interrupted(), signals::power_cycle_wanted());
        signals::end_on_hang_up();
        let go_on = |bus: &mut VirtualBus| {
            if power_cycle.swap(false, Ordering::Relaxed) {
                modules
                    .iter()
                    .for_each(|&module| bus.device_mut(module).reset(ResetCause::PowerOn));
            }
            !interrupted.load(Ordering::Relaxed)
        };
        console.mark_simulated();
        if let (Some(adapter), Some(outside)) = (&self.socketcan, &mut outside) {
            self.announce(&adapter.to_string(), &nodes, console);
            bridge(&mut bus, &mut **outside, go_on)?;
        } else {
            let mut server = self.server().map_err(cannot_serve)?;
            self.announce(&format!("slcan:{}", server.address()), &nodes, console);
            server.serve(&mut bus, go_on).map_err(cannot_serve)?;
        }
        Ok(Report::new("", json!({})))
    }

    fn modules(&self, nodes: &[NodeId]) -> Result<Vec<Module>, Failure> {
        let image = self.image.as_deref().map(read_image).transpose()?;
        let bootloader = match &self.key {
            Some(path) => BootloaderKind::Secure(read_key(path)?),
            None if self.nikhef => BootloaderKind::Nikhef,
            None => BootloaderKind::Open,
        };
        let build = |&node| {
            let mut module = Module::builder(self.chip, node)
                .name(&self.device)
                .bitrate(self.bitrate)
                .quirk(Quirk::TellsIfSecure)
                .bootloader(bootloader.clone());
            if let Some(image) = &image {
                module = module.image(image)?;
            }
            module.check()?;
            let mut module = module.running();
            module.set_voltage(self.voltage);
            Ok(module)
        };
        nodes.iter().map(build).collect()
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
    fn announce(&self, bus: &str, nodes: &[NodeId], console: &Console) {
        let numbers: Vec<u8> = nodes.iter().map(|node| node.get()).collect();
        let fields = json!({ "bus": bus, "bitrate": self.bitrate, "nodes": numbers });
        console.print(Report::new(bus, fields));
        console.say(format_args!(
            "Serving {} (node {}) until Ctrl-C. In another terminal, try:\n  \
             elmbflash scan --bus {bus} --bitrate {}",
            count(nodes.len(), "simulated module"),
            values::ranges(nodes),
            self.bitrate
        ));
        if cfg!(unix) {
            let process = std::process::id();
            console.say(format_args!("To cycle their power:\n  kill -USR1 {process}"));
        }
    }
}

fn cannot_serve(error: io::Error) -> Failure {
    Failure::new(
        Kind::Bus,
        format!("cannot serve the modules: {error}"),
        "try --tcp without a port",
    )
}
