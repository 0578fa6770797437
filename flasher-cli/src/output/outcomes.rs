//! How updates ended: a line for one module, a table for several.

use elmbflash_flasher::{Action, Cause, Error, Outcome, Update};
use elmbflash_protocol::{Chip, NodeId};
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Failure, Kind, state_name};
use crate::output::table::{UNKNOWN, or_unknown, table};
use crate::report::Report;
use crate::values::ranges;

/// When modules fail in different ways, the exit code is that of the first of these.
const PRECEDENCE: [Kind; 5] =
    [Kind::Interrupted, Kind::Bus, Kind::Module, Kind::Image, Kind::Output];

pub fn report(outcomes: &[Outcome], console: &Console) -> Report {
    let fields = json!({ "modules": outcomes.iter().map(fields).collect::<Vec<_>>() });
    match outcomes {
        [Outcome { result: Err(error), .. }] => {
            Report::new("", fields).failing(Some(error.clone().into()))
        }
        [Outcome { node, result: Ok(update), .. }] => {
            let simulated = if console.is_simulated() { " (simulated)" } else { "" };
            Report::new(
                format!("node {node}{simulated}: {}\n{}", sentence(update), unchecked(outcomes)),
                fields,
            )
        }
        _ => {
            let header = ["NODE", "RESULT", "CHIP", "PROTOCOL", "DETAIL"].map(String::from);
            let rows = [header].into_iter().chain(outcomes.iter().map(row));
            Report::new(table(rows) + &unchecked(outcomes), fields).failing(fleet_failure(outcomes))
        }
    }
}

fn sentence(update: &Update) -> String {
    let length = update.length;
    let chip = update.chip.map_or(String::new(), |chip| format!(", {chip}"));
    let image = format!("{length} bytes, {}{chip}", crc(update));
    let protocol = update.protocol.map_or(String::new(), |protocol| format!(" by {protocol}"));
    match update.action {
        Action::DryRun => format!("dry run, nothing changed; would flash {image}"),
        Action::AlreadyHeld => format!("already holds this image ({image}); {}", ending(update)),
        _ => format!(
            "flashed {image},{protocol} in {:.1} s; {}",
            update.duration.as_secs_f64(),
            ending(update)
        ),
    }
}

fn crc(update: &Update) -> String {
    if update.sealed { format!("CRC {:04X}h", update.crc) } else { "no CRC".into() }
}

fn ending(update: &Update) -> String {
    let tried = if update.tried { ", tried" } else { "" };
    let state = if update.confirmed || update.tried { "running" } else { "started" };
    let moved = update.new_node.map_or(String::new(), |node| format!(" as node {node}"));
    format!("verified{tried} and {state}{moved}")
}

/// A line for each thing that a dry run could not check.
fn unchecked(outcomes: &[Outcome]) -> String {
    let each = outcomes.iter().flat_map(|outcome| {
        outcome
            .result
            .iter()
            .flat_map(|update| &update.unchecked)
            .map(|what| (outcome.node, what.to_string()))
    });
    let line = |(nodes, what): (Vec<NodeId>, String)| {
        format!("node {}: not checked: {what}\n", ranges(&nodes))
    };
    grouped(each).into_iter().map(line).collect()
}

/// Nodes of which the same is said share a line.
pub fn grouped<T: PartialEq>(sayings: impl Iterator<Item = (NodeId, T)>) -> Vec<(Vec<NodeId>, T)> {
    let mut groups: Vec<(Vec<NodeId>, T)> = Vec::new();
    for (node, saying) in sayings {
        match groups.iter_mut().find(|(_, known)| *known == saying) {
            Some((nodes, _)) => nodes.push(node),
            None => groups.push((vec![node], saying)),
        }
    }
    groups
}

fn row(outcome: &Outcome) -> [String; 5] {
    let node = outcome.node.to_string();
    match &outcome.result {
        Ok(update) => {
            let detail = match update.action {
                Action::DryRun => "nothing changed".into(),
                _ => ending(update),
            };
            let (chip, protocol) = (or_unknown(update.chip), or_unknown(update.protocol));
            let detail = format!("{}, {detail}", crc(update));
            [node, action_name(update.action).into(), chip, protocol, detail]
        }
        Err(error) => {
            let state =
                error.state.map_or(String::new(), |state| format!(" ({})", state_name(state)));
            [
                node,
                "FAILED".into(),
                UNKNOWN.into(),
                UNKNOWN.into(),
                format!("{}{state}", error.cause),
            ]
        }
    }
}

/// The kind that stands for several failures.
pub fn worst(kinds: impl IntoIterator<Item = Kind>) -> Option<Kind> {
    kinds.into_iter().min_by_key(|kind| PRECEDENCE.iter().position(|other| other == kind))
}

/// Where the module is, and what to do about it.
pub fn next_step(error: &Error) -> String {
    match error.state {
        Some(state) if error.cause == Cause::Cancelled => state.to_string(),
        Some(state) => format!("{state}; {}", error.help()),
        None => error.help().into(),
    }
}

fn fleet_failure(outcomes: &[Outcome]) -> Option<Failure> {
    let failed: Vec<(NodeId, &Error)> = outcomes
        .iter()
        .filter_map(|outcome| Some((outcome.node, outcome.result.as_ref().err()?)))
        .collect();
    let kind = worst(failed.iter().map(|&(_, error)| Failure::from(error.clone()).kind))?;
    let steps = failed.iter().map(|&(node, error)| (node, next_step(error)));
    let help =
        grouped(steps).into_iter().map(|(nodes, step)| format!("node {}: {step}", ranges(&nodes)));
    let nodes: Vec<NodeId> = failed.iter().map(|&(node, _)| node).collect();
    let verb = if kind == Kind::Interrupted { "are not done" } else { "failed" };
    let message =
        format!("{} of {} modules {verb}: node {}", nodes.len(), outcomes.len(), ranges(&nodes));
    Some(Failure::new(kind, message, help.collect::<Vec<_>>().join("\n")))
}

fn fields(outcome: &Outcome) -> Value {
    let mut fields = match &outcome.result {
        Ok(update) => json!({
            "result": action_name(update.action),
            "chip": update.chip.map(Chip::name),
            "protocol": update.protocol.map(|protocol| protocol.to_string()),
            "length": update.length,
            "crc": update.crc,
            "sealed": update.sealed,
            "confirmed": update.confirmed,
            "tried": update.tried,
            "new_node": update.new_node.map(NodeId::get),
            "unchecked": update.unchecked,
            "seconds": update.duration.as_millis() as f64 / 1000.0,
        }),
        Err(error) => {
            json!({ "result": "failed", "error": Failure::from(error.clone()).to_json() })
        }
    };
    fields["node"] = outcome.node.get().into();
    fields["ok"] = outcome.result.is_ok().into();
    fields["warnings"] = outcome.warnings.iter().map(ToString::to_string).collect();
    fields
}

fn action_name(action: Action) -> &'static str {
    match action {
        Action::AlreadyHeld => "unchanged",
        Action::DryRun => "dry-run",
        _ => "flashed",
    }
}
