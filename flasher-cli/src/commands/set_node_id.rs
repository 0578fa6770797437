//! `elmbflash set-node-id`.

use clap::Args;
use elmbflash_flasher::Cause;
use elmbflash_protocol::NodeId;
use serde_json::json;

use crate::connection::Target;
use crate::console::Console;
use crate::failure::Failure;
use crate::report::Report;
use crate::values;

#[derive(Args)]
pub struct SetNodeId {
    /// The node-ID that the module is to have, 1 to 127
    #[arg(value_parser = values::node)]
    new: NodeId,

    /// Restart the module, so that the new node-ID counts now
    #[arg(long)]
    restart: bool,

    /// Go on although a miniHV has a voltage on, where the bootloader must store the node-ID
    #[arg(long)]
    allow_live: bool,

    /// Stop the application although its flash is corrupt, so that it may not start again
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    target: Target,
}

impl SetNodeId {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let (node, new) = (self.target.node()?, self.new);
        self.target.connection.run(console, &[], |flasher| {
            flasher.allow_corrupt(self.force);
            let result = match self.restart {
                true => flasher.move_node(node, new),
                false => flasher.set_node_id(node, new),
            };
            let needs_bootloader =
                result.as_ref().is_err_and(|error| error.cause == Cause::NoNodeIdObject);
            if needs_bootloader {
                console.say(format_args!(
                    "node {node}: the application has no object 3301h, so its bootloader is asked \
                     instead, which takes a restart"
                ));
                flasher.require_idle(!self.allow_live);
                let moved = flasher.move_node_by_bootloader(node, new);
                moved.map_err(|error| Failure::from(error).allowing_live())?;
            } else {
                result?;
            }
            let restarted = self.restart || needs_bootloader;
            let text = match restarted {
                true => format!("node {node} is now node {new}"),
                false => {
                    format!("node {node} will be node {new} after its next reset or power cycle")
                }
            };
            let fields =
                json!({ "node": node.get(), "new_node": new.get(), "restarted": restarted });
            Ok(Report::new(text, fields).failing(Failure::left_stopped(flasher)))
        })
    }
}
