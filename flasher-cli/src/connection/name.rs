//! The value of `--bus`.

use std::fmt;
use std::str::FromStr;

use elmbflash_flasher::bus::{Adapter, BusError};

/// It prints as a text that parses again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BusName {
    Simulated,
    Adapter(Adapter),
}

impl BusName {
    /// What a trace calls the bus.
    pub fn interface(&self) -> &str {
        match self {
            Self::Simulated => "sim",
            Self::Adapter(adapter) => adapter.interface().unwrap_or("can0"),
        }
    }

    /// As [`interface`](Self::interface), for the bus with this index among those of one trace.
    pub fn interface_among_many(&self, index: usize) -> String {
        match self {
            Self::Adapter(adapter) if adapter.interface().is_none() => format!("bus{}", index + 1),
            _ => self.interface().into(),
        }
    }
}

impl FromStr for BusName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "sim" {
            return Ok(Self::Simulated);
        }
        let explain = |error: BusError| format!("{}, or sim", error.help());
        text.parse().map(Self::Adapter).map_err(explain)
    }
}

impl fmt::Display for BusName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Simulated => f.write_str("sim"),
            Self::Adapter(adapter) if adapter.interface() == Some("sim") => {
                f.write_str("socketcan:sim")
            }
            Self::Adapter(adapter) => adapter.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_prints_as_it_is_written() {
        for text in ["sim", "socketcan:sim", "can0", "slcan:COM3@57600", "slcan:[::1]:3333"] {
            assert_eq!(text.parse::<BusName>().unwrap().to_string(), text);
        }
    }
}
