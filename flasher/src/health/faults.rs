//! The faults that an application reports, and which of them are new.

use std::fmt;

use elmbflash_protocol::emergency::Emergency as LifeCycle;

use crate::Emergency;

/// CiA 301's meaning of each bit of 1001h.
const ERROR_BITS: [&str; 8] = [
    "generic",
    "current",
    "voltage",
    "temperature",
    "communication",
    "device profile",
    "reserved",
    "manufacturer-specific",
];

/// What an application says is wrong. It displays as a list in words.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Faults {
    /// 1001h, or 0 if the application lacks it.
    pub error_register: u8,
    /// 1002h, or 0 if the application lacks it.
    pub status_register: u32,
    /// One emergency for each fault; see [`add`](Self::add).
    pub emergencies: Vec<Emergency>,
}

impl Faults {
    /// Adds `emergency`, unless it repeats a fault or reports none.
    pub fn add(&mut self, emergency: Emergency) {
        if self.lacks(emergency) {
            self.emergencies.push(emergency);
        }
    }

    /// Adds all that `other` holds.
    pub fn merge(&mut self, other: &Self) {
        self.error_register |= other.error_register;
        self.status_register |= other.status_register;
        other.emergencies.iter().for_each(|&emergency| self.add(emergency));
    }

    /// Whether nothing is wrong.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The faults that are not among the `known` ones.
    #[must_use]
    pub fn beyond(&self, known: &Self) -> Self {
        Self {
            error_register: self.error_register & !known.error_register,
            status_register: self.status_register & !known.status_register,
            emergencies: self.emergencies.iter().copied().filter(|&it| known.lacks(it)).collect(),
        }
    }

    fn lacks(&self, emergency: Emergency) -> bool {
        let kind = kind_of(emergency);
        kind.is_some() && self.emergencies.iter().all(|&known| kind_of(known) != kind)
    }

    /// Whether `emergency` reports a fault.
    pub(crate) fn is_fault(emergency: Emergency) -> bool {
        kind_of(emergency).is_some()
    }
}

/// The bytes that tell one fault from another. The others hold counts, readings and a toggle bit.
fn kind_of(emergency: Emergency) -> Option<(u16, u8, u8)> {
    let [.., fault, block, _, _, _] = emergency.0;
    match (emergency.code(), fault) {
        _ if LifeCycle::parse(&emergency.0).is_some() => None,
        // An error has cleared.
        (0x0000, _) => None,
        // A reset is seen as such. This report of it also follows a jump by the watchdog.
        (0x5000, 0xF0) => None,
        // Each block of NIKHEF's stored settings fails by itself.
        (code @ 0x5000, 0x41 | 0x42) => Some((code, fault, block)),
        (code @ (0x5000 | 0x6000 | 0xFF00), _) => Some((code, fault, 0)),
        (code, _) => Some((code, 0, 0)),
    }
}

/// The meaning of a bit of 1002h, from the miniHV's manual.
fn minihv_status(bit: usize) -> Option<&'static str> {
    Some(match bit {
        0..=2 => "the ADC fails",
        8 => "no voltage calibration",
        9 => "no current calibration",
        10 | 11 => "the multiplier board is not recognised",
        12 => "the 60 V supply fails",
        13 => "the high voltage has tripped",
        14 => "the driver's PWM is off",
        _ => return None,
    })
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = |register: u32| (0..32).filter(move |bit| register >> bit & 1 != 0);
        let errors = bits(self.error_register.into())
            .map(|bit| format!("a {} error (1001h, bit {bit})", ERROR_BITS[bit]));
        let status = bits(self.status_register).map(|bit| match minihv_status(bit) {
            Some(meaning) => format!("a status bit (1002h, bit {bit}; on a miniHV: {meaning})"),
            None => format!("a status bit that its manual explains (1002h, bit {bit})"),
        });
        let emergencies = self.emergencies.iter().map(Emergency::to_string);
        f.write_str(&emergencies.chain(errors).chain(status).collect::<Vec<_>>().join(", "))
    }
}
