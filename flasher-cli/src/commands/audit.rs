//! `elmbflash audit`.

pub mod buses;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_flasher::{Cause, Error, serial_text};
use elmbflash_rollout::sites::{self, AuditReport, AuditedBus, Finding, SiteFile, Status};
use elmbflash_rollout::store;
use serde_json::{Value, json};

use crate::connection::BusOptions;
use crate::console::Console;
use crate::escape;
use crate::failure::{Failure, Kind};
use crate::files::{Output, cannot_write};
use crate::output::outcomes::{grouped, worst};
use crate::output::table::{or_unknown, table};
use crate::report::{Report, count};
use crate::values::ranges;
use buses::SiteBuses;

#[derive(Args)]
pub struct Audit {
    /// The site file, as `inventory` writes it
    #[arg(value_name = "FILE")]
    site: PathBuf,

    /// Where the HTML report goes [default: beside the site file, as NAME.audit.html]
    #[arg(long, short = 'o', visible_alias = "output", value_name = "FILE")]
    report: Option<PathBuf>,

    /// Also check the flash of a miniHV that has a voltage on, which pauses its control loop
    #[arg(long)]
    allow_live: bool,

    #[command(flatten)]
    options: BusOptions,
}

impl Audit {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let file = SiteFile::read(&self.site)?;
        let mut audit = sites::Audit::new(&file)?;
        audit.allow_live = self.allow_live;
        for (device, image) in file.unused_images() {
            let (site, line) = (self.site.display(), image.line);
            console.warn(format_args!("{site}, line {line}: no module is a \"{device}\""));
        }
        let page = self.report.clone().unwrap_or_else(|| self.site.with_extension("audit.html"));
        let buses = SiteBuses::new(&file.buses, &self.options, console, &[&self.site, &page])?;
        let report = audit.run(&buses);
        buses.pause();

        if let Some(error) = errors(&report).find(|error| error.cause == Cause::Cancelled) {
            return Err(error.clone().into());
        }
        let mut failure = failure(&report);
        let mut text = findings(&report) + &totals(&report);
        let written = self.write_page(&page, &report);
        match &written {
            Ok(()) => text += &format!(" The report is {}", escape::line(&page.to_string_lossy())),
            Err(unwritten) if self.report.is_some() && failure.is_none() => {
                failure = Some(unwritten.clone())
            }
            // A folder that is read-only to cron must not make a healthy site look faulty.
            Err(unwritten) => {
                console.warn(format_args!("{}; --report names another place", unwritten.message))
            }
        }
        let dead = |bus: &AuditedBus| {
            Some(json!({ "bus": bus.name, "error": to_json(bus.failure.as_ref()?) }))
        };
        let fields = json!({
            "site": self.site.to_string_lossy(),
            "report": written.is_ok().then(|| page.to_string_lossy()),
            "modules": Vec::from_iter(report.findings().map(|(bus, finding)| fields(bus, finding))),
            "dead_buses": Vec::from_iter(report.buses.iter().filter_map(dead)),
        });
        Ok(Report::new(text, fields).failing(failure))
    }

    /// An earlier report is replaced, since cron would fill the folder. Any other file is kept.
    fn write_page(&self, path: &Path, report: &AuditReport) -> Result<(), Failure> {
        let html = report.to_html(&self.site.file_name().unwrap_or_default().to_string_lossy());
        let output = Output::new(path, &[&self.site])?;
        match path.canonicalize() {
            Ok(earlier) if AuditReport::is_at(&earlier) => {
                store::replace(&earlier, html.as_bytes())
                    .map_err(|error| cannot_write(path, &error))
            }
            _ => output.write(html.as_bytes()),
        }
    }
}

fn errors(report: &AuditReport) -> impl Iterator<Item = &Error> {
    let of_modules = report.findings().filter_map(|(_, finding)| finding.error.as_ref());
    report.buses.iter().filter_map(|bus| bus.failure.as_ref()).chain(of_modules)
}

/// Modules of a bus that are alike share a line. One that differs keeps its label.
fn findings(report: &AuditReport) -> String {
    let cells = |finding: &Finding| {
        let (listed, found) = (finding.listed.as_ref(), finding.found.as_ref());
        let name = found.and_then(|it| it.device_name()).or(listed.map(|it| &*it.device));
        let label = listed.and_then(|it| it.label.as_ref()).filter(|_| finding.status.differs());
        let detail = finding.detail.clone().unwrap_or_default();
        [
            or_unknown(name),
            or_unknown(found.and_then(|it| it.application_version())),
            finding.status.name().into(),
            label.map_or(detail.clone(), |label| format!("{label}: {detail}")),
        ]
    };
    let rows = report.buses.iter().flat_map(|bus| {
        let groups = grouped(bus.modules.iter().map(|finding| (finding.node, cells(finding))));
        groups.into_iter().map(|(nodes, [name, version, status, detail])| {
            [bus.name.clone(), ranges(&nodes), name, version, status, detail]
        })
    });
    let header = ["BUS", "NODE", "NAME", "VERSION", "STATUS", "DETAIL"].map(String::from);
    table([header].into_iter().chain(rows))
}

/// `5 ok, 1 missing`, of the statuses that `is_counted` accepts.
fn tally(report: &AuditReport, is_counted: fn(Status) -> bool) -> String {
    let mut statuses = Vec::from_iter(report.findings().map(|(_, finding)| finding.status));
    statuses.retain(|&status| is_counted(status));
    statuses.sort_unstable();
    let groups = statuses.chunk_by(Status::eq).rev();
    Vec::from_iter(groups.map(|same| format!("{} {}", same.len(), same[0].name()))).join(", ")
}

fn totals(report: &AuditReport) -> String {
    match report.findings().count() {
        0 => "No module is listed or answers.".into(),
        all => format!("{}: {}.", count(all, "module"), tally(report, |_| true)),
    }
}

/// A difference decides the exit code. Without one, so does whatever kept the audit from looking.
fn failure(report: &AuditReport) -> Option<Failure> {
    let of_buses = report.buses.iter().filter_map(|bus| Some((bus, bus.failure.as_ref()?)));
    let of_modules =
        report.findings().filter_map(|(bus, finding)| Some((bus, finding.error.as_ref()?)));
    let (mut causes, mut help): (Vec<_>, Vec<_>) = of_buses
        .chain(of_modules)
        .map(|(bus, error)| {
            (
                format!("{}: {error}", bus.name),
                format!("{}: {}", escape::line(&bus.name), error.help()),
            )
        })
        .unzip();
    help.dedup();
    let mut kind = worst(errors(report).map(|error| Failure::from(error.clone()).kind));
    let differences = tally(report, Status::differs);
    if !differences.is_empty() {
        kind = Some(Kind::Mismatch);
        causes.insert(0, format!("the site differs from its file: {differences}"));
        let statuses = report.findings().map(|(_, finding)| finding.status);
        help.extend(
            BTreeSet::from_iter(statuses.filter_map(next_step)).into_iter().map(Into::into),
        );
    }
    Some(Failure::new(kind?, causes.join("; "), help.join("\n")))
}

fn next_step(status: Status) -> Option<&'static str> {
    Some(match status {
        Status::Missing => "check the power, the cable and the bit rate of those that are missing",
        Status::Unexpected | Status::Replaced => {
            "`elmbflash inventory --update` lists the modules that are new or replaced"
        }
        Status::Outdated | Status::Corrupt | Status::Waiting => {
            "`elmbflash rollout --site` repairs the modules that are outdated, corrupt or waiting"
        }
        _ => return None,
    })
}

fn to_json(error: &Error) -> Value {
    Failure::from(error.clone()).to_json()
}

fn fields(bus: &AuditedBus, finding: &Finding) -> Value {
    let (listed, found) = (finding.listed.as_ref(), finding.found.as_ref());
    json!({
        "bus": bus.name,
        "node": finding.node.get(),
        "status": finding.status.name(),
        "detail": finding.detail,
        "label": listed.and_then(|it| it.label.as_ref()),
        "listed": listed.map(|it| json!({ "device": it.device, "serial": it.serial })),
        "name": found.and_then(|it| it.device_name()),
        "serial": found.and_then(|it| it.serial).map(serial_text),
        "version": found.and_then(|it| it.application_version()),
        "error": finding.error.as_ref().map(to_json),
    })
}
