//! Random sites on buses that lose frames. Whatever a job reports must be what the modules hold.

use elmbflash_rollout::Fate;
use elmbflash_rollout::sites::SiteBackup;
use elmbflash_simulator::{Faults, ModuleBuilder};

use crate::field::*;
use crate::jobs::*;

const NODES: [u8; 6] = [1, 2, 3, 4, 5, 6];
const STATUSES: [&str; 8] =
    ["ok", "ok", "missing", "replaced", "outdated", "corrupt", "waiting", "unchecked"];

fn build(id: u8, status: &str, is_foreign: bool) -> ModuleBuilder {
    let module = if is_foreign { original(id) } else { module(id) };
    match status {
        "replaced" => module.serial(*b"XXXX"),
        "outdated" => module.image(&new()).unwrap(),
        _ => module,
    }
}

/// Returns how many modules were saved, and how many restored.
fn play(seed: u64) -> [usize; 2] {
    let mut random = fastrand::Rng::with_seed(seed);
    // The first module keeps the bus alive.
    let truth = NODES.map(|id| if id == 1 { "ok" } else { random.choice(STATUSES).unwrap() });
    let modules =
        NODES.into_iter().zip(truth).map(|(id, status)| build(id, status, random.u8(..12) == 0));
    let mut field = Field::new([modules.collect()]);
    let line = field.lines[0].clone();
    for (index, id) in NODES.into_iter().enumerate() {
        match truth[index] {
            "missing" => line.disconnect(index),
            "corrupt" => line.flip_flash_bit(index),
            "waiting" => line.stop_application(id),
            "unchecked" => {
                line.module(index, |it| it.set_voltage(900));
                field.care.exclude.push(node(id));
            }
            _ => {}
        }
    }
    let loss = random.choice([0.0, 0.002, 0.02]).unwrap();
    line.with(move |rack| rack.bus.set_faults(Faults { duplication: loss, ..Faults::loss(loss) }));

    let file = site_file(&field, &[&NODES]);
    let report = audit(&field, &file);
    assert_eq!(report.findings().count(), NODES.len());
    for ((_, finding), truth) in report.findings().zip(truth) {
        let has_given_up = loss > 0.0 && finding.status.name() == "unchecked";
        assert!(finding.status.name() == truth || has_given_up, "{truth}: {finding:?}");
    }
    assert!(
        (0..NODES.len()).all(|index| truth[index] == "waiting" || line.was_never_stopped(index))
    );

    let eeproms = NODES.map(|id| line.eeprom(usize::from(id) - 1));
    let folder = field.folder();
    let mut backup = SiteBackup::new(&file.buses, &folder);
    backup.care = field.care.clone();
    let summary = backup.run(&field, |_| true).unwrap();
    for (index, row) in summary.rows.iter().enumerate() {
        let is_spared = ["missing", "corrupt", "unchecked"].contains(&truth[index]);
        assert!(!is_spared || line.was_never_stopped(index), "{row:?}");
        assert!(loss > 0.0 || is_spared != (row.fate == Fate::Done), "{row:?}");
        if row.fate == Fate::Done {
            assert!(saved(&summary, index) == eeproms[index], "{row:?}");
            assert_eq!(line.is_running(index), truth[index] != "waiting", "{row:?}");
        }
    }
    let saved = results(&summary).matches('D').count();
    if saved == 0 {
        return [0, 0];
    }

    (0..NODES.len()).filter(|_| random.bool()).for_each(|index| line.damage_calibration(index));
    let damaged = NODES.map(|id| line.eeprom(usize::from(id) - 1));
    let summary = restore(&field).unwrap();
    for (index, id) in NODES.into_iter().enumerate() {
        let row = summary.rows.iter().find(|row| row.node == node(id));
        match row.map(|row| &row.fate) {
            Some(Fate::Done | Fate::Holds) => {
                assert!(line.eeprom(index) == eeproms[index] && line.is_running(index), "{row:?}");
            }
            Some(Fate::Failed(_)) => assert!(loss > 0.0, "{row:?}"),
            _ => assert!(line.eeprom(index) == damaged[index], "{row:?}"),
        }
    }
    [saved, results(&summary).matches('D').count()]
}

fn campaign(seeds: u64) {
    let mut totals = [0, 0];
    for seed in 0..seeds {
        let played = std::panic::catch_unwind(|| play(seed));
        let [saved, restored] = played.unwrap_or_else(|_| panic!("seed {seed}"));
        totals = [totals[0] + saved, totals[1] + restored];
    }
    println!("{seeds} sites: {} modules saved, {} restored", totals[0], totals[1]);
    assert!(totals.iter().all(|&total| total as u64 >= seeds), "too few jobs succeed: {totals:?}");
}

#[test]
fn on_some_sites() {
    campaign(8);
}

#[test]
#[ignore = "takes minutes"]
fn on_many_sites() {
    campaign(400);
}
