//! What a command has to say at its end.

use std::time::Duration;

use elmbflash_flasher::Estimate;
use serde_json::{Value, json};

use crate::failure::Failure;

/// A result in both its forms. It may come with a failure, as when one module of many failed.
pub struct Report {
    pub text: String,
    /// An object.
    pub fields: Value,
    pub failure: Option<Failure>,
}

impl Report {
    pub fn new(text: impl Into<String>, fields: Value) -> Self {
        Self { text: text.into(), fields, failure: None }
    }

    #[must_use]
    pub fn failing(self, failure: Option<Failure>) -> Self {
        Self { failure, ..self }
    }
}

impl From<Failure> for Report {
    fn from(failure: Failure) -> Self {
        Self::new("", json!({})).failing(Some(failure))
    }
}

/// `1 module`, `2 modules`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `40 s`, `3 min`, `1.5 h`.
pub fn rough_time(time: Duration) -> String {
    match time.as_secs_f64().round() {
        seconds @ ..=120.0 => format!("{seconds} s"),
        seconds @ ..=5400.0 => format!("{:.0} min", seconds / 60.0),
        seconds => format!("{:.1} h", seconds / 3600.0),
    }
}

pub fn expected_time(estimate: Estimate) -> String {
    format!(
        "This takes about {} with elmbflash's bootloader, or {} with NIKHEF's.",
        rough_time(estimate.ours),
        rough_time(estimate.foreign)
    )
}

pub fn hex_digits(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
