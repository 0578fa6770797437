//! `elmbflash buses`.

use elmbflash_flasher::bus::{Found, discover};
use serde_json::json;

use crate::console::Console;
use crate::output::table::table;
use crate::report::Report;

pub fn run(console: &Console) -> Report {
    let discovery = discover();
    // Most users need no Python, so its absence is no warning.
    let notes: Vec<String> =
        discovery.gaps.iter().map(|gap| format!("{gap}; {}", gap.help())).collect();
    notes.iter().for_each(|note| console.say(format_args!("note: {note}")));

    let row =
        |found: &Found| [found.adapter.to_string(), found.kind.into(), found.description.clone()];
    let rows: Vec<[String; 3]> = discovery.found.iter().map(row).collect();
    let buses: Vec<_> = rows
        .iter()
        .map(|[bus, kind, description]| json!({ "bus": bus, "kind": kind, "description": description }))
        .collect();
    let text = match rows.is_empty() {
        true => "no adapter is found: plug one in, or try --bus sim".into(),
        false => table([["--bus", "KIND", "DETAILS"].map(String::from)].into_iter().chain(rows)),
    };
    Report::new(text, json!({ "buses": buses, "notes": notes }))
}
