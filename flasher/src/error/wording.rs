//! The messages of the causes whose sentences vary, and phrases that several share.

use std::fmt::{Formatter, Result};

use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, NodeId};

use super::{Cause, Flaw};
use crate::EepromChanges;

pub(super) fn mismatch(address: &Option<ByteAddress>, f: &mut Formatter<'_>) -> Result {
    match address {
        Some(address) => write!(f, "the flash differs from the image at {address}"),
        None => f.write_str("the flash fails its check: it does not hold the image"),
    }
}

pub(super) fn several_appeared(nodes: &[NodeId], f: &mut Formatter<'_>) -> Result {
    let nodes: Vec<_> = nodes.iter().map(ToString::to_string).collect();
    write!(f, "several modules appeared: nodes {}", nodes.join(", "))
}

pub(super) fn keeps_resetting(cause: &Option<String>, f: &mut Formatter<'_>) -> Result {
    match cause {
        Some(cause) => write!(f, "the application keeps resetting (reset cause: {cause})"),
        None => f.write_str("the application keeps starting itself anew"),
    }
}

pub(super) fn trial_failed(
    flaw: &Flaw,
    obstacle: &Option<Box<Cause>>,
    f: &mut Formatter<'_>,
) -> Result {
    write!(f, "the new application failed its trial: {flaw}; ")?;
    match obstacle.as_deref() {
        None => f.write_str("the old one was put back"),
        Some(obstacle @ Cause::EepromNotRestored { .. }) => write!(f, "{obstacle}"),
        Some(obstacle) => write!(f, "going back failed too: {obstacle}"),
    }
}

pub(super) fn eeprom_not_restored(
    changes: &EepromChanges,
    backup: &Option<String>,
    f: &mut Formatter<'_>,
) -> Result {
    write!(
        f,
        "the bootloader does not write the EEPROM, as a secure one never does, so it still \
         differs in {changes:#}"
    )?;
    backup.iter().try_for_each(|backup| write!(f, "; the backup is {backup}"))
}

pub(super) fn named(name: &Option<String>) -> String {
    name.as_ref().map_or("gives no name".into(), |name| format!("is a \"{}\"", name.escape_debug()))
}

pub(super) fn abort_reason(code: AbortCode) -> &'static str {
    match code {
        AbortCode::NO_OBJECT | AbortCode::NO_SUB_INDEX => "there is no such object",
        AbortCode::UNSUPPORTED | AbortCode::WRITE_ONLY | AbortCode::READ_ONLY => {
            "this access is not supported"
        }
        AbortCode::HARDWARE => "hardware error",
        AbortCode::BAD_VALUE => "the value is not allowed",
        AbortCode::WRONG_STATE => "not in the present state",
        AbortCode::WRONG_LENGTH | AbortCode::TOO_LONG => "the length is wrong",
        AbortCode::BLOCK_CRC => "the data arrived damaged",
        AbortCode::TIMED_OUT => "the transfer timed out",
        _ => "SDO abort",
    }
}
