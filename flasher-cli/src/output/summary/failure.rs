//! Why a rollout or a rollback failed, and what to do next.

use std::path::Path;

use elmbflash_flasher::{Cause, Error, ModuleState};
use elmbflash_rollout::{Ending, Fate, Note, Reason, Row, Summary};

use super::{Words, by_bus, error_of};
use crate::escape;
use crate::failure::{Failure, Kind};
use crate::output::outcomes::{next_step, worst};

pub fn of(summary: &Summary, words: &Words, folder: &Path) -> Option<Failure> {
    if summary.ending == Ending::Live {
        return Some(live(summary));
    }
    let of_buses = summary.dead_buses.iter().map(|(_, error)| error);
    let errors = summary.rows.iter().filter_map(error_of).chain(of_buses);
    let is_halted = !summary.failed_images.is_empty() || !summary.hook_errors.is_empty();
    let kinds = (errors.map(|error| Failure::from(error.clone()).kind))
        .chain(is_halted.then_some(Kind::Module))
        .chain((summary.ending == Ending::Cancelled).then_some(Kind::Interrupted));
    match worst(kinds) {
        Some(kind) => {
            Some(Failure::new(kind, message(summary, words), help(summary, words, folder)))
        }
        None => summary.unrecorded.clone().map(Failure::from).or_else(|| nobody(summary, words)),
    }
}

fn message(summary: &Summary, words: &Words) -> String {
    let refused = summary.failed_images.iter().map(|image| {
        format!(
            "the image for \"{}\" is refused, since it has failed before ({})",
            image.device, image.reason
        )
    });
    let failed = by_bus(&summary.rows, |row| Some(error_of(row)?.cause.to_string()));
    let of_buses = summary.dead_buses.iter().map(|(bus, error)| (bus.clone(), error.to_string()));
    let placed =
        failed.into_iter().chain(of_buses).map(|(place, cause)| format!("{place}: {cause}"));
    let causes: Vec<_> = refused.chain(summary.hook_errors.iter().cloned()).chain(placed).collect();
    let was_touched = |row: &&Row| {
        row.fate == Fate::Done
            || error_of(row).is_some_and(|it| it.state != Some(ModuleState::Untouched))
    };
    let lead = match summary.ending {
        Ending::Cancelled => return format!("the {} was interrupted", words.command),
        Ending::FirstFailed if summary.rows.iter().filter(was_touched).count() <= 1 => {
            "the first module failed, so no other was touched: "
        }
        Ending::FirstFailed => "an image's first module failed, so no other got that image: ",
        Ending::FoundLive => "a supply was found live and is left running, so no more was begun: ",
        Ending::TrialFailed => "a trial failed, so no further batch was begun: ",
        _ => "",
    };
    format!("{lead}{}", causes.join("; "))
}

fn help(summary: &Summary, words: &Words, folder: &Path) -> String {
    let steps = by_bus(&summary.rows, |row| error_of(row).map(|error| step(error, words)));
    let of_buses = summary.dead_buses.iter().filter(|(_, error)| error.cause != Cause::Cancelled);
    let of_buses = of_buses.map(|(bus, error)| (escape::line(bus), error.help().into()));
    let mut help: Vec<_> =
        steps.into_iter().chain(of_buses).map(|(place, step)| format!("{place}: {step}")).collect();
    help.extend(summary.unrecorded.as_ref().map(|error| format!("the record is behind: {error}")));
    if summary.rows.iter().any(|row| may_hang(row, words)) {
        let folder = escape::line(&folder.to_string_lossy());
        help.push(format!("`elmbflash rollback {folder} --recover` takes back the modules that hang, with one power cycle"));
    }
    let is_test =
        |row: &Row| error_of(row).is_some_and(|it| matches!(it.cause, Cause::FailedTest(_)));
    help.extend(match summary.ending {
        Ending::FirstFailed if summary.rows.iter().any(is_test) => None,
        ending
            if matches!(ending, Ending::FirstFailed | Ending::TrialFailed)
                || !summary.failed_images.is_empty() =>
        {
            Some("roll a mended image out with a new record; --retry tries this one again".into())
        }
        Ending::Planned => None,
        Ending::HookFailed => {
            Some("mend that command; the same command line then finishes the job".into())
        }
        _ => Some("the same command finishes the job".to_owned()),
    });
    help.join("\n")
}

fn step(error: &Error, words: &Words) -> String {
    let option = match error.cause {
        Cause::OtherModule { .. } if words.is_rollout => {
            "; if a release has changed its serial number, `rollback --force` takes it back"
        }
        Cause::OtherModule { .. } => {
            "; if the release has changed its serial number, --force goes on"
        }
        Cause::Live(_) => "; --allow-live goes on, and switches it off",
        _ => "",
    };
    next_step(error) + option
}

/// Whether the module may run an application that keeps its bootloader from getting control.
fn may_hang(row: &Row, words: &Words) -> bool {
    let is_out_of_reach = |error: &Error| match &error.cause {
        Cause::TrialFailed { obstacle: Some(obstacle), .. } => **obstacle == Cause::OutOfReach,
        Cause::NoAnswer | Cause::CannotEnter => {
            !words.is_rollout || error.state != Some(ModuleState::Untouched)
        }
        _ => false,
    };
    row.notes.contains(&Note::Unfinished) || error_of(row).is_some_and(is_out_of_reach)
}

fn live(summary: &Summary) -> Failure {
    let named = summary.rows.iter().filter_map(|row| {
        let error = error_of(row).filter(|error| matches!(error.cause, Cause::Live(_)))?;
        let serial = row.serial.as_ref().map_or(String::new(), |serial| format!(" ({serial})"));
        Some(format!("{}, node {}{serial}: {}", row.bus, row.node, error.cause))
    });
    let help = "no module was touched: ramp these down and wait until they are below 50 V, or leave \
        them out with --exclude; --allow-live goes on, and switches them off";
    let mut failure = Failure::new(Kind::Module, named.collect::<Vec<_>>().join("; "), help);
    failure.state = Some(ModuleState::Untouched);
    failure
}

fn nobody(summary: &Summary, words: &Words) -> Option<Failure> {
    let is_left_out =
        |row: &Row| matches!(row.fate, Fate::LeftOut(reason) if reason != Reason::Limit);
    (words.is_rollout && summary.rows.iter().all(is_left_out)).then(|| {
        let help = "`elmbflash scan` lists the names; --device must match exactly";
        Failure::untouched(Failure::new(Kind::Module, "no chosen module has that name", help))
    })
}
