//! What a module was like before its erase, as the journal keeps it.

use std::collections::BTreeSet;

use elmbflash_flasher::{Baseline, Emergency, Faults};
use serde::{Deserialize, Serialize};

use super::store::Stored;

/// A [`Baseline`], with the name of the EEPROM's backup in place of its bytes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredBaseline {
    name: Option<String>,
    version: Option<String>,
    faults: Option<StoredFaults>,
    pub eeprom: Option<Stored>,
    pub rewritten: Option<BTreeSet<u16>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct StoredFaults {
    error_register: u8,
    status_register: u32,
    emergencies: Vec<[u8; 8]>,
}

impl StoredBaseline {
    pub fn new(baseline: &Baseline, eeprom: Option<Stored>) -> Self {
        let faults = baseline.faults.as_ref().map(|faults| StoredFaults {
            error_register: faults.error_register,
            status_register: faults.status_register,
            emergencies: faults.emergencies.iter().map(|emergency| emergency.0).collect(),
        });
        let Baseline { name, version, rewritten, .. } = baseline.clone();
        Self { name, version, faults, eeprom, rewritten }
    }

    /// For a module of which only the name and the EEPROM are known.
    pub fn of_name(name: Option<String>, eeprom: Option<Stored>) -> Self {
        Self { name, eeprom, ..Self::default() }
    }

    pub fn with_eeprom(self, eeprom: Option<Vec<u8>>) -> Baseline {
        let mut baseline = Baseline::default();
        (baseline.name, baseline.version) = (self.name, self.version);
        (baseline.eeprom, baseline.rewritten) = (eeprom, self.rewritten);
        baseline.faults = self.faults.map(|stored| {
            let mut faults = Faults::default();
            faults.error_register = stored.error_register;
            faults.status_register = stored.status_register;
            faults.emergencies = stored.emergencies.into_iter().map(Emergency).collect();
            faults
        });
        baseline
    }
}
