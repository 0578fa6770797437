//! What a plan says of an image as a whole.

use std::collections::BTreeSet;

use crate::plan::{Facts, Kind, Step};
use crate::record::Release;
use crate::{FailedImage, Fate, Note, Reason};

/// Leaves out every module whose image has failed a trial.
pub(super) fn refuse_failed_images(facts: Facts, steps: &mut [Step]) -> Vec<FailedImage> {
    let (releases, mut refused) = (facts.journal.releases(), BTreeSet::new());
    for step in steps.iter_mut().filter(|step| step.is_planned()) {
        let Some(task) = step.task.as_ref().filter(|it| releases[it.release].failed.is_some())
        else {
            continue;
        };
        refused.insert(task.release);
        step.row.fate = Fate::LeftOut(Reason::FailedImage);
        step.row.notes.extend((task.kind == Kind::Resumed).then_some(Note::Unfinished));
    }
    // A module that hangs alone on its bus makes that bus fail, and then has no step.
    let unfinished = facts.journal.modules().iter().filter(|entry| entry.is_unfinished());
    refused.extend(unfinished.map(|entry| entry.release));
    let failed = |index: usize| {
        let Release { device, failed, .. } = releases[index].clone();
        Some(FailedImage { device, reason: failed?.reason })
    };
    refused.into_iter().filter_map(failed).collect()
}

/// An application tells neither its security counter nor whether its bootloader keeps one.
pub(super) fn counter_warnings(facts: Facts, steps: &[Step]) -> Vec<String> {
    let planned = steps.iter().filter(|step| step.is_planned());
    let used: BTreeSet<_> = planned.filter_map(|step| Some(step.task.as_ref()?.release)).collect();
    let releases = used.into_iter().map(|index| &facts.journal.releases()[index]);
    let warn = |release: &Release| {
        format!(
            "the image for \"{}\" has security counter {}; where that raises an anti-rollback \
             bootloader's counter, neither a failed trial nor `rollback` can go back",
            release.device, release.content.counter
        )
    };
    releases.filter(|release| release.content.counter > 0).map(warn).collect()
}
