//! Whether the application is what it should be.

use elmbflash_images::same_device;

use super::{Case, Finding};
use crate::check::Outcome;
use crate::check::observation::{Answer, Identity, Observation};

/// NIKHEF's abort for a flash that has no CRC.
const NO_CRC: u32 = 0x0601_0000;

pub(super) fn identity(case: &Case) -> Vec<Finding> {
    let Some(identity) = &case.image.identity else {
        return vec![Finding::new(Outcome::Skipped, "it did not run for long enough to be asked")];
    };
    let old_version = case.control.and_then(Observation::version);
    let same_version = identity.version.as_deref().filter(|&it| Some(it) == old_version);
    let same_version = same_version
        .map(|it| Finding::warning(format!("its version, {it:?}, is that of the old release")));
    [name(case, identity), crc(case, identity), same_version].into_iter().flatten().collect()
}

fn name(case: &Case, identity: &Identity) -> Option<Finding> {
    let old_name = case.control.and_then(Observation::name).filter(|_| case.device.is_none());
    let wanted = [
        (case.device, "the device is"),
        (case.signed_for, "it is signed for"),
        (old_name, "the old release is"),
    ];
    let own = identity.name.as_deref();
    let (wanted, source) = wanted.into_iter().find_map(|(wanted, source)| {
        Some((wanted.filter(|wanted| !own.is_some_and(|own| same_device(own, wanted)))?, source))
    })?;
    let deed = match own {
        Some(own) => format!("it calls itself {own:?}, but {source} {wanted:?}"),
        None => format!("it gives no name (1008h), but {source} {wanted:?}"),
    };
    Some(Finding::fail(deed).unless_accepted(case.accept.name, "name"))
}

fn crc(case: &Case, identity: &Identity) -> Option<Finding> {
    let crc = case.crc?;
    let control = case.control.and_then(|control| control.identity.as_ref());
    Some(match (identity.stored_crc, identity.flash_check) {
        (Answer::Value(stored), _) if stored != crc.into() => {
            Finding::fail(format!("it gives {stored:04X}h as its CRC (3000h:3), not {crc:04X}h"))
        }
        (_, Answer::Value(0)) => return None,
        (_, Answer::Value(_)) => Finding::fail("it says that its flash fails the CRC (3000h:1)"),
        (Answer::Value(_), Answer::Silence) => {
            Finding::fail("it does not answer the check of its flash (3000h:1)")
        }
        (_, Answer::Abort(code)) if code.0 == NO_CRC => {
            let deed = "it does not find its CRC (3000h:1)";
            match control.is_some_and(|it| it.flash_check == Answer::Value(0)) {
                true => Finding::fail(deed).with("the old release finds its own"),
                false => Finding::warning(deed),
            }
        }
        _ => Finding::warning("it has no check of its flash (3000h:1), so `verify` cannot ask it"),
    })
}
