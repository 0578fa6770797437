//! What got worse in a module through an update. These are pure functions: the trial on a real
//! module and the test on an emulated one both judge by them.

mod accept;
mod eeprom;
mod faults;

use std::collections::BTreeSet;

use elmbflash_images::same_device;

use crate::Flaw;
pub use accept::Accept;
pub use eeprom::EepromChanges;
pub use faults::Faults;

/// A module as it was before an update. Start from [`Baseline::default`] and set what is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Baseline {
    /// The application's name (1008h).
    pub name: Option<String>,
    /// Its version and minor version (100Ah).
    pub version: Option<String>,
    /// The faults that it reported. `None` if it was not seen running.
    pub faults: Option<Faults>,
    /// The whole EEPROM.
    pub eeprom: Option<Vec<u8>>,
    /// The addresses in the EEPROM that it rewrites by itself. `None` if it was not watched.
    pub rewritten: Option<BTreeSet<u16>>,
}

impl Baseline {
    /// What is wrong with an application that gives this `name` and reports these `faults`.
    pub(crate) fn judge_application(
        &self,
        name: Option<&str>,
        faults: &Faults,
        accept: Accept,
    ) -> Option<Flaw> {
        if let Some(before) = self.name.as_deref().filter(|_| !accept.name)
            && !name.is_some_and(|name| same_device(name, before))
        {
            return Some(Flaw::Renamed { before: before.into(), after: name.map(Into::into) });
        }
        let new = faults.beyond(self.faults.as_ref()?);
        (!new.is_empty() && !accept.faults).then_some(Flaw::Faults(new))
    }

    /// The changes in the EEPROM `now` that the old application does not make by itself.
    pub(crate) fn own_changes(&self, now: &[u8]) -> EepromChanges {
        let changes = EepromChanges::between(self.eeprom.as_deref().unwrap_or_default(), now);
        changes.beyond(self.rewritten.as_ref().unwrap_or(&BTreeSet::new()))
    }

    /// Those changes, if they count. If the old application was not watched, any byte may be its
    /// boot counter, so they count only with the serial number, the node-ID or the calibration.
    pub(crate) fn harmful_changes(&self, now: &[u8]) -> Option<EepromChanges> {
        let changes = self.own_changes(now);
        (changes.is_grave() || self.rewritten.is_some() && !changes.is_empty()).then_some(changes)
    }

    /// What is wrong with the EEPROM `now`.
    pub(crate) fn judge_eeprom(&self, now: &[u8], accept: Accept) -> Option<Flaw> {
        self.harmful_changes(now).filter(|_| !accept.eeprom).map(Flaw::Eeprom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Emergency;

    const ADC_BROKEN: Emergency = Emergency([0x00, 0x50, 0x80, 0x04, 1, 0, 0, 0]);
    const SETTINGS_REJECTED: Emergency = Emergency([0x00, 0x50, 0x80, 0x42, 6, 2, 0, 0]);

    fn faults(error_register: u8, status_register: u32, emergencies: &[Emergency]) -> Faults {
        let mut faults = Faults { error_register, status_register, ..Faults::default() };
        emergencies.iter().for_each(|&emergency| faults.add(emergency));
        faults
    }

    #[test]
    fn only_another_name_or_a_new_fault_fails_an_application() {
        let old = faults(0x80, 0x01, &[ADC_BROKEN]);
        let before = Baseline {
            name: Some("MiHV".into()),
            faults: Some(old.clone()),
            ..Baseline::default()
        };
        let toggled = Emergency([0x00, 0x50, 0x80, 0x04, 1, 0, 0, 0x80]);
        let cleared = Emergency([0; 8]);
        for (name, now, accepted, flaw) in [
            (Some("MiHV"), old.clone(), "", None),
            (Some("MiHV"), faults(0, 0, &[]), "", None),
            (Some("MiHV"), faults(0x80, 0x01, &[toggled, cleared]), "", None),
            (Some("BATC"), old.clone(), "", Some("it calls itself \"BATC\", not \"MiHV\"")),
            (None, old.clone(), "faults", Some("it gives no name")),
            (Some("BATC"), old.clone(), "name", None),
            (Some("MiHV"), faults(0x80, 0x01, &[SETTINGS_REJECTED]), "", Some("settings")),
            (Some("MiHV"), faults(0x84, 0x01, &[]), "name", Some("voltage error (1001h, bit 2)")),
            (Some("MiHV"), faults(0x80, 0x101, &[]), "", Some("1002h, bit 8")),
            (Some("MiHV"), faults(0x84, 0x101, &[SETTINGS_REJECTED]), "faults", None),
        ] {
            let accept =
                if accepted.is_empty() { Accept::default() } else { accepted.parse().unwrap() };
            let found = before.judge_application(name, &now, accept).map(|flaw| flaw.to_string());
            assert_eq!(found.is_some(), flaw.is_some(), "{name:?} {now:?}: {found:?}");
            assert!(found.iter().zip(flaw).all(|(text, part)| text.contains(part)), "{found:?}");
        }
        let unseen = Baseline::default();
        assert_eq!(unseen.judge_application(Some("BATC"), &old, Accept::default()), None);
    }

    #[test]
    fn only_bytes_that_the_old_application_leaves_alone_fail_the_eeprom() {
        let mut eeprom = vec![0x11; 2048];
        eeprom[0x300] = 0xFF;
        let counter = Some(BTreeSet::from([0x300]));
        type Row<'a> = (&'a Option<BTreeSet<u16>>, &'a [(usize, u8)], Option<&'a str>);
        let rows: [Row; 9] = [
            (&counter, &[], None),
            (&counter, &[(0x300, 7), (0xA1, 0), (0xFE, 0)], None),
            // The counter carries into its next byte.
            (&counter, &[(0x300, 0), (0x301, 0x12)], None),
            (&counter, &[(0x300, 0), (0x301, 0)], Some("0301h")),
            (&counter, &[(0xA0, 0)], Some("00A0h (settings)")),
            (&counter, &[(0x200, 0), (0x201, 0)], Some("0200h to 0201h (calibration)")),
            (&counter, &[(0x7FF, 0)], Some("07FFh")),
            (&None, &[(0x300, 7)], None),
            (&None, &[(0x100, 0)], Some("0100h (serial number)")),
        ];
        for (rewritten, writes, flaw) in rows {
            let (eeprom, rewritten) = (Some(eeprom.clone()), rewritten.clone());
            let mut now = eeprom.clone().unwrap();
            writes.iter().for_each(|&(at, byte)| now[at] = byte);
            let before = Baseline { eeprom, rewritten, ..Baseline::default() };
            let found = before.judge_eeprom(&now, Accept::default()).map(|flaw| flaw.to_string());
            assert_eq!(found.is_some(), flaw.is_some(), "{writes:?}: {found:?}");
            assert!(found.iter().zip(flaw).all(|(text, part)| text.contains(part)), "{found:?}");
            assert_eq!(before.judge_eeprom(&now, "eeprom".parse().unwrap()), None);
        }
    }
}
