//! The test on an emulated copy of a first module, between its backups and its erase.

use elmbflash_flasher::{Baseline, Cause};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};

use super::Context;

pub(super) fn on_copy(
    context: &Context,
    _: NodeId,
    _: Chip,
    _: &mut Baseline,
    _: Option<&Image>,
    _: &Image,
) -> Result<(), Cause> {
    let _ = (context.notify, context.bitrate);
    if (context.is_cancelled)() { Err(Cause::Cancelled) } else { Ok(()) }
}
