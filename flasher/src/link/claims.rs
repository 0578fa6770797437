//! Which procedure may talk to a node-ID. A module whose bootloader appears at another one is
//! followed there, and two procedures at one node-ID would take each other's replies.

use std::cell::RefCell;
use std::collections::BTreeSet;

use elmbflash_protocol::NodeId;

#[derive(Default)]
pub(crate) struct Claims {
    /// The modules that the running command works on.
    named: RefCell<BTreeSet<NodeId>>,
    visited: RefCell<BTreeSet<NodeId>>,
}

impl Claims {
    pub fn begin_command(&self, nodes: &[NodeId]) {
        self.named.replace(nodes.iter().copied().collect());
        self.visited.take();
    }

    pub fn is_named(&self, node: NodeId) -> bool {
        self.named.borrow().contains(&node)
    }

    pub fn is_only_named(&self, node: NodeId) -> bool {
        self.named.borrow().iter().eq([&node])
    }

    /// Fails while another procedure visits `node`.
    pub fn try_visit(&self, node: NodeId) -> bool {
        self.visited.borrow_mut().insert(node)
    }

    pub fn leave(&self, node: NodeId) {
        self.visited.borrow_mut().remove(&node);
    }
}
