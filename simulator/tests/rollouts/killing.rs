//! The host is killed after some frame: its adapters go, and the folder stays as it was just then.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use elmbflash_images::{Image, parse_eeprom};
use elmbflash_rollout::{Ending, Fate};
use elmbflash_simulator::{ModuleBuilder, Port, Quirk, ResetCause, When};

use crate::field::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Story {
    RolloutIsFinished,
    RolloutIsUndone,
    RollbackIsFinished,
}

/// The first is the one that goes first, and the last is never to be touched.
fn modules(is_foreign: bool) -> Vec<ModuleBuilder> {
    if is_foreign {
        return vec![original(1), module(9).name("BATC")];
    }
    let other = module(3).image(&firmware(3)).unwrap().quirk(Quirk::NeverFeedsWatchdog);
    vec![module(1), module(2).quirk(Quirk::NoSerialNumber), other, module(9).name("BATC")]
}

pub fn host_frames(field: &Field) -> u64 {
    field.lines[0].with(|rack| rack.bus.host_frame_count())
}

/// Runs `job` until it has sent so many `frames`. Gives what it reports of the adapter's loss.
pub fn kill<T>(field: &Field, frames: u64, job: impl FnOnce() -> T) -> T {
    let (folder, at_death) = (field.folder(), Arc::new(Mutex::new(None)));
    let (seen, is_over) = (at_death.clone(), Arc::new(AtomicBool::new(false)));
    let has_ended = is_over.clone();
    field.lines[0].with(move |rack| {
        rack.bus.schedule(When::HostFrames(rack.bus.host_frame_count() + frames), move |bus| {
            if !has_ended.load(Ordering::Relaxed) {
                *seen.lock().unwrap() = Some(snapshot(&folder));
                bus.set_port(Port::Absent);
            }
        });
    });
    let summary = job();
    is_over.store(true, Ordering::Relaxed);
    if let Some(files) = at_death.lock().unwrap().take() {
        fs::remove_dir_all(field.folder()).unwrap();
        fs::create_dir(field.folder()).unwrap();
        files
            .iter()
            .for_each(|(name, content)| fs::write(field.folder().join(name), content).unwrap());
    }
    field.plug_in();
    summary
}

fn play(story: Story, is_foreign: bool, frames: u64) {
    let field = Field::new([modules(is_foreign)]);
    let line = &field.lines[0];
    let count = modules(is_foreign).len() - 1;
    let olds = [old(), old(), firmware(3)];
    let eeproms: Vec<_> = (0..count).map(|it| line.module(it, |it| it.eeprom().to_vec())).collect();
    if story == Story::RollbackIsFinished {
        field.roll_out();
    }
    let wanted = |index: usize, is_out| if is_out { new() } else { olds[index].clone() };
    let is_out = story != Story::RollbackIsFinished;
    let report = kill(&field, frames, || if is_out { field.roll_out() } else { field.roll_back() });
    for (index, row) in report.rows.iter().enumerate().filter(|(_, row)| row.fate == Fate::Done) {
        assert!(line.runs(index, &wanted(index, is_out)), "node {} is not done", row.node);
    }
    let backups = || {
        let files = snapshot(&field.folder()).into_iter();
        files.filter(|(name, _)| name.ends_with(".hex")).collect::<Vec<_>>()
    };
    let earlier = backups();

    // The operator is back at once, or later, or has cycled the power.
    field.wait(Duration::from_secs([0, 1, 3, 20][frames as usize % 4]));
    if frames.is_multiple_of(5) {
        (0..count).for_each(|index| line.module(index, |it| it.reset(ResetCause::PowerOn)));
    }
    let ends_out = story == Story::RolloutIsFinished;
    if ends_out || field.folder().join("journal.json").exists() {
        let summary = if ends_out { field.roll_out() } else { field.roll_back() };
        let is_done = summary.ending == Ending::Done && !fates(&summary).contains('F');
        assert!(is_done, "{summary:?}");
    }
    field.wait(Duration::from_secs(7));
    assert!(
        (0..count).all(|index| line.runs(index, &wanted(index, ends_out))),
        "it is not finished"
    );
    assert!(line.was_never_stopped(count));
    assert!(earlier.iter().all(|file| backups().contains(file)), "a backup was replaced");
    if !ends_out {
        return;
    }
    let journal: serde_json::Value = serde_json::from_str(&field.text("journal.json")).unwrap();
    for (index, eeprom) in eeproms.iter().enumerate() {
        let first = |memory: &str| {
            field.text(journal["modules"][index][memory][0]["file"].as_str().unwrap()).into_bytes()
        };
        assert!(parse_eeprom("", &first("eeprom")).unwrap() == *eeprom);
        assert!(section(&Image::parse("a.hex", &first("flash")).unwrap()) == section(&olds[index]));
        assert_eq!(journal["modules"][index]["result"], "updated");
    }
}

/// Kills after every `step`th frame, but for the survey's, which only read and are all alike.
fn campaign(is_foreign: bool, step: usize) {
    let mut field = Field::new([modules(is_foreign)]);
    field.care.dry_run = true;
    field.roll_out();
    let survey = host_frames(&field);
    field.care.dry_run = false;
    field.roll_out();
    let out = host_frames(&field) - survey;
    field.roll_back();
    let back = host_frames(&field) - survey - out;
    let stories = [
        (Story::RolloutIsFinished, out),
        (Story::RolloutIsUndone, out),
        (Story::RollbackIsFinished, back),
    ];
    let mut runs = 0;
    for (story, all) in stories {
        // Those at the end are the trial's and the start's.
        let last = (all - 60..all).step_by(step.min(20));
        for frames in (survey - 20..all).step_by(step).chain(last.filter(|_| is_foreign)) {
            let played = std::panic::catch_unwind(|| play(story, is_foreign, frames));
            assert!(played.is_ok(), "{story:?}, killed after frame {frames} of {all}");
            runs += 1;
        }
    }
    println!("{runs} kills");
    assert!(runs >= 9);
}

/// Kills `job` after every `step`th frame, and has `check` go on from there.
pub fn kill_throughout<T>(
    step: usize,
    make: impl Fn() -> Field,
    job: impl Fn(&Field) -> T,
    check: impl Fn(&Field),
) {
    let whole = make();
    job(&whole);
    let all = host_frames(&whole);
    assert!(all > 3 * step as u64, "only {all} frames");
    for frames in (1..all).rev().step_by(step) {
        let field = make();
        kill(&field, frames, || job(&field));
        field.wait(Duration::from_secs([0, 1, 3, 20][frames as usize % 4]));
        let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&field)));
        assert!(checked.is_ok(), "killed after frame {frames} of {all}");
    }
}

fn wiping_campaign(step: usize) {
    let make = || {
        let field = Field::new([vec![module(1), module(2)]]);
        (0..2).for_each(|index| field.lines[0].while_running(index, &new(), wipe_calibration));
        field
    };
    let calibration = make().lines[0].eeprom(0);
    kill_throughout(step, make, Field::roll_out, |field| {
        let summary = field.roll_out();
        assert!(!fates(&summary).contains(['D', 'H']), "{summary:?}");
        let line = &field.lines[0];
        assert!(line.runs(0, &old()) && line.eeprom(0) == calibration, "{summary:?}");
        assert!(line.was_never_stopped(1));
    });
}

fn site_campaign(step: usize) {
    let make = || {
        let mut field = Field::new([vec![
            module(1),
            module(2).name("BATC"),
            module(3),
            module(4).flash(&[]),
            module(5),
        ]]);
        field.care.batch = "2".parse().ok();
        field
    };
    let job =
        |field: &Field| field.roll_out_site(&[&(listed("MiHV", [1, 3, 4]) + &listed("BATC", [2]))]);
    kill_throughout(step, make, job, |field| {
        let summary = job(field);
        assert!(summary.ending == Ending::Done && !fates(&summary).contains('F'), "{summary:?}");
        let line = &field.lines[0];
        assert!(
            [0, 2, 3].iter().all(|&index| line.runs(index, &new())) && line.runs(1, &other_new())
        );
        assert_eq!(field.journal()["modules"].as_array().unwrap().len(), 4);
        assert_eq!(fates(&field.roll_back()), "DDDL");
        assert!((0..3).all(|index| line.runs(index, &old())) && line.was_never_stopped(4));
    });
}

#[test]
fn a_release_that_wipes_the_calibration_never_passes_through_a_kill() {
    wiping_campaign(47);
}

#[test]
fn a_site_is_finished_and_undone_after_a_kill() {
    site_campaign(131);
}

#[test]
#[ignore = "takes minutes"]
fn after_every_frame_of_a_site_and_of_a_wiping_release() {
    wiping_campaign(1);
    site_campaign(1);
}

#[test]
fn after_some_frames() {
    campaign(false, 31);
}

#[test]
fn after_some_frames_to_a_foreign_bootloader() {
    campaign(true, 62_000);
}

#[test]
#[ignore = "takes minutes"]
fn after_every_frame() {
    campaign(false, 1);
}

#[test]
#[ignore = "takes minutes"]
fn after_many_frames_to_a_foreign_bootloader() {
    campaign(true, 997);
}
