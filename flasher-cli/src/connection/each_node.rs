//! A command that is done on one node after another.

use elmbflash_protocol::NodeId;
use serde_json::json;

use crate::failure::{Failure, Kind};
use crate::report::Report;
use crate::values::ranges;

/// When nodes fail in different ways, the exit code is that of the first of these.
const PRECEDENCE: [Kind; 5] =
    [Kind::Interrupted, Kind::Bus, Kind::Module, Kind::Image, Kind::Mismatch];

/// A single node's report is the command's. With more, one's failure does not stop the others.
pub fn each_node(
    nodes: &[NodeId],
    mut work: impl FnMut(NodeId) -> Result<Report, Failure>,
) -> Result<Report, Failure> {
    if let [node] = *nodes {
        return work(node);
    }
    let (mut text, mut modules, mut failures) = (String::new(), Vec::new(), Vec::new());
    for &node in nodes {
        let interrupted =
            failures.iter().any(|(_, failure): &(_, Failure)| failure.kind == Kind::Interrupted);
        let outcome = if interrupted { Err(not_reached(node)) } else { work(node) };
        let Report { text: line, mut fields, failure } = outcome.unwrap_or_else(Into::into);
        fields["node"] = node.get().into();
        fields["ok"] = failure.is_none().into();
        match failure {
            None => text += &format!("{line}\n"),
            Some(failure) => {
                let prefix = format!("node {node}: ");
                text +=
                    &format!("{prefix}FAILED: {}\n", failure.message.trim_start_matches(&prefix));
                fields["error"] = failure.to_json();
                failures.push((node, failure));
            }
        }
        modules.push(fields);
    }
    Ok(Report::new(text, json!({ "modules": modules })).failing(summary(&failures, nodes.len())))
}

fn not_reached(node: NodeId) -> Failure {
    let message = format!("node {node}: interrupted before its turn");
    Failure::new(Kind::Interrupted, message, "run the command again")
}

fn summary(failures: &[(NodeId, Failure)], total: usize) -> Option<Failure> {
    let rank = |kind: &Kind| PRECEDENCE.iter().position(|other| other == kind);
    let kind = failures.iter().map(|(_, failure)| failure.kind).min_by_key(rank)?;

    // Nodes that need the same next step share a line.
    let mut advice: Vec<(Vec<NodeId>, &str)> = Vec::new();
    for (node, failure) in failures {
        match advice.iter_mut().find(|(_, help)| *help == failure.help) {
            Some((nodes, _)) => nodes.push(*node),
            None => advice.push((vec![*node], &failure.help)),
        }
    }
    let help = advice.iter().map(|(nodes, help)| format!("node {}: {help}", ranges(nodes)));
    let failed: Vec<NodeId> = failures.iter().map(|&(node, _)| node).collect();
    let message = format!("{} of {total} modules failed: node {}", failed.len(), ranges(&failed));
    Some(Failure::new(kind, message, help.collect::<Vec<_>>().join("\n      ")))
}
