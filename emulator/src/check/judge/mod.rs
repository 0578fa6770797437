//! From what the image and its control did to a [`Report`]. Everything here is a pure function.
//!
//! | The image | The control | Result |
//! |---|---|---|
//! | does not start, restarts or falls silent | runs, or there is none | fail |
//! | the same, while it waits for something outside the chip | | undecided |
//! | the same | does not run either | undecided |
//! | reports a fault, or commands another node | does so too | warning |
//! | reports a fault | does not start | undecided |
//! | changes the serial number, the node-ID or the calibration | | fail |
//! | changes other EEPROM bytes | runs, and leaves them alone | fail |
//! | the same | writes them too, or there is none | warning |

mod effects;
mod faults;
mod hand_back;
mod identity;
mod running;
#[cfg(test)]
mod tests;

use elmbflash_flasher::Accept;

use super::observation::{Moment, Observation};
use super::{Check, Outcome, Report, Subject, Symbols};
use crate::Rule;
pub(super) use effects::protected_changes;

/// All that a verdict rests on.
pub(super) struct Case<'a> {
    pub image: &'a Observation,
    pub control: Option<&'a Observation>,
    pub clock: u32,
    pub bitrate: u32,
    /// The names that the user and the signature give.
    pub device: Option<&'a str>,
    pub signed_for: Option<&'a str>,
    /// `None` if the image has no CRC.
    pub crc: Option<u16>,
    pub eeprom_is_made_up: bool,
    pub accept: Accept,
    pub symbols: &'a Symbols,
}

/// Something that a check has found. With [`Outcome::Pass`] it is a warning.
struct Finding {
    outcome: Outcome,
    /// What the application did, as a clause.
    deed: String,
    moment: Option<Moment>,
    /// What follows the time and the place.
    remark: Option<String>,
}

impl Finding {
    fn new(outcome: Outcome, deed: impl Into<String>) -> Self {
        Self { outcome, deed: deed.into(), moment: None, remark: None }
    }

    fn fail(deed: impl Into<String>) -> Self {
        Self::new(Outcome::Fail, deed)
    }

    fn warning(deed: impl Into<String>) -> Self {
        Self::new(Outcome::Pass, deed)
    }

    fn at<'a>(self, moment: impl Into<Option<&'a Moment>>) -> Self {
        Self { moment: moment.into().cloned(), ..self }
    }

    fn with(self, remark: impl Into<String>) -> Self {
        Self { remark: Some(remark.into()), ..self }
    }

    /// The same finding with another `outcome`, for the reason in `remark`.
    fn becomes(self, outcome: Outcome, remark: impl Into<String>) -> Self {
        Self { outcome, ..self }.with(remark)
    }

    /// A failure that `--accept word` turns into a warning.
    fn unless_accepted(self, is_accepted: bool, word: &str) -> Self {
        if is_accepted {
            return self.becomes(Outcome::Pass, "that is accepted");
        }
        let option = format!("--accept {word} allows that");
        let remark = self.remark.iter().chain([&option]).cloned().collect::<Vec<_>>().join("; ");
        self.with(remark)
    }

    fn describe(&self, symbols: &Symbols) -> String {
        let mut text = self.deed.clone();
        if let Some(Moment { occasion, after, addresses }) = &self.moment {
            text += &format!(", {:.2} s into its run after {occasion}", after.as_secs_f64());
            text.extend(symbols.describe(addresses).map(|place| format!(", {place}")));
        }
        text.extend(self.remark.iter().map(|remark| format!(" ({remark})")));
        text
    }
}

pub(super) fn judge(case: &Case) -> Report {
    let image = case.image;
    if let Some(error) = &image.not_installed {
        let reason = format!("it cannot be installed: {error}");
        return Report::not_run(Outcome::Fail, reason, case.clock);
    }
    let findings = [
        running::start(case),
        identity::identity(case),
        running::health(case),
        effects::eeprom(case),
        effects::other_nodes(case),
        hand_back::hand_back(case),
    ];
    let checks = Subject::ALL.into_iter().zip(&findings);
    let checks = checks.map(|(subject, findings)| conclude(subject, findings, case.symbols));
    let mut warnings: Vec<String> = Vec::new();
    let rules = broken_rules(image);
    for finding in findings.iter().flatten().chain(&rules).filter(|it| it.outcome == Outcome::Pass)
    {
        warnings.push(finding.describe(case.symbols));
    }
    let arrivals = image
        .starts
        .iter()
        .filter(|start| start.mishap.as_ref().is_none_or(|it| !it.is_before_arrival));
    let running_control = case.control.filter(|control| control.has_arrived());
    Report {
        warnings,
        name: image.name().map(Into::into),
        version: image.version().map(Into::into),
        startup_time: arrivals.filter_map(|it| Some(it.arrival.as_ref()?.moment.after)).max(),
        deepest_stack: Some(image.deepest_stack),
        rewritten: running_control.map(|control| control.eeprom.written.clone()),
        ..Report::of(checks.collect(), case.clock)
    }
}

/// The worst findings decide a check.
fn conclude(subject: Subject, findings: &[Finding], symbols: &Symbols) -> Check {
    let outcome = findings.iter().map(|finding| finding.outcome).max().unwrap_or(Outcome::Pass);
    if outcome == Outcome::Pass {
        return Check::new(subject, outcome, None);
    }
    let deciding = || findings.iter().filter(|finding| finding.outcome == outcome);
    let message = deciding().map(|it| it.describe(symbols)).collect::<Vec<_>>().join("; ");
    let moment = deciding().find_map(|finding| finding.moment.as_ref());
    let address = moment.and_then(|moment| moment.addresses.first().copied());
    Check {
        occasion: moment.map(|moment| moment.occasion),
        time: moment.map(|moment| moment.after),
        address: address.map(|address| address.0),
        function: address.and_then(|address| symbols.function(address)).map(Into::into),
        ..Check::new(subject, outcome, Some(message))
    }
}

/// One warning for each rule, at the first place that broke it.
fn broken_rules(image: &Observation) -> Vec<Finding> {
    let mut seen: Vec<Rule> = Vec::new();
    let mut findings = Vec::new();
    for (rule, moment) in &image.broken_rules {
        if !seen.contains(rule) {
            seen.push(*rule);
            findings.push(
                Finding::warning(format!("it breaks a rule of the datasheet: {rule}")).at(moment),
            );
        }
    }
    findings
}
