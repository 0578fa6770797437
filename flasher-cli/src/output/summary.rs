//! The plan and the result of a rollout or a rollback, in words.

mod failure;
mod json;

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use elmbflash_flasher::{Error, Estimate};
use elmbflash_rollout::{
    Ending, Fate, Firmware, JOURNAL, Note, Notice, REPORT, Reason, Row, Summary,
};

use super::outcomes::grouped;
use crate::console::Console;
use crate::escape;
use crate::failure::state_name;
use crate::output::table::{UNKNOWN, or_unknown, table};
use crate::report::{Report, count, expected_time, rough_time};
use crate::values::ranges;

/// The plan names `--quick-backup` if that saves more than this.
const WORTHWHILE_SAVING: Duration = Duration::from_secs(300);

pub struct Words {
    pub command: &'static str,
    pub verb: &'static str,
    pub done: &'static str,
    pub holds: &'static str,
    pub is_rollout: bool,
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
    let Some(estimate) = summary.estimate.filter(|_| planned(summary) > 0) else { return text };
    text + &expected_time(estimate) + &quick_backup(estimate).unwrap_or_default()
}

fn quick_backup(Estimate { foreign, foreign_quick, .. }: Estimate) -> Option<String> {
    (foreign.saturating_sub(foreign_quick) > WORTHWHILE_SAVING).then(|| {
        format!(
            "\nWith NIKHEF's, --quick-backup makes that {}: modules that agree in samples then share \
             one flash backup.",
            rough_time(foreign_quick)
        )
    })
}

/// What the user must know before approving the plan, and then what has come up since.
pub fn warnings(summary: &Summary) -> Vec<String> {
    let is_superseded = |row: &Row| row.notes.contains(&Note::Superseded).then(String::new);
    let superseded = by_bus(&summary.rows, is_superseded).into_iter().map(|(place, _)| {
        format!(
            "{place} runs a later application than this record's image, so the rollback goes back \
             more than one release; to undo only the later rollout, name its record"
        )
    });
    superseded.chain(summary.warnings.iter().cloned()).collect()
}

pub fn notify(console: &Console, module: impl Display, notice: &Notice) {
    let text = format!("{module}: {notice}");
    match notice {
        Notice::TestUndecided(_) => console.warn(text),
        _ => console.say(escape::line(&text)),
    }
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
    let is_changed = |note: &&Note| matches!(note, Note::EepromChanged(_));
    for (place, note) in
        by_bus(&summary.rows, |row| Some(row.notes.iter().find(is_changed)?.to_string()))
    {
        console.warn(format_args!(
            "{place}: {note}; a rollback leaves the EEPROM as it is, and `elmbflash restore {}` puts \
             the backup back",
            folder.display()
        ));
    }
    let is_recorded =
        !matches!(summary.ending, Ending::Planned | Ending::Live) && folder.join(JOURNAL).exists();
    let text = match summary.ending {
        Ending::Planned => {
            plan(summary, words).trim_end().to_owned() + "\nDry run: nothing was changed."
        }
        _ if is_recorded => {
            let report = escape::line(&folder.join(REPORT).to_string_lossy());
            format!("{}{}. The record is {report}", modules(summary, words), tally(summary, words))
        }
        _ => modules(summary, words),
    };
    let is_all_held =
        summary.rows.iter().all(|row| matches!(row.fate, Fate::Holds | Fate::LeftOut(_)));
    if words.is_rollout && is_all_held && summary.rows.iter().any(|row| row.fate == Fate::Holds) {
        console.say("A module that gives the image's CRC-16 counts as holding it; --reflash updates it anyway.");
    }
    let fields = json::fields(summary, words, folder);
    Report::new(text.trim_start(), fields).failing(failure::of(summary, words, folder))
}

/// Modules of a bus that are alike share a line.
fn modules(summary: &Summary, words: &Words) -> String {
    let is_plan = summary.ending == Ending::Planned;
    let cells = |row: &Row| {
        let name =
            or_unknown(row.after.as_ref().and_then(|it| it.name.as_ref()).or(row.name.as_ref()));
        let [one, other] = match is_plan {
            true => [or_unknown(row.before.version.as_ref()), or_unknown(crc(&row.before))],
            false => [firmware(Some(&row.before)), firmware(row.now())],
        };
        let notes = row.notes.iter().filter(|note| is_plan || **note != Note::LiveForNow);
        let notes: String = notes.map(|note| format!("; {note}")).collect();
        [name, one, other, fate(row, words, is_plan) + &notes]
    };
    let groups = of_each_bus(&summary.rows, |row| Some(cells(row)));
    if groups.is_empty() {
        return String::new();
    }
    let header = match is_plan {
        true => ["BUS", "NODE", "NAME", "VERSION", "CRC", "PLAN"],
        false => ["BUS", "NODE", "NAME", "BEFORE", "AFTER", "RESULT"],
    };
    let rows = groups
        .into_iter()
        .map(|(bus, nodes, [name, one, other, fate])| [bus.into(), nodes, name, one, other, fate]);
    table([header.map(String::from)].into_iter().chain(rows))
}

fn fate(row: &Row, words: &Words, is_plan: bool) -> String {
    let is_repair = row.notes.iter().any(|note| matches!(note, Note::Corrupt | Note::Waiting));
    match &row.fate {
        Fate::Planned if is_plan => {
            let verb = if is_repair { "repair" } else { words.verb };
            let target = row.target.as_ref().filter(|it| it.version.is_some() || it.crc.is_some());
            target.map_or(verb.into(), |target| format!("{verb} to {}", firmware(Some(target))))
        }
        Fate::Planned => "not begun".into(),
        Fate::Holds => words.holds.into(),
        Fate::Done if is_repair => "repaired".into(),
        Fate::Done => words.done.into(),
        Fate::LeftOut(reason) => format!("left out: {reason}"),
        Fate::Failed(error) if is_plan => format!("left out: {}", error.cause),
        Fate::Failed(error) => {
            format!("FAILED: {} ({})", error.cause, error.state.map_or(UNKNOWN, state_name))
        }
        _ => UNKNOWN.into(),
    }
}

/// `MH23 E2B4h`, or as much of that as is known.
fn firmware(firmware: Option<&Firmware>) -> String {
    let parts: Vec<_> =
        firmware.into_iter().flat_map(|it| [it.version.clone(), crc(it)]).flatten().collect();
    if parts.is_empty() { UNKNOWN.into() } else { parts.join(" ") }
}

fn crc(firmware: &Firmware) -> Option<String> {
    firmware.crc.map(|crc| format!("{crc:04X}h"))
}

fn tally(summary: &Summary, words: &Words) -> String {
    let with = |fate: Fate| summary.rows.iter().filter(|row| row.fate == fate).count();
    let done = format!("{} {}", count(with(Fate::Done), "module"), words.done);
    match with(Fate::LeftOut(Reason::Limit)) {
        0 => done,
        left => format!("{done}; the same command goes on with {left} more"),
    }
}

/// The bus and the node-IDs of the rows of which the same is said. The rows are in their buses' order.
fn of_each_bus<T: PartialEq>(
    rows: &[Row],
    say: impl Fn(&Row) -> Option<T>,
) -> Vec<(&str, String, T)> {
    let mut groups = Vec::new();
    for rows in rows.chunk_by(|one, next| one.bus == next.bus) {
        let own = grouped(rows.iter().filter_map(|row| Some((row.node, say(row)?))));
        groups.extend(own.into_iter().map(|(nodes, said)| (&*rows[0].bus, ranges(&nodes), said)));
    }
    groups
}

/// What is said of some rows, each saying with its `can0, node 1-5`.
fn by_bus(rows: &[Row], say: impl Fn(&Row) -> Option<String>) -> Vec<(String, String)> {
    let groups = of_each_bus(rows, say).into_iter();
    groups
        .map(|(bus, nodes, said)| (format!("{}, node {nodes}", escape::line(bus)), said))
        .collect()
}

fn error_of(row: &Row) -> Option<&Error> {
    if let Fate::Failed(error) = &row.fate { Some(error) } else { None }
}
