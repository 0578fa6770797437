//! Which of the faults that the application reports count against it.

use elmbflash_flasher::Faults;

use super::running::{FIRST_START, is_first_start_only};
use super::{Case, Finding};
use crate::check::Outcome;
use crate::check::observation::{Observation, Start};

pub(super) fn faults(case: &Case) -> Vec<Finding> {
    let control = case.control.filter(|control| control.has_arrived());
    let mut known = control.map(Observation::faults).unwrap_or_default();
    let all = case.image.faults();
    let shared = all.beyond(&all.beyond(&known));
    let mut findings = Vec::new();
    if !shared.is_empty() {
        findings
            .push(Finding::warning(format!("it reports what the control reports too: {shared}")));
    }
    let mut counted = Faults::default();
    let mut first = None;
    for start in &case.image.starts {
        for (faults, moment) in &start.faults {
            let new = faults.beyond(&known);
            known.merge(&new);
            let shows = |later: &Start| later.faults.iter().any(|(it, _)| new.beyond(it) != new);
            if new.is_empty() {
                continue;
            } else if is_first_start_only(case, start, shows) {
                findings.push(
                    Finding::warning(format!("it reports {new}")).at(moment).with(FIRST_START),
                );
            } else {
                counted.merge(&new);
                first.get_or_insert(moment);
            }
        }
    }
    if let Some(moment) = first {
        let finding = Finding::fail(format!("it reports a fault: {counted}")).at(moment);
        findings.push(match (case.control, control) {
            _ if case.accept.faults => finding.unless_accepted(true, "faults"),
            (None, _) => finding
                .with("if the missing board is the cause, give the release in service with --from")
                .unless_accepted(false, "faults"),
            (Some(_), None) => finding.becomes(
                Outcome::Undecided,
                "the missing board may be the cause, and the control does not run to show that",
            ),
            (Some(_), Some(_)) => {
                finding.with("the control does not").unless_accepted(false, "faults")
            }
        });
    }
    findings
}
