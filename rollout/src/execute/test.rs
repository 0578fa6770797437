//! The test on an emulated copy of a first module, between its backups and its erase.

use std::ops::ControlFlow;

use elmbflash_emulator::check::{ModuleCopy, Verdict, test_on_copy};
use elmbflash_flasher::{Baseline, Cause};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};

use super::Context;
use crate::Notice;

/// Fails if `image` fails on a chip that has the module's EEPROM, with its `old` application as the
/// control. The addresses that the control writes join `before`.
pub(super) fn on_copy(
    context: &Context,
    node: NodeId,
    chip: Chip,
    before: &mut Baseline,
    old: Option<&Image>,
    image: &Image,
) -> Result<(), Cause> {
    let notify = |notice| (context.notify)(node, &notice);
    let (Some(old), Some(eeprom)) = (old, &before.eeprom) else {
        notify(Notice::TestUndecided("there is no whole copy of the module".into()));
        return Ok(());
    };
    notify(Notice::Testing);
    let copy = ModuleCopy::new(chip, context.bitrate, eeprom, old.bytes());
    let copy = copy.accept(context.options.accept);
    let mut observer = |_| match (context.is_cancelled)() {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    let report = test_on_copy(&copy, image, &mut observer).map_err(|_| Cause::Cancelled)?;
    match report.verdict {
        Verdict::Fail => return Err(Cause::FailedTest(report.reason())),
        Verdict::Pass => notify(Notice::TestPassed),
        Verdict::Undecided => notify(Notice::TestUndecided(report.reason())),
    }
    if let Some(addresses) = report.rewritten {
        before.rewritten.get_or_insert_default().extend(addresses);
    }
    Ok(())
}
