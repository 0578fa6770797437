//! Changes to an EEPROM, and which of them matter. The layout is that of NIKHEF's manuals.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::RangeInclusive;

use elmbflash_protocol::eeprom::{NODE_ID, SERIAL_NUMBER};

/// NIKHEF's applications copy their settings here at each start. A release that lays them out anew
/// changes these bytes although the old one seemed not to.
const WORKING_COPY: RangeInclusive<u16> = 0x00A1..=0x00FE;

const SETTINGS: RangeInclusive<u16> = 0x0001..=0x00A0;

/// The parts that only the factory or an operator may write.
const PROTECTED: [(RangeInclusive<u16>, &str); 3] = [
    (SERIAL_NUMBER..=NODE_ID - 1, "serial number"),
    (NODE_ID..=NODE_ID, "node-ID"),
    (0x0200..=0x0247, "calibration"),
];

/// The bytes of the longest counter that is allowed for.
const LONGEST_COUNTER: u16 = 4;

/// With more changed bytes than this, only their addresses are shown.
const MOST_VALUES_SHOWN: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Change {
    address: u16,
    was: u8,
    is: u8,
}

/// The bytes in which two copies of an EEPROM differ. It displays as their addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EepromChanges(Vec<Change>);

impl EepromChanges {
    /// Compares two copies, each from address 0.
    pub fn between(before: &[u8], after: &[u8]) -> Self {
        let bytes = (0..=u16::MAX).zip(before.iter().zip(after));
        let changes = bytes.map(|(address, (&was, &is))| Change { address, was, is });
        Self(changes.filter(|change| change.was != change.is).collect())
    }

    /// Leaves out what an application changes by itself: the `rewritten` addresses, a carry from a
    /// counter among them, and NIKHEF's working copy.
    #[must_use]
    pub fn beyond(&self, rewritten: &BTreeSet<u16>) -> Self {
        let is_own = |change: &Change| {
            WORKING_COPY.contains(&change.address)
                || rewritten.contains(&change.address)
                || self.is_carry(change, rewritten)
        };
        Self(self.0.iter().copied().filter(|change| !is_own(change)).collect())
    }

    /// Whether the byte went up by one while its neighbours, as far as a rewritten one, wrapped.
    fn is_carry(&self, change: &Change, rewritten: &BTreeSet<u16>) -> bool {
        let wrapped = |address: &u16| {
            let found = self.0.binary_search_by_key(address, |change| change.address);
            found.is_ok_and(|at| self.0[at].is < self.0[at].was)
        };
        let reaches_counter = |step: fn(u16, u16) -> u16| {
            let neighbours = (1..LONGEST_COUNTER).map(|distance| step(change.address, distance));
            neighbours.take_while(wrapped).any(|address| rewritten.contains(&address))
        };
        change.is == change.was.wrapping_add(1)
            && (reaches_counter(u16::wrapping_sub) || reaches_counter(u16::wrapping_add))
    }

    /// Whether the copies are equal.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the serial number, the node-ID or the calibration has changed.
    pub fn is_grave(&self) -> bool {
        self.addresses().any(|address| protected_part(address).is_some())
    }

    /// The changed addresses, in order.
    pub fn addresses(&self) -> impl Iterator<Item = u16> {
        self.0.iter().map(|change| change.address)
    }
}

fn protected_part(address: u16) -> Option<&'static str> {
    PROTECTED.iter().find(|(part, _)| part.contains(&address)).map(|&(_, name)| name)
}

fn part(address: u16) -> Option<&'static str> {
    protected_part(address).or(SETTINGS.contains(&address).then_some("settings"))
}

impl fmt::Display for EepromChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let follows = |a: &Change, b: &Change| {
            a.address + 1 == b.address && part(a.address) == part(b.address)
        };
        write!(f, "{} byte{} at ", self.0.len(), if self.0.len() == 1 { "" } else { "s" })?;
        for (index, run) in self.0.chunk_by(follows).enumerate() {
            let (first, last) = (run[0].address, run[run.len() - 1].address);
            write!(f, "{}{first:04X}h", if index == 0 { "" } else { ", " })?;
            if last != first {
                write!(f, " to {last:04X}h")?;
            }
            if let Some(part) = part(first) {
                write!(f, " ({part})")?;
            }
        }
        if f.alternate() && self.0.len() <= MOST_VALUES_SHOWN {
            let values = |value: fn(&Change) -> u8| {
                self.0.iter().map(|it| format!("{:02X}", value(it))).collect::<Vec<_>>().join(" ")
            };
            write!(f, ", from {} to {}", values(|it| it.was), values(|it| it.is))?;
        }
        Ok(())
    }
}
