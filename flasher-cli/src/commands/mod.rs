//! The commands, one to a file.

mod audit;
mod backup;
mod bootloader;
mod buses;
mod completions;
mod flash;
mod info;
mod inspect;
mod inventory;
mod keygen;
mod new;
mod probe;
mod read;
mod recover;
mod restore;
mod rollback;
mod rollout;
mod scan;
mod seal;
mod set_node_id;
mod set_serial;
mod sign;
mod simulate;
mod start;
mod test;
mod verify;

use clap::Subcommand;

use crate::console::Console;
use crate::failure::Failure;
use crate::report::Report;

#[derive(Subcommand)]
pub enum Command {
    /// Update modules: write an image, verify it and start it
    Flash(flash::Flash),
    /// Back up, try and update every module of one name, on one bus or many, and keep a record
    Rollout(rollout::Rollout),
    /// Give the modules of a rollout their old applications back
    Rollback(rollback::Rollback),
    /// List this computer's adapters, each with its value for --bus
    Buses,
    /// List the nodes on the bus, changing nothing
    Scan(scan::Scan),
    /// Show one node in full
    Info(info::Info),
    /// Check that modules hold an image, without stopping them
    Verify(verify::Verify),
    /// Save a module's flash or EEPROM to a file
    Read(read::Read),
    /// Write an EEPROM backup into a module
    Restore(restore::Restore),
    /// Test what is inferred of NIKHEF's bootloader on a module, and make a report
    Probe(probe::Probe),
    /// Update a module whose application hangs, by catching it at power-up
    Recover(recover::Recover),
    /// Make waiting bootloaders start their applications
    Start(start::Start),
    /// Give a module another node-ID
    SetNodeId(set_node_id::SetNodeId),
    /// Show what an image file holds, and check its signature
    Inspect(inspect::Inspect),
    /// Add the CRC and the trailer to an image file
    Seal(seal::Seal),
    /// Make a key pair for signing
    Keygen(keygen::Keygen),
    /// Sign and seal an image file
    Sign(sign::Sign),
    /// Write a bootloader file, to install with an ISP programmer
    Bootloader(bootloader::Bootloader),
    /// Serve simulated modules, to rehearse with or to test other tools
    Simulate(simulate::Simulate),
    /// Run an image on an emulated chip, and check what it does
    Test(test::Test),
    /// Write a site file from the modules that answer
    Inventory(inventory::Inventory),
    /// Compare every bus with a site file, stopping nothing
    Audit(audit::Audit),
    /// Save every module's EEPROM, with an index
    Backup(backup::Backup),
    /// Write a small firmware project that can be updated
    New(new::New),
    /// Give a new board its serial number
    SetSerial(set_serial::SetSerial),
    /// Print a completion script for a shell
    Completions(completions::Completions),
}

impl Command {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        match self {
            Self::Flash(command) => command.run(console),
            Self::Rollout(command) => command.run(console),
            Self::Rollback(command) => command.run(console),
            Self::Buses => Ok(buses::run(console)),
            Self::Scan(command) => command.run(console),
            Self::Info(command) => command.run(console),
            Self::Verify(command) => command.run(console),
            Self::Read(command) => command.run(console),
            Self::Restore(command) => command.run(console),
            Self::Probe(command) => command.run(console),
            Self::Recover(command) => command.run(console),
            Self::Start(command) => command.run(console),
            Self::SetNodeId(command) => command.run(console),
            Self::Inspect(command) => command.run(console),
            Self::Seal(command) => command.run(console),
            Self::Keygen(command) => command.run(),
            Self::Sign(command) => command.run(console),
            Self::Bootloader(command) => command.run(console),
            Self::Simulate(command) => command.run(console),
            Self::Test(command) => command.run(console),
            Self::Inventory(command) => command.run(console),
            Self::Audit(command) => command.run(console),
            Self::Backup(command) => command.run(console),
            Self::New(command) => command.run(console),
            Self::SetSerial(command) => command.run(console),
            Self::Completions(command) => Ok(command.run()),
        }
    }
}
