//! `elmbflash start`.

use clap::Args;
use elmbflash_flasher::{Flasher, Started};
use elmbflash_protocol::NodeId;
use serde_json::json;

use crate::connection::Targets;
use crate::connection::each_node;
use crate::console::Console;
use crate::failure::Failure;
use crate::report::Report;

#[derive(Args)]
pub struct Start {
    #[command(flatten)]
    targets: Targets,
}

impl Start {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let nodes = self.targets.nodes()?;
        self.targets
            .connection
            .run(console, &[], |flasher| each_node(&nodes, |node| start(flasher, node, console)))
    }
}

fn start(flasher: &mut Flasher, node: NodeId, console: &Console) -> Result<Report, Failure> {
    let (result, text) = match flasher.start(node)? {
        Started::AlreadyRunning => ("already-running", "the application was running already"),
        Started::Running => ("running", "the application is running"),
        _ => {
            console.warn(format_args!("node {node}: the application does not answer"));
            ("silent", "the application was started")
        }
    };
    let fields = json!({ "node": node.get(), "result": result });
    Ok(Report::new(format!("node {node}: {text}"), fields))
}
