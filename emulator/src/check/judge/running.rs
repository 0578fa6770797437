//! Whether the application starts, keeps running, and hands control back.

use std::time::Duration;

use elmbflash_flasher::Faults;

use super::{Case, Finding};
use crate::check::clock::{clock_for, crystal_near, is_near};
use crate::check::observation::{HandBack, Mishap, MishapKind, Observation, Start};
use crate::check::{Occasion, Outcome, is_refusal, kilobits, megahertz};
use crate::{Outside, Reset, RestartCause, Rule};

/// A trial waits no longer than this for an application to start.
const TRIAL_START_TIME: Duration = Duration::from_secs(12);
/// A trial takes a later watchdog reset for a hang, and not for the hand-back.
const TRIAL_JUMP_TIME: Duration = Duration::from_millis(400);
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
        (Some(failure), Some(control)) => {
            findings.push(failure.becomes(Outcome::Undecided, does_not_run(&control)))
        }
        (Some(failure), None) => findings.push(failure),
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
    let overflow = image.broken_rules.iter().find(|(rule, _)| *rule == Rule::StackOutsideSram);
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
        findings.push(match (control, overflow) {
            (Some(control), _) => failure.becomes(Outcome::Undecided, does_not_run(&control)),
            // A stack that has run over the registers may have switched anything on.
            (None, Some(_)) => failure.becomes(Outcome::Fail, "its stack has overflowed"),
            (None, None) => failure,
        });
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

pub(super) fn hand_back(case: &Case) -> Vec<Finding> {
    let Some(hand_back) = &case.image.hand_back else {
        return match case.image.identity.as_ref().zip(case.signed_for) {
            // Its accepted new name keeps the flasher from installing this very image again.
            Some(_) if case.accept.name && is_running_at_end(case.image) => {
                vec![Finding::warning(
                    "its hand-back was not tried, since it is signed for another name",
                )]
            }
            _ => vec![Finding::new(Outcome::Skipped, "the flasher could not ask it to")],
        };
    };
    let Some(error) = &hand_back.error else {
        return match &hand_back.restart {
            Some((RestartCause::Reset(Reset::Watchdog), delay, moment))
                if *delay > TRIAL_JUMP_TIME =>
            {
                let deed = format!(
                    "it hands control back by a watchdog reset {:.1} s later",
                    delay.as_secs_f64()
                );
                vec![Finding::warning(deed).at(moment).with("a trial takes that for a hang")]
            }
            _ => Vec::new(),
        };
    };
    let control = case.control.and_then(|control| control.hand_back.as_ref());
    let control_refuses = control.is_some_and(|it| {
        it.error.is_some() && it.refusal.as_ref().is_some_and(|(code, _)| is_refusal(*code))
    });
    let HandBack { refusal, restart, waits, bitrate, end, .. } = hand_back;
    vec![match (refusal, restart) {
        (Some((code, moment)), _) if is_refusal(*code) => {
            let deed =
                format!("it keeps refusing to hand control back, with SDO abort {:08X}h", code.0);
            let finding = Finding::fail(deed).at(moment);
            match (control_refuses, list(waits)) {
                (true, _) => finding.becomes(Outcome::Undecided, "the control refuses too"),
                (_, Some(waits)) => {
                    finding.becomes(Outcome::Undecided, format!("that may depend on {waits}"))
                }
                (_, None) => finding,
            }
        }
        (Some((code, moment)), _) => {
            let deed = format!(
                "it cannot be updated again: a write to 5E00h gets SDO abort {:08X}h",
                code.0
            );
            Finding::fail(deed).at(moment)
        }
        (None, Some((cause, _, moment))) => {
            let finding = Finding::fail(format!(
                "it cannot be updated again: after a write to 5E00h, {cause}"
            ));
            match bitrate.filter(|&rate| !is_near(rate, case.bitrate)) {
                Some(rate) => finding.at(moment).with(format!(
                    "the chip then uses {}: restore the clock prescaler before the jump",
                    kilobits(rate)
                )),
                None => finding.at(moment).with(error.clone()),
            }
        }
        (None, None) => {
            let finding = Finding::fail(
                "it cannot be updated again: it stays in control after a write to 5E00h",
            );
            waiting(finding.at(end), waits)
        }
    }]
}

fn is_running_at_end(image: &Observation) -> bool {
    image.starts.last().is_some_and(|start| start.arrival.is_some() && start.mishap.is_none())
}

const FIRST_START: &str = "only at its first start, when it initialised the blank EEPROM";

/// Whether `start` met a blank EEPROM and wrote to it, and no later start `shows` the same.
fn is_first_start_only(case: &Case, start: &Start, shows: impl Fn(&Start) -> bool) -> bool {
    let Observation { starts, eeprom, .. } = case.image;
    let met_blank = case.eeprom_is_made_up && case.control.is_none_or(|it| !it.has_arrived());
    met_blank
        && start.occasion == Occasion::Update
        && start.arrival.is_some()
        && eeprom.changed.values().any(|moment| moment.occasion == Occasion::Update)
        && starts.len() > 1
        && !starts[1..].iter().any(shows)
}

fn faults(case: &Case) -> Vec<Finding> {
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

fn does_not_run(control: &Finding) -> String {
    let remark = control.remark.as_ref().map_or(String::new(), |remark| format!("; {remark}"));
    format!("the control does not run either: {}{remark}", control.deed)
}

/// The first of the worst. A second start that fails in the same way adds nothing.
fn worst(findings: Vec<Finding>) -> Option<Finding> {
    findings.into_iter().rev().max_by_key(|finding| finding.outcome)
}

fn describe(case: &Case, mishap: &Mishap) -> Finding {
    let Mishap { kind, moment, is_before_arrival, waits } = mishap;
    let deed = match (*kind, is_before_arrival) {
        (MishapKind::Silence { bitrate: Some(rate) }, _) if !is_near(rate, case.bitrate) => {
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

fn waiting(finding: Finding, waits: &[Outside]) -> Finding {
    match list(waits) {
        Some(waits) => finding.becomes(
            Outcome::Undecided,
            format!("it waits for {waits}, and the board is not emulated"),
        ),
        None => finding,
    }
}

fn list(waits: &[Outside]) -> Option<String> {
    let names: Vec<String> = waits.iter().take(MOST_WAITS_NAMED).map(Outside::to_string).collect();
    (!names.is_empty()).then(|| names.join(" or "))
}
