//! The result of a test.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};

/// What a test says of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// No check failed, and none was left open.
    Pass,
    /// A check failed.
    Fail,
    /// No check failed, but the emulated chip cannot show whether the image is good.
    Undecided,
}

/// What came of one check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The application did what the check asks.
    Pass,
    /// The check could not be made, for a reason that another check gives.
    Skipped,
    /// The cause of what was seen may lie outside the chip.
    Undecided,
    /// The application did not do what the check asks.
    Fail,
}

/// The six checks. Each displays as what a good application does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Subject {
    /// It starts after an update and after a power-up, at the right bit rate and node-ID.
    Start,
    /// It gives the right name, and confirms its CRC.
    Identity,
    /// It keeps answering, never restarts, and reports no fault.
    Health,
    /// It leaves the serial number, the node-ID and the calibration alone.
    Eeprom,
    /// It commands no other node.
    OtherNodes,
    /// It hands control back, and can be updated again.
    HandBack,
}

/// Why the bootloader started the application. A test has these starts, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Occasion {
    /// The image has just been installed.
    Update,
    /// The power has been cycled.
    PowerUp,
    /// The application has handed control back, and has been installed again.
    SecondUpdate,
}

/// One check of a [`Report`]. The time and the place are those of its first finding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// Which check it is.
    #[serde(rename = "name")]
    pub subject: Subject,
    /// What came of it.
    #[serde(rename = "result")]
    pub outcome: Outcome,
    /// What was found, with when and where. It is `None` for a pass.
    pub message: Option<String>,
    /// The start after which it happened.
    pub occasion: Option<Occasion>,
    /// The time since that start.
    #[serde(rename = "time_s", serialize_with = "seconds")]
    pub time: Option<Duration>,
    /// The byte address of the instruction.
    pub address: Option<u32>,
    /// The function that holds that instruction, if symbols were given.
    pub function: Option<String>,
}

/// The result of a test.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The worst of the checks.
    pub verdict: Verdict,
    /// The six checks, in order.
    pub checks: Vec<Check>,
    /// What deserves a look, and fails nothing.
    pub warnings: Vec<String>,
    /// The chip's clock in Hz, or 0 if none was found for a copy.
    pub clock: u32,
    /// The application's name (1008h).
    pub name: Option<String>,
    /// Its version (100Ah).
    pub version: Option<String>,
    /// The longest time from one of its starts to its boot-up message.
    #[serde(rename = "startup_s", serialize_with = "seconds")]
    pub startup_time: Option<Duration>,
    /// The most bytes that its stack held.
    #[serde(rename = "stack_bytes")]
    pub deepest_stack: Option<u16>,
    /// The EEPROM addresses that the control wrote, even with the values that they had. It is `None`
    /// unless a control ran.
    #[serde(skip)]
    pub rewritten: Option<BTreeSet<u16>>,
}

impl Subject {
    pub(super) const ALL: [Self; 6] =
        [Self::Start, Self::Identity, Self::Health, Self::Eeprom, Self::OtherNodes, Self::HandBack];

    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Identity => "identity",
            Self::Health => "health",
            Self::Eeprom => "eeprom",
            Self::OtherNodes => "other-nodes",
            Self::HandBack => "hand-back",
        }
    }
}

impl Check {
    pub(super) fn new(subject: Subject, outcome: Outcome, message: Option<String>) -> Self {
        Self {
            subject,
            outcome,
            message,
            occasion: None,
            time: None,
            address: None,
            function: None,
        }
    }
}

impl Report {
    pub(super) fn of(checks: Vec<Check>, clock: u32) -> Self {
        let verdict = match checks.iter().map(|check| check.outcome).max() {
            Some(Outcome::Fail) => Verdict::Fail,
            Some(Outcome::Pass) => Verdict::Pass,
            _ => Verdict::Undecided,
        };
        Self {
            verdict,
            checks,
            warnings: Vec::new(),
            clock,
            name: None,
            version: None,
            startup_time: None,
            deepest_stack: None,
            rewritten: None,
        }
    }

    /// The report on an image that was never started, for this `reason`.
    pub(super) fn not_run(outcome: Outcome, reason: String, clock: u32) -> Self {
        let mut checks = Subject::ALL.map(|subject| Check::new(subject, Outcome::Skipped, None));
        checks[0] = Check::new(Subject::Start, outcome, Some(reason));
        Self::of(checks.into(), clock)
    }

    /// Why the image failed, or why the test is undecided. It is empty for a pass.
    pub fn reason(&self) -> String {
        let worst = self.checks.iter().map(|check| check.outcome).max();
        let deciding = self.checks.iter().filter(|check| Some(check.outcome) == worst);
        deciding.filter_map(|check| check.message.as_deref()).collect::<Vec<_>>().join("; ")
    }
}

fn seconds<S: Serializer>(time: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_micros() as f64 / 1e6).serialize(serializer)
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Undecided => "undecided",
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pass => "pass",
            Self::Skipped => "skipped",
            Self::Undecided => "undecided",
            Self::Fail => "fail",
        })
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Start => "starts at the bus's bit rate and its own node-ID",
            Self::Identity => "gives its name, and confirms its CRC",
            Self::Health => "keeps answering, with no restart and no fault",
            Self::Eeprom => "leaves the serial number, node-ID and calibration alone",
            Self::OtherNodes => "commands no other node",
            Self::HandBack => "hands control back, and can be updated again",
        })
    }
}

impl fmt::Display for Occasion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Update => "the update",
            Self::PowerUp => "the power-up",
            Self::SecondUpdate => "the second update",
        })
    }
}
