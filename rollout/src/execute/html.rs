//! A job's result as the page of `report.html`.

use std::collections::HashMap;

use elmbflash_flasher::Cause;

use super::{Direction, Setup};
use crate::record::now;
use crate::sites::html::{BusRow, Page, Tile, Tone};
use crate::{Fate, Note, Reason, Row, Summary};

pub(super) fn page(setup: &Setup, summary: &Summary) -> Page {
    let journal = setup.record.journal();
    let devices: Vec<_> = journal.releases().iter().map(|release| &*release.device).collect();
    let job = if setup.direction == Direction::Out { "Rollout to" } else { "Rollback of" };
    let mut facts = vec![("Written", now())];
    facts.extend(journal.releases().iter().map(|release| {
        let stored = &release.image.stored;
        ("Image", format!("{}: {}, SHA-256 {}", release.device, stored.file, stored.sha256))
    }));
    facts.extend(summary.failed_images.iter().map(|image| ("Refused", image.reason.clone())));
    facts.extend(summary.hook_errors.iter().map(|error| ("Ended early", error.clone())));

    let mut tiles: HashMap<&str, Vec<Tile>> = HashMap::new();
    for row in &summary.rows {
        tiles.entry(&row.bus).or_default().push(tile(row, setup.direction));
    }
    let failures: HashMap<_, _> =
        summary.dead_buses.iter().map(|(bus, error)| (bus, error)).collect();
    let buses = setup.buses.iter().map(|bus| BusRow {
        name: bus.name.clone(),
        port: bus.port.clone(),
        failure: failures.get(&bus.name).map(ToString::to_string),
        modules: tiles.remove(&*bus.name).unwrap_or_default(),
    });
    Page { title: format!("{job} {}", devices.join(", ")), facts, buses: buses.collect() }
}

fn tile(row: &Row, direction: Direction) -> Tile {
    let has = |is: fn(&Note) -> bool| row.notes.iter().any(is);
    let (status, tone, detail) = match &row.fate {
        Fate::Done | Fate::Holds if has(|it| matches!(it, Note::EepromChanged(_))) => {
            ("EEPROM changed", Tone::Warning, None)
        }
        Fate::Done if has(|it| matches!(it, Note::Corrupt | Note::Waiting)) => {
            ("repaired", Tone::Good, None)
        }
        Fate::Done if direction == Direction::Out => ("updated", Tone::Good, None),
        Fate::Done => ("rolled back", Tone::Good, None),
        Fate::Holds => ("unchanged", Tone::Good, None),
        Fate::Planned => ("not begun", Tone::Warning, None),
        Fate::LeftOut(reason @ Reason::Limit) => {
            ("not begun", Tone::Neutral, Some(reason.to_string()))
        }
        Fate::LeftOut(reason) => {
            let is_amiss =
                reason.leaves_doubt() || matches!(reason, Reason::FailedImage | Reason::Unlisted);
            (
                "left out",
                if is_amiss { Tone::Warning } else { Tone::Neutral },
                Some(reason.to_string()),
            )
        }
        Fate::Failed(error) => {
            let status = if error.cause == Cause::NoAnswer { "missing" } else { "failed" };
            let state = error.state.map(|state| format!("; {state}")).unwrap_or_default();
            (status, Tone::Bad, Some(format!("{}{state}", error.cause)))
        }
    };
    let details: Vec<_> = detail.into_iter().chain(row.notes.iter().map(Note::to_string)).collect();
    Tile {
        label: row.label.clone(),
        device: row.name.clone(),
        serial: row.serial.clone(),
        version: row.now().and_then(|firmware| firmware.version.clone()),
        detail: (!details.is_empty()).then(|| details.join("; ")),
        ..Tile::new(row.node, status, tone)
    }
}
