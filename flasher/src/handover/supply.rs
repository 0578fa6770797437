//! Whether a miniHV has a voltage on, which stopping its application would switch off.

use elmbflash_protocol::object::{self, Object};

use super::read_text;
use crate::sdo_client::Peer;
use crate::{Cause, Module, Voltages, Warning};

const MINIHV: &str = "MiHV";

const SET_VOLTS: Object = Object { index: 0x2000, sub: 1 };
const OUTPUT: Object = Object { index: 0x2000, sub: 3 };
const BLEEDER_DECIVOLTS: Object = Object { index: 0x2000, sub: 5 };
const MINOR_VERSION: Object = Object { sub: 1, ..object::SOFTWARE_VERSION };

/// The module itself warns of a residue above 50 V.
const SAFE_DECIVOLTS: u32 = 500;

/// The firmware that began to give the output in 0.1 V, in place of V.
const DECIVOLTS_SINCE: (u32, u32) = (23, 1);

/// Only reads. A live supply is a warning, unless the user wants it refused.
pub(super) async fn check(peer: &Peer<'_>, module: &Module) -> Result<(), Cause> {
    if !module.is_device(MINIHV) {
        return Ok(());
    }
    let read = async |object| Ok::<_, Cause>(peer.read_optional(object).await?.map(|it| it as u16));
    let (set, output, bleeder) =
        (read(SET_VOLTS).await?, read(OUTPUT).await?, read(BLEEDER_DECIVOLTS).await?);
    let output = match output.map(u32::from) {
        // The bleeder's reading would show a high output too, so without it doubt means volts.
        Some(number @ 1..) if counts_volts(peer).await?.unwrap_or(bleeder.is_none()) => {
            Some(number * 10)
        }
        decivolts => decivolts,
    };
    let voltages = Voltages {
        set_volts: set,
        output_decivolts: output,
        bleeder_decivolts: bleeder.map(u32::from),
    };
    if set > Some(0) || output.max(voltages.bleeder_decivolts) > Some(SAFE_DECIVOLTS) {
        if peer.link.requires_idle.get() {
            return Err(Cause::Live(voltages));
        }
        peer.warn(Warning::Live(voltages));
    } else if set.is_none() || output.is_none() || bleeder.is_none() {
        peer.warn(Warning::VoltageUnread);
    }
    Ok(())
}

/// `None` if the version is not one of NIKHEF's, such as `MH23` with `0001` for 2.3.1.
async fn counts_volts(peer: &Peer<'_>) -> Result<Option<bool>, Cause> {
    let version = read_text(peer, object::SOFTWARE_VERSION).await?;
    let Some(major) = version.and_then(|it| it.strip_prefix("MH")?.parse::<u32>().ok()) else {
        return Ok(None);
    };
    if major != DECIVOLTS_SINCE.0 {
        return Ok(Some(major < DECIVOLTS_SINCE.0));
    }
    let minor = read_text(peer, MINOR_VERSION).await?.and_then(|it| it.parse::<u32>().ok());
    Ok(minor.map(|minor| minor < DECIVOLTS_SINCE.1))
}
