//! The only answer to "is this the recorded module?".
//!
//! [`check`] judges what answers before a stop, and [`check_eeprom`] what the bootloader then reads.
//! [`Matches`] uses the first to find each of a journal's modules on the buses.

mod matches;

use std::collections::HashSet;

use elmbflash_flasher::{Cause, StoredCrc, serial_text};

use crate::record::{Entry, Holds, Release};
use crate::scan::Seen;
use crate::sites::SiteModule;
pub(crate) use matches::{Matches, Place, Rule};

/// Fails if `seen` may be another module than `entry`'s. With `force` the serial number need not
/// agree, as long as the module runs nothing that the record does not know.
pub(crate) fn check(
    entry: &Entry,
    release: &Release,
    seen: &Seen,
    force: bool,
) -> Result<(), Cause> {
    let runs_image = runs_image(entry, release, seen);
    let runs_old = seen.crc_value().is_some() && seen.crc_value() == entry.before.crc;
    let runs_unknown = match seen.crc {
        StoredCrc::Value(_) => !runs_image && !runs_old,
        StoredCrc::Absent => release.image.sealed && entry.before.crc.is_some(),
        _ => false,
    };
    let has_serial = seen.serial.is_some_and(|serial| has_serial(entry, serial));
    let has_other_serial = seen.serial.is_some() && entry.any_serial().is_some() && !has_serial;
    let other_module = || Err(other_module(entry.any_serial(), seen.serial));
    if !seen.runs() {
        let is_excused = force && (runs_image || entry.is_unfinished());
        return if has_other_serial && !is_excused { other_module() } else { Ok(()) };
    }
    if has_other_serial && (!force || runs_unknown) {
        return other_module();
    }

    // A release may have another name, or lack 3100h. If the record has not seen it answer, one of
    // the two is put down to the release.
    let lacks_serial = entry.serial.is_some() && seen.serial.is_none();
    let may_run_image = entry.holds != Holds::Old && !runs_unknown && (runs_image || !runs_old);
    let (is_release_name, release_lacks_serial) = match &entry.answers_as {
        Some(answers) => (answers.name == seen.name, !answers.gives_serial),
        None if runs_image => (!lacks_serial || force || entry.holds == Holds::New, true),
        None => (has_serial, true),
    };
    if !(seen.is_named(&release.device) || may_run_image && is_release_name) {
        return Err(Cause::WrongDevice {
            wanted: release.device.clone(),
            found: seen.name.clone(),
        });
    }
    let is_vouched_for = match lacks_serial {
        true => may_run_image && release_lacks_serial || force && !runs_unknown,
        false => has_serial || !runs_unknown || force,
    };
    if is_vouched_for { Ok(()) } else { other_module() }
}

/// Fails if the module whose EEPROM holds `found` is not `entry`'s. If its application has just
/// passed [`check`], it `is_recognised`, and may give another number than its EEPROM holds.
pub(crate) fn check_eeprom(
    entry: &Entry,
    found: Option<u32>,
    is_recognised: bool,
) -> Result<(), Cause> {
    let expected = match &entry.eeprom_serial {
        None if is_recognised || entry.may_be_erased() => None,
        None => entry.serial.as_ref(),
        known => known.as_ref(),
    };
    let text = found.map(serial_text);
    let is_forced = text.is_some() && text == entry.later_serial;
    match expected {
        Some(_) if expected != text.as_ref() && !is_forced => Err(other_module(expected, found)),
        _ => Ok(()),
    }
}

/// Fails if a module that gives `found` is not the `listed` one. `all` holds every serial number in
/// the site file.
pub(crate) fn check_listed(
    listed: &SiteModule,
    found: Option<u32>,
    all: &HashSet<String>,
) -> Result<(), Cause> {
    let is_another = match (found, &listed.serial) {
        (Some(serial), Some(_)) => listed.has_serial(serial) == Some(false),
        (Some(serial), None) => all.contains(&serial_text(serial)),
        (None, listed) => listed.is_some(),
    };
    if is_another { Err(other_module(listed.serial.as_ref(), found)) } else { Ok(()) }
}

/// Whether a bootloader at `entry`'s place is shown to be that module, and not merely possible. If
/// its application gave no serial number, that application's CRC has to do.
pub(crate) fn is_proven(entry: &Entry, seen: &Seen) -> bool {
    match entry.any_serial() {
        Some(_) => seen.serial.is_some_and(|serial| has_serial(entry, serial)),
        None => entry.before.crc.is_some() && entry.before.crc == seen.crc_value(),
    }
}

/// Whether `seen` gives the image's CRC. The entry has that too, in case the image's file is lost.
pub(crate) fn runs_image(entry: &Entry, release: &Release, seen: &Seen) -> bool {
    let recorded = entry.after.as_ref().and_then(|it| it.crc).filter(|_| entry.holds == Holds::New);
    release.is_in(seen.crc) == Some(true) || recorded.is_some() && recorded == seen.crc_value()
}

pub(crate) fn has_serial(entry: &Entry, serial: u32) -> bool {
    let serial = serial_text(serial);
    serials(entry).any(|known| *known == serial)
}

fn serials(entry: &Entry) -> impl Iterator<Item = &String> {
    [&entry.serial, &entry.eeprom_serial, &entry.later_serial].into_iter().flatten()
}

fn other_module(expected: Option<&String>, found: Option<u32>) -> Cause {
    let expected = expected.map_or("that of the module which belongs here", String::as_str);
    Cause::OtherModule { expected: expected.into(), found }
}
