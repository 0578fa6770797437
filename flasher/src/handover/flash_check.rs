//! Asks a module whether its flash is intact, without knowing which image it should hold.

use super::supply::may_pause;
use crate::memory::check_unknown_flash;
use crate::sdo_client::Peer;
use crate::{Cause, Control, Module, Stage, StoredCrc, Voltages};

/// What 3000h:3 reads from erased flash.
const ERASED_CRC: u16 = 0xFFFF;

/// What a module says of its flash, through object 3000h:1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlashCheck {
    /// The flash matches its CRC.
    Good,
    /// The flash does not match its CRC, or is half-written. Our bootloader will not start it.
    Corrupt,
    /// The application is not sealed with a CRC.
    NoCrc,
    /// The module is a live supply, and was not asked because idle ones are required.
    Live(Voltages),
    /// The program in control does not check its flash, or might hang in doing so.
    Unsupported,
}

/// ELMBio hangs in a check of 64 KiB or more. It makes that check at every start too, so one that
/// answers has a shorter image, unless the length in its trailer has been damaged since. Such a
/// length points into erased flash, so a stored CRC of FFFFh is never checked by an application.
pub(crate) async fn check(peer: &Peer<'_>, module: &Module) -> Result<FlashCheck, Cause> {
    let is_application = module.control == Control::Application;
    match module.stored_crc {
        StoredCrc::Absent => return Ok(FlashCheck::NoCrc),
        StoredCrc::HalfWritten => return Ok(FlashCheck::Corrupt),
        StoredCrc::Unknown => return Ok(FlashCheck::Unsupported),
        StoredCrc::Value(ERASED_CRC) if is_application => return Ok(FlashCheck::Unsupported),
        StoredCrc::Value(_) => {}
    }
    if is_application && let Err(voltages) = may_pause(peer).await? {
        return Ok(FlashCheck::Live(voltages));
    }
    peer.stage(Stage::Verifying);
    Ok(match check_unknown_flash(peer).await? {
        Some(true) => FlashCheck::Good,
        Some(false) => FlashCheck::Corrupt,
        None => FlashCheck::Unsupported,
    })
}

/// Refuses to stop an application that is to be started again, if its flash is corrupt: it keeps
/// running only as long as nobody stops it.
pub(crate) async fn check_restartable(peer: &Peer<'_>, module: &Module) -> Result<(), Cause> {
    if module.control != Control::Application || peer.link.allows_corrupt.get() {
        return Ok(());
    }
    peer.check_unshared()?;
    match check(peer, module).await? {
        FlashCheck::Corrupt => Err(Cause::Corrupt),
        FlashCheck::Live(voltages) => Err(Cause::Live(voltages)),
        _ => Ok(()),
    }
}
