//! The options that hold for any bus, and opening one with them. Nothing here prints, so each bus
//! may have a thread of its own.

use std::num::NonZeroU8;
use std::path::PathBuf;

use clap::Args;
use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Adapter, Bus, BusError};
use elmbflash_simulator::VirtualBus;

use super::BusName;
use crate::failure::{Failure, Kind};
use crate::values::Bitrate;
use crate::{signals, values};

#[derive(Args)]
#[command(next_help_heading = "Bus options")]
pub struct BusOptions {
    /// The CAN bit rate; a SocketCAN interface keeps its own [default: 125k]
    #[arg(long, value_name = "RATE", env = "ELMBFLASH_BITRATE",
          value_parser = values::bitrate_or_auto)]
    bitrate: Option<Bitrate>,

    /// Use at most this share of the bus's time
    #[arg(long, value_name = "PERCENT", value_parser = values::percent)]
    max_load: Option<NonZeroU8>,

    /// Log every frame to FILE, as `candump -l` does
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
}

/// An open bus. A simulated one cannot leave the thread that opened it.
pub struct Opened {
    pub bus: Box<dyn Bus>,
    pub warnings: Vec<String>,
}

impl Opened {
    pub fn new(name: &BusName, bitrate: Option<u32>) -> Result<Self, BusError> {
        let BusName::Adapter(adapter) = name else {
            let bus = VirtualBus::with_one_module(bitrate.unwrap_or(Adapter::DEFAULT_BITRATE));
            return Ok(Self { bus: Box::new(bus), warnings: Vec::new() });
        };
        let connection = adapter.connect(bitrate)?;
        Ok(Self { bus: connection.bus, warnings: connection.warnings })
    }
}

impl BusOptions {
    /// The rate that the user has given, for a command that cannot find one.
    pub fn bitrate(&self) -> Result<Option<u32>, Failure> {
        match self.bitrate {
            Some(Bitrate::Auto) => Err(Failure::new(
                Kind::Usage,
                "only `scan` takes --bitrate auto",
                "run `elmbflash scan --bitrate auto`, and give this command the rate that it finds",
            )),
            Some(Bitrate::Fixed(bitrate)) => Ok(Some(bitrate)),
            None => Ok(None),
        }
    }

    pub fn open(&self, name: &BusName) -> Result<Opened, Failure> {
        Ok(Opened::new(name, self.bitrate()?)?)
    }

    pub(super) fn finds_bitrate(&self) -> bool {
        self.bitrate == Some(Bitrate::Auto)
    }

    /// Takes `auto` for the default, which suits a bus whose rate is not ours to set.
    pub(super) fn open_at_any_rate(&self, name: &BusName) -> Result<Opened, Failure> {
        Ok(Opened::new(name, self.bitrate().unwrap_or_default())?)
    }

    /// A flasher that keeps to `--max-load` and stops on Ctrl-C.
    pub fn flasher<'a>(&self, bus: &'a mut dyn Bus) -> Flasher<'a> {
        let flasher = Flasher::new(bus).cancel_on(signals::interrupted());
        match self.max_load {
            Some(percent) => flasher.max_load(percent),
            None => flasher,
        }
    }
}
