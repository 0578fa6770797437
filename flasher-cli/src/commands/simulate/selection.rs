//! Some of the simulated modules, as an option names them.

use elmbflash_protocol::NodeId;

use crate::values::{self, Nodes};

/// `all`, node-IDs on every bus, a bus's name, or `BUS:NODES`.
#[derive(Clone, Debug)]
pub struct Selection {
    pub text: String,
    bus: Option<String>,
    nodes: Option<Vec<NodeId>>,
}

impl Selection {
    pub fn parse(text: &str) -> Result<Self, String> {
        let list = |text| values::nodes(text).ok().map(|nodes| Nodes::merge(&[nodes]));
        let on_bus = text.rsplit_once(':').and_then(|(bus, nodes)| Some((bus, list(nodes)?)));
        let (bus, nodes) = match (list(text), on_bus) {
            _ if text == "all" => (None, None),
            (Some(nodes), _) => (None, Some(nodes)),
            (_, Some((bus, nodes))) => (Some(bus.into()), Some(nodes)),
            _ => (Some(text.into()), None),
        };
        Ok(Self { text: text.into(), bus, nodes })
    }

    /// `bus` is `None` without a site file.
    pub fn has(&self, bus: Option<&str>, node: NodeId) -> bool {
        self.bus.as_deref().is_none_or(|own| Some(own) == bus)
            && self.nodes.as_ref().is_none_or(|nodes| nodes.contains(&node))
    }
}
