//! The changes that a release is meant to make.

use std::str::FromStr;

/// The changes that do not fail a trial or a test. It parses from a list such as `name,eeprom`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Accept {
    /// The application gives another name.
    pub name: bool,
    /// The application changes the EEPROM.
    pub eeprom: bool,
    /// The application reports faults that the old one did not.
    pub faults: bool,
}

impl FromStr for Accept {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut accept = Self::default();
        for word in list.split(',') {
            match word.trim().to_ascii_lowercase().as_str() {
                "name" => accept.name = true,
                "eeprom" => accept.eeprom = true,
                "faults" => accept.faults = true,
                _ => return Err("expected name, eeprom or faults, separated by commas".into()),
            }
        }
        Ok(accept)
    }
}

/// Joins the lists of an option that is given more than once.
impl FromIterator<Accept> for Accept {
    fn from_iter<I: IntoIterator<Item = Accept>>(lists: I) -> Self {
        lists.into_iter().fold(Self::default(), |all, one| Self {
            name: all.name || one.name,
            eeprom: all.eeprom || one.eeprom,
            faults: all.faults || one.faults,
        })
    }
}
