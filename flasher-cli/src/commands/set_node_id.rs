//! `elmbflash set-node-id`.

use clap::Args;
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

    #[command(flatten)]
    target: Target,
}

impl SetNodeId {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let (node, new) = (self.target.node()?, self.new);
        self.target.connection.run(console, &[], |flasher| {
            let text = if self.restart {
                flasher.move_node(node, new)?;
                format!("node {node} is now node {new}")
            } else {
                flasher.set_node_id(node, new)?;
                format!("node {node} will be node {new} after its next reset or power cycle")
            };
            Ok(Report::new(
                text,
                json!({ "node": node.get(), "new_node": new.get(), "restarted": self.restart }),
            ))
        })
    }
}
