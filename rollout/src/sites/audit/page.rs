//! An audit's findings as a page.

use elmbflash_flasher::serial_text;

use super::{AuditReport, AuditedBus, Finding, Status};
use crate::record::now;
use crate::sites::html::{BusRow, Page, Tile, Tone};
use crate::sites::scan;

pub(super) fn page(report: &AuditReport, site: &str) -> Page {
    let row = |bus: &AuditedBus| BusRow {
        name: bus.name.clone(),
        port: Some(bus.port.clone()),
        failure: bus.failure.as_ref().map(|error| format!("{error}: {}", error.help())),
        modules: bus.modules.iter().map(tile).collect(),
    };
    Page {
        title: format!("Audit of {site}"),
        facts: vec![("Written", now())],
        buses: report.buses.iter().map(row).collect(),
    }
}

/// Shows what answered, or else what is listed.
fn tile(finding: &Finding) -> Tile {
    let tone = match finding.status {
        Status::Ok => Tone::Good,
        Status::Unchecked if finding.found.is_some() && finding.error.is_none() => Tone::Neutral,
        Status::Unchecked | Status::Outdated | Status::Unexpected | Status::Replaced => {
            Tone::Warning
        }
        Status::Missing | Status::Corrupt | Status::Waiting => Tone::Bad,
    };
    let (listed, found) = (finding.listed.as_ref(), finding.found.as_ref());
    let device = found.and_then(|it| it.device_name()).or(listed.map(|it| it.device.as_str()));
    Tile {
        label: listed.and_then(|it| it.label.clone()),
        device: device.map(Into::into),
        serial: match found {
            Some(module) => scan::serial(module).map(serial_text),
            None => listed.and_then(|it| it.serial.clone()),
        },
        version: found.and_then(|it| it.application_version()).map(Into::into),
        detail: finding.detail.clone(),
        ..Tile::new(finding.node, finding.status.name(), tone)
    }
}
