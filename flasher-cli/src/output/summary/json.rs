//! The plan and the result of a rollout or a rollback, in JSON.

use std::path::Path;

use elmbflash_flasher::Error;
use elmbflash_rollout::{Ending, Fate, Firmware, Note, Row, Summary};
use serde::Serialize;
use serde_json::Value;

use super::{Words, error_of};
use crate::failure::Failure;

#[derive(Serialize)]
struct Fields<'a> {
    record: String,
    modules: Vec<Module<'a>>,
    dead_buses: Vec<DeadBus<'a>>,
    expected_seconds: Option<Seconds>,
}

#[derive(Serialize)]
struct Module<'a> {
    bus: &'a str,
    node: u8,
    name: Option<&'a str>,
    serial: Option<&'a str>,
    label: Option<&'a str>,
    before: Application<'a>,
    after: Option<Application<'a>>,
    target: Option<Application<'a>>,
    result: String,
    ok: bool,
    reason: Option<String>,
    notes: Vec<String>,
    error: Option<Value>,
}

#[derive(Serialize)]
struct Application<'a> {
    version: Option<&'a str>,
    crc: Option<u16>,
}

#[derive(Serialize)]
struct DeadBus<'a> {
    bus: &'a str,
    error: Value,
}

#[derive(Serialize)]
struct Seconds {
    elmbflash: u64,
    nikhef: u64,
    nikhef_quick_backup: u64,
}

pub fn fields(summary: &Summary, words: &Words, folder: &Path) -> Value {
    let fields = Fields {
        record: folder.to_string_lossy().into(),
        modules: summary.rows.iter().map(|row| module(row, summary.ending, words)).collect(),
        dead_buses: summary
            .dead_buses
            .iter()
            .map(|(bus, it)| DeadBus { bus, error: error(it) })
            .collect(),
        expected_seconds: summary.estimate.map(|estimate| Seconds {
            elmbflash: estimate.ours.as_secs(),
            nikhef: estimate.foreign.as_secs(),
            nikhef_quick_backup: estimate.foreign_quick.as_secs(),
        }),
    };
    serde_json::to_value(fields).expect("only text and numbers")
}

fn module<'a>(row: &'a Row, ending: Ending, words: &Words) -> Module<'a> {
    let application =
        |it: &'a Firmware| Application { version: it.version.as_deref(), crc: it.crc };
    let result = match row.fate {
        Fate::Planned if ending == Ending::Planned => "planned".into(),
        Fate::Planned => "not-begun".into(),
        Fate::Holds => "unchanged".into(),
        Fate::Done => words.done.replace(' ', "-"),
        Fate::LeftOut(_) => "left-out".into(),
        _ => "failed".into(),
    };
    Module {
        bus: &row.bus,
        node: row.node.get(),
        name: row.name.as_deref(),
        serial: row.serial.as_deref(),
        label: row.label.as_deref(),
        before: application(&row.before),
        after: row.after.as_ref().map(application),
        target: row.target.as_ref().map(application),
        result,
        ok: error_of(row).is_none(),
        reason: if let Fate::LeftOut(reason) = row.fate { Some(reason.to_string()) } else { None },
        notes: row.notes.iter().map(Note::to_string).collect(),
        error: error_of(row).map(error),
    }
}

fn error(error: &Error) -> Value {
    Failure::from(error.clone()).to_json()
}
