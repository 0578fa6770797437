//! The plan and the result of a rollout or a rollback, in words and in JSON.

use std::path::Path;

use elmbflash_flasher::{Cause, Error, ModuleState};
use elmbflash_rollout::{Ending, Fate, Firmware, REPORT, Row, Summary};
use serde_json::{Value, json};

use super::outcomes::{grouped, next_step, worst};
use crate::console::Console;
use crate::escape;
use crate::failure::{Failure, Kind, state_name};
use crate::output::table::{UNKNOWN, or_unknown, table};
use crate::report::{Report, count, expected_time};
use crate::values::ranges;

pub struct Words {
    pub command: &'static str,
    pub verb: &'static str,
    pub done: &'static str,
    pub holds: &'static str,
    /// It is a failure if there is nobody for the job.
    pub wants_a_module: bool,
}

pub fn planned(summary: &Summary) -> usize {
    summary.rows.iter().filter(|row| row.fate == Fate::Planned).count()
}

pub fn plan(summary: &Summary, words: &Words) -> String {
    let mut text = modules(summary, words);
    for (bus, error) in &summary.dead_buses {
        text += &escape::line(&format!("{bus} is left out: {error}"));
        text += "\n";
    }
    let time = summary.estimate.filter(|_| planned(summary) > 0).map(expected_time);
    text + &time.unwrap_or_default()
}

pub fn report(summary: &Summary, words: &Words, folder: &Path, console: &Console) -> Report {
    let doubts = by_bus(&summary.rows, |row| match row.fate {
        Fate::LeftOut(reason) if reason.leaves_doubt() => Some(reason.to_string()),
        _ => None,
    });
    for (place, reason) in doubts {
        console
            .warn(format_args!("{place} is left out: {reason}; `elmbflash flash` can update it"));
    }
    let is_recorded =
        !matches!(summary.ending, Ending::Planned | Ending::Live) && folder.join(REPORT).exists();
    let text = match summary.ending {
        Ending::Planned => plan(summary, words) + "\nDry run: nothing was changed.",
        _ if is_recorded => {
            let report = escape::line(&folder.join(REPORT).to_string_lossy());
            format!("{}{}. The record is {report}", modules(summary, words), tally(summary, words))
        }
        _ => modules(summary, words),
    };
    let bus = |(name, error): &(String, Error)| json!({ "bus": name, "error": to_json(error) });
    let fields = json!({
        "record": folder.to_string_lossy(),
        "modules": summary.rows.iter().map(|row| fields(row, summary, words)).collect::<Vec<_>>(),
        "dead_buses": summary.dead_buses.iter().map(bus).collect::<Vec<_>>(),
        "expected_seconds": summary.estimate.map(|it| {
            json!({ "elmbflash": it.ours.as_secs(), "nikhef": it.foreign.as_secs() })
        }),
    });
    Report::new(text.trim_start(), fields).failing(failure(summary, words))
}

/// Modules of a bus that are alike share a line.
fn modules(summary: &Summary, words: &Words) -> String {
    let is_plan = summary.ending == Ending::Planned;
    let cells = |row: &Row| {
        let shown = row.after.as_ref().unwrap_or(&row.before);
        let fate = match &row.fate {
            Fate::Planned if is_plan => words.verb.into(),
            Fate::Planned => "not begun".into(),
            Fate::Holds => words.holds.into(),
            Fate::Done => words.done.into(),
            Fate::LeftOut(reason) => format!("left out: {reason}"),
            Fate::Failed(error) if is_plan => format!("left out: {}", error.cause),
            Fate::Failed(error) => {
                format!("FAILED: {} ({})", error.cause, error.state.map_or(UNKNOWN, state_name))
            }
            _ => UNKNOWN.into(),
        };
        let crc = or_unknown(shown.crc.map(|crc| format!("{crc:04X}h")));
        [or_unknown(row.name.as_ref()), or_unknown(shown.version.as_ref()), crc, fate]
    };
    let groups = grouped(summary.rows.iter().map(|row| (row.node, (&row.bus, cells(row)))));
    if groups.is_empty() {
        return String::new();
    }
    let last = if is_plan { "PLAN" } else { "RESULT" };
    let header = ["BUS", "NODE", "NAME", "VERSION", "CRC", last].map(String::from);
    let rows = groups.into_iter().map(|(nodes, (bus, [name, version, crc, fate]))| {
        [bus.clone(), ranges(&nodes), name, version, crc, fate]
    });
    table([header].into_iter().chain(rows))
}

fn tally(summary: &Summary, words: &Words) -> String {
    let done = summary.rows.iter().filter(|row| row.fate == Fate::Done).count();
    format!("{} {}", count(done, "module"), words.done)
}

/// What is said of some rows, each saying with its `can0, node 1-5`.
fn by_bus(rows: &[Row], say: impl Fn(&Row) -> Option<String>) -> Vec<(String, String)> {
    let sayings = rows.iter().filter_map(|row| Some((row.node, (&row.bus, say(row)?))));
    let place = |nodes: &[_], bus| format!("{}, node {}", escape::line(bus), ranges(nodes));
    grouped(sayings).into_iter().map(|(nodes, (bus, said))| (place(&nodes, bus), said)).collect()
}

fn error_of(row: &Row) -> Option<&Error> {
    if let Fate::Failed(error) = &row.fate { Some(error) } else { None }
}

fn to_json(error: &Error) -> Value {
    Failure::from(error.clone()).to_json()
}

fn failure(summary: &Summary, words: &Words) -> Option<Failure> {
    if summary.ending == Ending::Live {
        return Some(live(summary));
    }
    let of_buses = summary.dead_buses.iter().map(|(_, error)| error);
    let errors: Vec<&Error> = summary.rows.iter().filter_map(error_of).chain(of_buses).collect();
    let Some(kind) = worst(errors.iter().map(|&error| Failure::from(error.clone()).kind)) else {
        return summary.unrecorded.clone().map(Failure::from).or_else(|| nobody(summary, words));
    };
    let failed = by_bus(&summary.rows, |row| Some(error_of(row)?.cause.to_string()));
    let of_buses = summary.dead_buses.iter().map(|(bus, error)| (bus.clone(), error.to_string()));
    let causes: Vec<_> = failed
        .into_iter()
        .chain(of_buses)
        .map(|(place, cause)| format!("{place}: {cause}"))
        .collect();
    let message = match summary.ending {
        Ending::Cancelled => format!("the {} was interrupted", words.command),
        Ending::FirstFailed => {
            format!("the first module failed, so no other was touched: {}", causes.join("; "))
        }
        _ => causes.join("; "),
    };

    let steps = by_bus(&summary.rows, |row| error_of(row).map(next_step));
    let of_buses = summary.dead_buses.iter().filter(|(_, error)| error.cause != Cause::Cancelled);
    let of_buses = of_buses.map(|(bus, error)| (escape::line(bus), error.help().into()));
    let mut help: Vec<_> =
        steps.into_iter().chain(of_buses).map(|(place, step)| format!("{place}: {step}")).collect();
    help.extend(summary.unrecorded.as_ref().map(|error| format!("the record is behind: {error}")));
    if !matches!(summary.ending, Ending::Planned | Ending::FirstFailed) {
        help.push("the same command finishes the job".into());
    }
    Some(Failure::new(kind, message, help.join("\n")))
}

fn live(summary: &Summary) -> Failure {
    let named = summary.rows.iter().filter_map(|row| {
        let error = error_of(row).filter(|error| matches!(error.cause, Cause::Live(_)))?;
        let serial = row.serial.as_ref().map_or(String::new(), |serial| format!(" ({serial})"));
        Some(format!("{}, node {}{serial}: {}", row.bus, row.node, error.cause))
    });
    let help = "no module was touched: ramp these down and wait until they are below 50 V, or leave \
        them out with --exclude; --allow-live goes on, and switches them off";
    let mut failure = Failure::new(Kind::Module, named.collect::<Vec<_>>().join("; "), help);
    failure.state = Some(ModuleState::Untouched);
    failure
}

fn nobody(summary: &Summary, words: &Words) -> Option<Failure> {
    let is_for_nobody = summary.rows.iter().all(|row| matches!(row.fate, Fate::LeftOut(_)));
    (words.wants_a_module && is_for_nobody).then(|| {
        let help = "`elmbflash scan` lists the names; --device must match exactly";
        Failure::untouched(Failure::new(Kind::Module, "no chosen module has that name", help))
    })
}

fn fields(row: &Row, summary: &Summary, words: &Words) -> Value {
    let firmware = |it: &Firmware| json!({ "version": it.version, "crc": it.crc });
    let result = match row.fate {
        Fate::Planned if summary.ending == Ending::Planned => "planned".into(),
        Fate::Planned => "not-begun".into(),
        Fate::Holds => "unchanged".into(),
        Fate::Done => words.done.replace(' ', "-"),
        Fate::LeftOut(_) => "left-out".into(),
        _ => "failed".to_owned(),
    };
    json!({
        "bus": row.bus,
        "node": row.node.get(),
        "name": row.name,
        "serial": row.serial,
        "before": firmware(&row.before),
        "after": row.after.as_ref().map(firmware),
        "result": result,
        "ok": error_of(row).is_none(),
        "reason": if let Fate::LeftOut(reason) = row.fate { Some(reason.to_string()) } else { None },
        "error": error_of(row).map(to_json),
    })
}
