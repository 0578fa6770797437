//! Reads whether a miniHV has a voltage on. Stopping its application would switch that off, and
//! asking it to check its flash would pause its control loop and its current trip.

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::AbortCode;

use super::identify::{name, read_text};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::{Cause, Voltages, Warning};

/// The name (1008h) of a miniHV's application.
pub(crate) const MINIHV: &str = "MiHV";

const SET_VOLTS: Object = Object { index: 0x2000, sub: 1 };
const OUTPUT: Object = Object { index: 0x2000, sub: 3 };
const BLEEDER_DECIVOLTS: Object = Object { index: 0x2000, sub: 5 };
const MINOR_VERSION: Object = Object { sub: 1, ..object::SOFTWARE_VERSION };

/// The firmware that began to give the output in 0.1 V, in place of V.
const DECIVOLTS_SINCE: (u32, u32) = (23, 1);

/// What a supply's application says of its voltage.
pub(super) enum Reading {
    Idle,
    /// It lacks some of the objects, and the others show no voltage.
    Incomplete,
    /// It has a voltage on, or it answers other requests but not these.
    Live(Voltages),
    /// It answers no request at all.
    Mute,
}

/// Whether the module has ever been known as a miniHV. A release may rename the application, but
/// the hardware stays a supply.
pub(super) fn is_supply(peer: &Peer<'_>) -> bool {
    peer.link.supplies.borrow().contains(&peer.node)
}

/// The voltage that is set, if a single request gets it. No bootloader has one.
pub(super) async fn set_volts(peer: &Peer<'_>) -> Result<Option<u32>, Cause> {
    Ok(peer.read_number(SET_VOLTS, Patience::Once).await?.value())
}

pub(super) async fn read(peer: &Peer<'_>) -> Result<Reading, Cause> {
    let (mut values, mut unanswered) = ([None; 3], false);
    // A control system changes the set voltage first, so that is read closest to the stop.
    for (value, object) in values.iter_mut().zip([BLEEDER_DECIVOLTS, OUTPUT, SET_VOLTS]) {
        let mut answer = peer.read_number(object, Patience::Glance).await?;
        if answer == Answer::Silence && !unanswered {
            if name(peer, Patience::Glance).await? == Answer::Silence {
                return Ok(Reading::Mute);
            }
            answer = peer.read_number(object, Patience::Glance).await?;
        }
        match answer {
            Answer::Value(number) => *value = Some(number as u16),
            Answer::Abort(code) => unanswered |= withholds_value(code),
            Answer::Silence => unanswered = true,
        }
    }
    let [bleeder, output, set] = values;
    let output = match output.map(u32::from) {
        // If the unit is unknown, the bleeder's reading would show a high output. Without that
        // reading the larger unit is assumed.
        Some(number @ 1..) if counts_volts(peer).await?.unwrap_or(bleeder.is_none()) => {
            Some(number * 10)
        }
        decivolts => decivolts,
    };
    let voltages = Voltages {
        set_volts: set,
        output_decivolts: output,
        bleeder_decivolts: bleeder.map(u32::from),
        unanswered,
    };
    Ok(match () {
        () if voltages.are_on() => Reading::Live(Voltages { unanswered: false, ..voltages }),
        () if unanswered => Reading::Live(voltages),
        () if values.contains(&None) => Reading::Incomplete,
        () => Reading::Idle,
    })
}

/// Whether an abort means that the object exists, and cannot be read just now.
fn withholds_value(code: AbortCode) -> bool {
    matches!(code, AbortCode::HARDWARE | AbortCode::TIMED_OUT) || code.is_refusal()
}

/// Whether a supply that has only just started has been given a voltage, or does not tell.
pub(crate) async fn has_gone_live(peer: &Peer<'_>) -> Result<bool, Cause> {
    Ok(is_supply(peer)
        && set_volts(peer).await? != Some(0)
        && matches!(read(peer).await?, Reading::Live(_)))
}

/// Decides whether a running application may be asked to check its flash. A live supply is asked
/// with a warning, unless idle supplies are required: then its voltages are given instead.
pub(crate) async fn may_pause(peer: &Peer<'_>) -> Result<Result<(), Voltages>, Cause> {
    if !is_supply(peer) {
        return Ok(Ok(()));
    }
    let voltages = match read(peer).await? {
        Reading::Idle | Reading::Incomplete => return Ok(Ok(())),
        Reading::Live(voltages) => voltages,
        Reading::Mute => Voltages::UNANSWERED,
    };
    if peer.link.requires_idle.get() {
        return Ok(Err(voltages));
    }
    peer.warn(Warning::Paused(voltages));
    Ok(Ok(()))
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
