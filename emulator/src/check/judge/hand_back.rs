//! Whether the application hands control back.

use std::time::Duration;

use super::running::{list, waiting};
use super::{Case, Finding};
use crate::check::observation::HandBack;
use crate::check::{Outcome, kilobits};
use crate::{Reset, RestartCause};

/// A trial takes a later watchdog reset for a hang, and not for the hand-back.
const TRIAL_JUMP_TIME: Duration = Duration::from_millis(400);

pub(super) fn hand_back(case: &Case) -> Vec<Finding> {
    let Some(hand_back) = &case.image.hand_back else {
        return vec![Finding::new(Outcome::Skipped, "it was not running at the end")];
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
        it.error.is_some() && it.refusal.as_ref().is_some_and(|(code, _)| code.is_refusal())
    });
    let HandBack { refusal, restart, waits, bitrate, end, .. } = hand_back;
    vec![match (refusal, restart) {
        (Some((code, moment)), _) if code.is_refusal() => {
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
            match bitrate.filter(|&rate| rate != case.bitrate) {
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
