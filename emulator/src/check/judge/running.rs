//! Whether the application starts, and keeps running.

use std::time::Duration;

use super::faults::faults;
use super::{Case, Finding};
use crate::check::clock::{clock_for, crystal_near};
use crate::check::observation::{Mishap, MishapKind, Observation, Start};
use crate::check::{Occasion, Outcome, kilobits, megahertz};
use crate::{Outside, Rule};

/// A trial waits no longer than this for an application to start.
const TRIAL_START_TIME: Duration = Duration::from_secs(12);
/// A control system's requests commonly time out after this.
const NOTABLE_PAUSE: Duration = Duration::from_secs(2);
const MOST_WAITS_NAMED: usize = 4;

pub(super) fn start(case: &Case) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut failures = Vec::new();
    for start in &case.image.starts {
        match failure_to_start(case, start) {
            Some(finding)
                if is_first_start_only(case, start, |it| failure_to_start(case, it).is_some()) =>
            {
                findings.push(finding.becomes(Outcome::Pass, FIRST_START));
            }
            failure => failures.extend(failure),
        }
    }
    let control = case.control.and_then(|control| control_does_not_start(case, control));
    match (worst(failures), control) {
        (Some(failure), control) => findings.push(weigh(case, failure, control)),
        (None, Some(control)) => {
            findings.push(Finding::warning(format!("the control does not run: {}", control.deed)));
        }
        (None, None) => {}
    }
    let mut arrivals = case.image.starts.iter().filter_map(|start| start.arrival.as_ref());
    if arrivals.clone().any(|arrival| !arrival.is_boot_up) {
        findings.push(Finding::warning("it sends no boot-up message"));
    }
    if let Some(late) = arrivals.find(|arrival| arrival.moment.after > TRIAL_START_TIME) {
        let (time, limit) = (late.moment.after.as_secs(), TRIAL_START_TIME.as_secs());
        findings.push(Finding::warning(format!(
            "it takes {time} s to start, and a trial waits only {limit} s"
        )));
    }
    findings
}

pub(super) fn health(case: &Case) -> Vec<Finding> {
    let image = case.image;
    if !image.has_arrived() {
        return vec![Finding::new(Outcome::Skipped, "it never started")];
    }
    let mut findings = faults(case);
    let failures = image.starts.iter().filter_map(|start| failure_to_run(case, start));
    if let Some(failure) = worst(failures.collect()) {
        let control = case.control.and_then(|control| {
            let failure = control.starts.iter().find_map(|start| failure_to_run(case, start));
            control_does_not_start(case, control).or(failure)
        });
        findings.push(weigh(case, failure, control));
    } else if let Some(pause) = image.starts.iter().map(|start| start.longest_pause).max()
        && pause > NOTABLE_PAUSE
    {
        findings.push(Finding::warning(format!(
            "it left a request unanswered for {:.1} s",
            pause.as_secs_f64()
        )));
    }
    findings
}

pub(super) const FIRST_START: &str =
    "only at its first start, when it initialised the blank EEPROM";

/// Whether `start` met a blank EEPROM and wrote to it, and no later start `shows` the same.
pub(super) fn is_first_start_only(
    case: &Case,
    start: &Start,
    shows: impl Fn(&Start) -> bool,
) -> bool {
    let Observation { starts, eeprom, .. } = case.image;
    let met_blank = case.eeprom_is_made_up && case.control.is_none_or(|it| !it.has_arrived());
    met_blank
        && start.occasion == Occasion::Update
        && start.arrival.is_some()
        && eeprom.changed.values().any(|moment| moment.occasion == Occasion::Update)
        && starts.len() > 1
        && !starts[1..].iter().any(shows)
}

fn failure_to_start(case: &Case, start: &Start) -> Option<Finding> {
    if let Some(mishap) = start.mishap.as_ref().filter(|mishap| mishap.is_before_arrival) {
        return Some(describe(case, mishap));
    }
    let arrival = start.arrival.as_ref().filter(|arrival| arrival.node != start.stored_node)?;
    let deed = format!(
        "it starts as node {}, although its EEPROM says {}",
        arrival.node, start.stored_node
    );
    Some(Finding::fail(deed).at(&arrival.moment))
}

fn failure_to_run(case: &Case, start: &Start) -> Option<Finding> {
    start.mishap.as_ref().filter(|mishap| !mishap.is_before_arrival).map(|it| describe(case, it))
}

fn control_does_not_start(case: &Case, control: &Observation) -> Option<Finding> {
    let not_installed = control.not_installed.as_ref().map(Finding::fail);
    not_installed.or_else(|| control.starts.iter().find_map(|start| failure_to_start(case, start)))
}

/// What the image's `failure` to start or to run means, given the `control`'s if it has one.
fn weigh(case: &Case, failure: Finding, control: Option<Finding>) -> Finding {
    let overflows = case.image.broken_rules.iter().any(|(rule, _)| *rule == Rule::StackOutsideSram);
    match control {
        Some(Finding { deed, remark, .. }) => {
            let remark = remark.map_or(String::new(), |remark| format!("; {remark}"));
            failure.becomes(
                Outcome::Undecided,
                format!("the control does not run either: {deed}{remark}"),
            )
        }
        // A stack that has run over the registers may have switched anything on.
        None if overflows => failure.becomes(Outcome::Fail, "its stack has overflowed"),
        None => failure,
    }
}

/// The first of the worst. A second start that fails in the same way adds nothing.
fn worst(findings: Vec<Finding>) -> Option<Finding> {
    findings.into_iter().rev().max_by_key(|finding| finding.outcome)
}

fn describe(case: &Case, mishap: &Mishap) -> Finding {
    let Mishap { kind, moment, is_before_arrival, waits } = mishap;
    let deed = match (*kind, is_before_arrival) {
        (MishapKind::Silence { bitrate: Some(rate) }, _) if rate != case.bitrate => {
            let (own, wanted) = (kilobits(rate), kilobits(case.bitrate));
            let clock = megahertz(crystal_near(clock_for(case.clock, rate, case.bitrate)));
            let finding = Finding::fail(format!("it uses {own}, and the bus has {wanted}"));
            let remark = format!("that suits a clock of {clock}, not {}", megahertz(case.clock));
            return finding.at((!is_before_arrival).then_some(moment)).with(remark);
        }
        (MishapKind::Silence { bitrate: None }, true) => {
            "it has not switched its CAN controller on".into()
        }
        (MishapKind::Silence { .. }, true) => "it has sent no boot-up message and no answer".into(),
        (MishapKind::Silence { .. }, false) => "it stops answering".into(),
        (MishapKind::Restart(cause), true) => {
            format!("it restarts before its boot-up message: {cause}")
        }
        (MishapKind::Restart(cause), false) => format!("it restarts: {cause}"),
        (MishapKind::SecondBootUp, _) => "it restarts: it sends its boot-up message again".into(),
    };
    waiting(Finding::fail(deed).at(moment), waits)
}

pub(super) fn waiting(finding: Finding, waits: &[Outside]) -> Finding {
    match list(waits) {
        Some(waits) => finding.becomes(
            Outcome::Undecided,
            format!("it waits for {waits}, and the board is not emulated"),
        ),
        None => finding,
    }
}

pub(super) fn list(waits: &[Outside]) -> Option<String> {
    let names: Vec<String> = waits.iter().take(MOST_WAITS_NAMED).map(Outside::to_string).collect();
    (!names.is_empty()).then(|| names.join(" or "))
}
