//! The host is killed after some frame of a backup or a restore: its adapter goes, and the backup
//! folder stays as it was just then. The same job must then finish the work.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use elmbflash_rollout::Fate;
use elmbflash_rollout::sites::{EepromSummary, check_backup};
use elmbflash_simulator::{ModuleBuilder, Port, Quirk, ResetCause, When};

use crate::field::*;
use crate::jobs::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Job {
    Backup,
    Restore,
}

fn prepare(job: Job, modules: &[ModuleBuilder]) -> (Field, Vec<Vec<u8>>) {
    let field = Field::new([modules.to_vec()]);
    let eeproms = (0..modules.len()).map(|index| field.lines[0].eeprom(index)).collect();
    if job == Job::Restore {
        back_up(&field);
        field.lines[0].damage_calibration(0);
    }
    (field, eeproms)
}

fn run(job: Job, field: &Field) -> EepromSummary {
    if job == Job::Backup { back_up(field) } else { restore(field).unwrap() }
}

fn host_frames(field: &Field) -> u64 {
    field.lines[0].with(|rack| rack.bus.host_frame_count())
}

fn play(job: Job, modules: &[ModuleBuilder], frames: u64) {
    let (field, eeproms) = prepare(job, modules);
    let (line, folder) = (&field.lines[0], field.folder());
    let at_death = Arc::new(Mutex::new(None));
    let (seen, watched) = (Arc::downgrade(&at_death), folder.clone());
    line.with(move |rack| {
        rack.bus.schedule(When::HostFrames(rack.bus.host_frame_count() + frames), move |bus| {
            // A job that has ended by then is not killed.
            if let Some(seen) = seen.upgrade() {
                *seen.lock().unwrap() = Some(snapshot(&watched));
                bus.set_port(Port::Absent);
            }
        });
    });
    let report = run(job, &field);
    let files = Arc::into_inner(at_death).unwrap().into_inner().unwrap();
    for (index, row) in report.rows.iter().enumerate().filter(|(_, row)| row.fate == Fate::Done) {
        assert!(line.eeprom(index) == eeproms[index] && line.is_running(index), "{row:?}");
    }
    if let Some(files) = files.as_ref().filter(|_| folder.exists()) {
        fs::remove_dir_all(&folder).unwrap();
        fs::create_dir(&folder).unwrap();
        files.iter().for_each(|(name, content)| fs::write(folder.join(name), content).unwrap());
        assert!(files.iter().all(|(name, _)| check_backup(&folder.join(name)).is_ok()));
    }
    field.plug_in();

    // The operator is back at once, or later, or has cycled the power.
    field.wait(Duration::from_secs([0, 1, 3, 20][frames as usize % 4]));
    if frames.is_multiple_of(5) {
        (0..modules.len()).for_each(|index| line.module(index, |it| it.reset(ResetCause::PowerOn)));
    }
    let summary = run(job, &field);
    assert!(
        summary.rows.len() == modules.len() && !results(&summary).contains(['F', 'P', 'L']),
        "{summary:?}"
    );
    for (index, eeprom) in eeproms.iter().enumerate() {
        assert!(line.eeprom(index) == *eeprom && line.runs(index, &old()), "module {index}");
        assert!(job == Job::Restore || saved(&summary, index) == *eeprom);
    }
    let backups = files.into_iter().flatten().filter(|(name, _)| name.ends_with(".hex"));
    assert!(
        backups.into_iter().all(|file| snapshot(&folder).contains(&file)),
        "a backup was replaced"
    );
}

/// Kills after every `step`th frame, but for the survey's, which only read.
fn campaign(modules: &[ModuleBuilder], step: usize) {
    let mut runs = 0;
    for job in [Job::Backup, Job::Restore] {
        let (mut field, _) = prepare(job, modules);
        let [survey, all] = [true, false].map(|dry_run| {
            field.care.dry_run = dry_run;
            let before = host_frames(&field);
            run(job, &field);
            host_frames(&field) - before
        });
        for frames in (survey - 3..all).step_by(step) {
            let play = std::panic::AssertUnwindSafe(|| play(job, modules, frames));
            assert!(
                std::panic::catch_unwind(play).is_ok(),
                "{job:?}, killed after frame {frames} of {all}"
            );
            runs += 1;
        }
    }
    println!("{runs} kills");
    assert!(runs >= 4);
}

fn ours() -> [ModuleBuilder; 2] {
    [module(1), module(2).quirk(Quirk::NoSerialNumber)]
}

#[test]
fn after_some_frames() {
    campaign(&ours(), 13);
}

#[test]
fn after_some_frames_to_a_foreign_bootloader() {
    campaign(&[original(1).quirk(Quirk::IgnoresStoredNodeId)], 3001);
}

#[test]
#[ignore = "takes minutes"]
fn after_every_frame() {
    campaign(&ours(), 1);
}

#[test]
#[ignore = "takes minutes"]
fn after_many_frames_to_foreign_bootloaders() {
    campaign(&[original(1)], 499);
    campaign(&[original(1).quirk(Quirk::IgnoresStoredNodeId)], 499);
}
