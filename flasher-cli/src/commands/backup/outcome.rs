//! The plan and the result of `backup` and of `restore FOLDER`, in words and in JSON.

use elmbflash_flasher::{Cause, Error};
use elmbflash_rollout::sites::{EepromRow, EepromSummary};
use elmbflash_rollout::{Ending, Fate};
use serde_json::{Value, json};

use crate::escape;
use crate::failure::{Failure, Kind, state_name};
use crate::output::outcomes::{grouped, next_step, worst};
use crate::output::table::{UNKNOWN, or_unknown, table};
use crate::report::count;
use crate::values::ranges;

pub struct Words {
    pub command: &'static str,
    pub verb: &'static str,
    pub done: &'static str,
}

/// Modules of a bus that are alike share a line.
pub fn modules(summary: &EepromSummary, words: &Words) -> String {
    let is_plan = summary.ending == Ending::Planned;
    let cells = |row: &EepromRow| {
        let noted =
            |word: &str| row.note.as_ref().map_or(word.into(), |note| format!("{word}: {note}"));
        let fate = match &row.fate {
            Fate::Planned if is_plan => noted(words.verb),
            Fate::Planned => "not begun".into(),
            Fate::Holds => "as its backup".into(),
            Fate::Done => noted(words.done),
            Fate::LeftOut(reason) => format!("left out: {reason}"),
            Fate::Failed(error) if is_plan => format!("left out: {}", error.cause),
            Fate::Failed(error) => {
                format!("FAILED: {} ({})", error.cause, error.state.map_or(UNKNOWN, state_name))
            }
            _ => UNKNOWN.into(),
        };
        (or_unknown(row.device.as_ref()), fate)
    };
    if summary.rows.is_empty() {
        return String::new();
    }
    let rows = by_bus(summary, |row| Some(cells(row))).into_iter();
    let header = ["BUS", "NODE", "NAME", if is_plan { "PLAN" } else { "RESULT" }].map(String::from);
    table(
        [header]
            .into_iter()
            .chain(rows.map(|(bus, nodes, (name, fate))| [bus.into(), nodes, name, fate])),
    )
}

/// `3 modules saved`.
pub fn tally(summary: &EepromSummary, words: &Words) -> String {
    let done = summary.rows.iter().filter(|row| row.fate == Fate::Done).count();
    format!("{} {}", count(done, "module"), words.done)
}

/// What is said of some rows, each saying with its bus and its node-IDs.
fn by_bus<T: PartialEq>(
    summary: &EepromSummary,
    say: impl Fn(&EepromRow) -> Option<T>,
) -> Vec<(&str, String, T)> {
    let mut sayings = Vec::new();
    for rows in summary.rows.chunk_by(|one, next| one.bus == next.bus) {
        let groups = grouped(rows.iter().filter_map(|row| Some((row.node, say(row)?))));
        sayings
            .extend(groups.into_iter().map(|(nodes, said)| (&*rows[0].bus, ranges(&nodes), said)));
    }
    sayings
}

pub fn failure(summary: &EepromSummary, words: &Words) -> Option<Failure> {
    let is_of_dead_bus =
        |row: &EepromRow| summary.dead_buses.iter().any(|(bus, _)| *bus == row.bus);
    let sayings = |say: fn(&Error) -> String| {
        let rows = by_bus(summary, |row| row.error().filter(|_| !is_of_dead_bus(row)).map(say));
        Vec::from_iter(
            rows.into_iter()
                .map(|(bus, nodes, said)| format!("{}, node {nodes}: {said}", escape::line(bus))),
        )
    };
    let mut causes =
        [summary.hook_failures.clone(), sayings(|error| error.cause.to_string())].concat();
    let mut help = sayings(next_step);
    for (bus, error) in &summary.dead_buses {
        causes.push(format!("{bus}: {error}"));
        help.push(format!("{}: {}", escape::line(bus), error.help()));
    }
    if !summary.hook_failures.is_empty() {
        help.push("mend that command, and see to the voltages and the control system".into());
    }
    let errors = summary
        .rows
        .iter()
        .filter_map(EepromRow::error)
        .chain(summary.dead_buses.iter().map(|it| &it.1));
    let mut kinds = Vec::from_iter(errors.map(|error| Failure::from(error.clone()).kind));
    kinds.extend(summary.hook_failures.first().map(|_| Kind::Module));
    if let Some(error) = &summary.unrecorded {
        kinds.push(Kind::Output);
        causes.push(error.to_string());
        help.push(error.help().into());
    }
    let kind = worst(kinds)?;
    Some(match summary.ending {
        Ending::Cancelled => {
            help.push("the same command finishes the job".into());
            Failure::new(
                Kind::Interrupted,
                format!("the {} was interrupted", words.command),
                help.join("\n"),
            )
        }
        Ending::Live => {
            let is_live = |error: &&Error| matches!(error.cause, Cause::Live(_));
            let live = by_bus(summary, |row| Some(row.error().filter(is_live)?.cause.to_string()));
            let live =
                live.into_iter().map(|(bus, nodes, said)| format!("{bus}, node {nodes}: {said}"));
            let message = Vec::from_iter(live.chain(summary.hook_failures.clone())).join("; ");
            let help = "no module was stopped: ramp these down and wait until they are below 50 V, or \
                leave them out with --exclude; --allow-live goes on, and switches them off";
            Failure::untouched(Failure::new(Kind::Module, message, help))
        }
        _ => Failure::new(kind, causes.join("; "), help.join("\n")),
    })
}

pub fn fields(summary: &EepromSummary, words: &Words) -> Value {
    let to_json = |error: &Error| Failure::from(error.clone()).to_json();
    let module = |row: &EepromRow| {
        let result = match row.fate {
            Fate::Planned if summary.ending == Ending::Planned => "planned",
            Fate::Planned => "not-begun",
            Fate::Holds => "unchanged",
            Fate::Done => words.done,
            Fate::LeftOut(_) => "left-out",
            _ => "failed",
        };
        json!({
            "bus": row.bus,
            "node": row.node.get(),
            "name": row.device,
            "serial": row.serial,
            "label": row.label,
            "result": result,
            "ok": row.error().is_none(),
            "reason": if let Fate::LeftOut(reason) = row.fate { Some(reason.to_string()) } else { None },
            "note": row.note,
            "eeprom": row.eeprom.as_ref().map(|it| it.to_string_lossy()),
            "flash": row.flash.as_ref().map(|it| it.to_string_lossy()),
            "error": row.error().map(to_json),
        })
    };
    let bus = |(name, error): &(String, Error)| json!({ "bus": name, "error": to_json(error) });
    json!({
        "modules": Vec::from_iter(summary.rows.iter().map(module)),
        "dead_buses": Vec::from_iter(summary.dead_buses.iter().map(bus)),
    })
}
