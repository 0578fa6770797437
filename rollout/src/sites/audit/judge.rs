//! Gives a module its status, with the reason in words.

use elmbflash_flasher::{Control, Error, FlashCheck, Module, StoredCrc, serial_text};
use elmbflash_images::Image;

use super::Status;
use crate::sites::{SiteModule, scan};

/// The status that follows from a scan alone. It is `None` if the listed application runs, so that
/// its flash decides, or if nothing is listed or found.
pub(super) fn identity(
    listed: Option<&SiteModule>,
    found: Option<&Module>,
) -> Option<(Status, String)> {
    let verdict = |status, detail: &str| Some((status, detail.to_owned()));
    let (listed, module) = match (listed, found) {
        (None, None) => return None,
        (Some(_), None) => return verdict(Status::Missing, "it does not answer"),
        (None, Some(module)) if module.control == Control::Bootloader => {
            return verdict(Status::Unexpected, "it is not listed, and waits in its bootloader");
        }
        (None, Some(_)) => return verdict(Status::Unexpected, "it is not listed"),
        (Some(listed), Some(module)) => (listed, module),
    };
    if module.shared_node_id {
        return verdict(Status::Unexpected, "more than one module answers to this node-ID");
    }
    if module.nmt_stopped {
        return verdict(Status::Unchecked, "it is in NMT Stopped, where it answers no request");
    }
    if let Some(name) = module.device_name().filter(|name| !listed.is_device(name)) {
        return verdict(Status::Replaced, &format!("its name is {name}, not {}", listed.device));
    }
    let (serial, expected) = (scan::serial(module), listed.serial.as_deref().unwrap_or_default());
    if let Some(serial) = serial.filter(|&serial| listed.has_serial(serial) == Some(false)) {
        let detail = format!("its serial number is {}, not {expected}", serial_text(serial));
        return verdict(Status::Replaced, &detail);
    }
    match module.control {
        Control::Bootloader if module.stored_crc == StoredCrc::HalfWritten => {
            verdict(Status::Waiting, "it waits in its bootloader, half-written")
        }
        Control::Bootloader => verdict(Status::Waiting, "it waits in its bootloader"),
        _ if module.name.is_none() => verdict(Status::Unchecked, "it gives no name"),
        _ if serial.is_none() && listed.serial.is_some() => verdict(
            Status::Replaced,
            &format!("it gives no serial number, and {expected} is listed"),
        ),
        _ => None,
    }
}

/// The status of a module that is as listed. `image` is what it should hold, with that file's name.
pub(super) fn firmware(
    module: &Module,
    image: Option<(&str, &Image)>,
    check: &Result<FlashCheck, Error>,
) -> (Status, String) {
    if *check == Ok(FlashCheck::Corrupt) {
        return (Status::Corrupt, "its flash is damaged, so it would not start again".into());
    }
    let holds = image.map(|(name, image)| (name, module.holds(image)));
    if let Some((name, Some(false))) = holds {
        return (Status::Outdated, format!("it does not hold {name}"));
    }
    let reason = match (check, holds) {
        (Ok(FlashCheck::Good), Some((name, None))) => {
            format!("it gives no CRC to compare with {name}")
        }
        (Ok(FlashCheck::Good), _) => return (Status::Ok, String::new()),
        (Ok(FlashCheck::Live(_)), _) => {
            "it may have a voltage on, and a flash check would pause its control loop".into()
        }
        (Ok(FlashCheck::NoCrc), _) => "its application has no CRC".into(),
        (Ok(_), _) => "its application has no flash check".into(),
        (Err(error), _) => format!("its flash check failed: {}", error.cause),
    };
    (Status::Unchecked, reason)
}
