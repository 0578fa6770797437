//! The details that some causes of failure carry.

use std::fmt;
use std::time::Duration;

use crate::{EepromChanges, Faults};

/// What a miniHV says of its high voltage. `None` stands for what it did not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Voltages {
    /// 2000h:1.
    pub set_volts: Option<u16>,
    /// 2000h:3, in 0.1 V whatever the firmware's unit.
    pub output_decivolts: Option<u32>,
    /// 2000h:5, in 0.1 V.
    pub bleeder_decivolts: Option<u32>,
    /// A request for one of these got no value, and the others show no voltage.
    pub unanswered: bool,
}

impl Voltages {
    pub(crate) const UNANSWERED: Self =
        Self { set_volts: None, output_decivolts: None, bleeder_decivolts: None, unanswered: true };

    /// The module itself warns of a residue above 50 V.
    const SAFE_DECIVOLTS: u32 = 500;

    pub(crate) fn are_on(self) -> bool {
        self.set_volts > Some(0)
            || self.output_decivolts.max(self.bleeder_decivolts) > Some(Self::SAFE_DECIVOLTS)
    }

    /// The start of a sentence about a supply that is treated as live.
    pub(crate) fn describe(self) -> String {
        format!("the supply {} live ({self})", if self.unanswered { "may be" } else { "is" })
    }
}

impl fmt::Display for Voltages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let volts = |decivolts: u32| format!("{}.{} V", decivolts / 10, decivolts % 10);
        let parts = [
            self.set_volts.map(|set| format!("set to {set} V")),
            self.output_decivolts.map(|output| format!("output {}", volts(output))),
            self.bleeder_decivolts.map(|bleeder| format!("bleeder {}", volts(bleeder))),
            self.unanswered.then(|| "a voltage request got no reply".into()),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

/// Why a bootloader at another node-ID is not certainly the module's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Doubt {
    /// The application or the bootloader gives no serial number.
    NoSerial,
    /// Their serial numbers differ.
    OtherSerial,
    /// More than one bootloader answers there.
    Several,
    /// Another module's application runs there.
    Occupied,
}

impl Doubt {
    /// The end of a sentence that says where the bootloader appeared.
    pub(super) fn clause(self) -> &'static str {
        match self {
            Self::NoSerial => "and no serial number shows that it is this module's",
            Self::OtherSerial => "with another serial number",
            Self::Several => "where more than one answers",
            Self::Occupied => "where another module runs, which a restart would reset too",
        }
    }
}

/// Why an application failed its trial.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// It never answered.
    Silent,
    /// The chip was reset for this cause, or the application started itself anew.
    Reset(Option<String>),
    /// It does not hand control back through 5E00h, so it could not be updated again.
    NoHandBack,
    /// It answered at first, and fell silent after running this long.
    FellSilent(Duration),
    /// It gives another name (1008h).
    Renamed {
        /// The old application's name.
        before: String,
        /// The new one's, if it gives any.
        after: Option<String>,
    },
    /// It reports these faults, which the old application did not.
    Faults(Faults),
    /// It changed these bytes of the EEPROM, which the old application leaves alone.
    Eeprom(EepromChanges),
}

impl Flaw {
    /// What to do about it.
    pub(super) fn help(&self) -> &'static str {
        match self {
            Self::Renamed { .. } => "check the image; if the name is to change, add --accept name",
            Self::Faults(_) => "mend the application; if that is expected, add --accept faults",
            Self::Eeprom(_) => "mend the application; if that is intended, add --accept eeprom",
            Self::Reset(Some(cause)) if cause.contains("watchdog") => {
                "mend the application. On trial it must feed or stop the watchdog within 2 s of \
                 its start; --no-watchdog tries a healthy one that takes longer"
            }
            _ => "mend the application; the transfer itself was verified",
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => f.write_str("it does not answer"),
            Self::Reset(Some(cause)) => write!(f, "it hung or crashed (reset cause: {cause})"),
            Self::Reset(None) => f.write_str("it starts itself anew"),
            Self::NoHandBack => f.write_str("it does not hand control back through 5E00h"),
            Self::FellSilent(after) => write!(f, "it fell silent after {} s", after.as_secs()),
            Self::Renamed { before, after: Some(after) } => {
                write!(f, "it calls itself {after:?}, not {before:?}")
            }
            Self::Renamed { before, after: None } => {
                write!(f, "it gives no name, where the old one gave {before:?}")
            }
            Self::Faults(faults) => write!(f, "it reports a new fault: {faults}"),
            Self::Eeprom(changes) => write!(f, "it changed the EEPROM: {changes}"),
        }
    }
}

/// A serial number as NIKHEF writes it, such as `M016`, or else in hexadecimal.
pub fn serial_text(serial: u32) -> String {
    let bytes = serial.to_le_bytes();
    if bytes.iter().all(u8::is_ascii_alphanumeric) {
        bytes.map(char::from).iter().collect()
    } else {
        format!("{serial:08X}h")
    }
}
