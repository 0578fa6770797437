//! What the application does to its EEPROM and to other nodes.

use std::collections::BTreeSet;

use elmbflash_flasher::EepromChanges;
use elmbflash_images::same_device;
use elmbflash_protocol::eeprom::{NODE_ID, SERIAL_NUMBER};

use super::{Case, Finding};
use crate::check::frames::describe;
use crate::check::observation::{Moment, Observation};

/// The device whose calibration has a known place.
const MINIHV: &str = "MiHV";
const MOST_FRAMES_NAMED: usize = 3;

/// The changes that `image` makes to the serial number, the node-ID and the calibration. Another
/// device may keep other data in the place of a miniHV's calibration, and its `control` shows that.
pub(in crate::check) fn protected_changes(
    image: &Observation,
    control: &Observation,
) -> EepromChanges {
    let is_minihv = control.name().is_none_or(|name| same_device(name, MINIHV));
    let is_own = |address| {
        !is_minihv
            && !(SERIAL_NUMBER..=NODE_ID).contains(&address)
            && control.eeprom.written.contains(&address)
    };
    let eeprom = &image.eeprom;
    let is_protected =
        |&address: &u16| !is_own(address) && eeprom.changes_at(|it| it == address).is_grave();
    let protected: BTreeSet<u16> = eeprom.changes().addresses().filter(is_protected).collect();
    eeprom.changes_at(|address| protected.contains(&address))
}

pub(super) fn eeprom(case: &Case) -> Vec<Finding> {
    let eeprom = &case.image.eeprom;
    let control = case.control.filter(|control| control.has_arrived());
    let protected = protected_changes(case.image, control.unwrap_or(&Observation::default()));
    let other = eeprom.changes_at(|address| protected.addresses().all(|it| it != address));
    let new = control.map(|control| other.beyond(&control.eeprom.written)).unwrap_or_default();
    let new_addresses: BTreeSet<u16> = new.addresses().collect();
    let excused: BTreeSet<u16> =
        other.addresses().filter(|it| !new_addresses.contains(it)).collect();
    let excused = eeprom.changes_at(|address| excused.contains(&address));

    let finding = |changes: &EepromChanges, grade: fn(String) -> Finding| {
        let moments = changes.addresses().filter_map(|address| eeprom.changed.get(&address));
        let first = moments.min_by_key(|moment| order(moment));
        (!changes.is_empty()).then(|| grade(format!("it changes the EEPROM: {changes}")).at(first))
    };
    let failures = [
        finding(&protected, Finding::fail),
        finding(&new, Finding::fail).map(|finding| finding.with("the old release does not")),
    ];
    let failures =
        failures.into_iter().flatten().map(|it| it.unless_accepted(case.accept.eeprom, "eeprom"));
    failures.chain(finding(&excused, Finding::warning)).collect()
}

fn order(moment: &Moment) -> (u8, std::time::Duration) {
    (moment.occasion as u8, moment.after)
}

pub(super) fn other_nodes(case: &Case) -> Vec<Finding> {
    let old = case.control.map_or(&[][..], |control| &control.strays);
    let (mut failures, mut warnings) = (Vec::new(), Vec::new());
    for (frame, stray, moment) in &case.image.strays {
        let deed = format!("it sends {stray} ({})", describe(frame));
        let is_old = old.iter().any(|(known, kind, _)| known.id() == frame.id() && kind == stray);
        match (stray.is_command(), is_old) {
            (true, false) => failures.push(Finding::fail(deed).at(moment)),
            (true, true) => {
                warnings.push(Finding::warning(deed).at(moment).with("so does the old release"))
            }
            (false, false) => warnings.push(Finding::warning(deed).at(moment)),
            (false, true) => {}
        }
    }
    [failures, warnings]
        .into_iter()
        .flat_map(|all| all.into_iter().take(MOST_FRAMES_NAMED))
        .collect()
}
