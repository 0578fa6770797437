//! Seeded updates on a bus where everything goes wrong.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::rig::{Rig, START_UP, require};
use crate::scenario::{Mishap, Scenario};
use crate::{in_parallel, seeds};

/// Up to this loss, in frames of a thousand, an update must finish.
const BEARABLE_LOSS: u8 = 10;

fn stops_the_host(scenario: &Scenario) -> bool {
    matches!(scenario.mishap, Mishap::Unplugged | Mishap::Cancelled)
}

/// Whether the update finished, or else how the promise was broken.
fn run(scenario: &Scenario, rig: &mut Rig) -> Result<bool, String> {
    let result = rig.update()?;
    scenario.calm(rig);
    let Err(error) = result else {
        if !rig.applications_run() {
            // A reset after the start opens the window again.
            rig.bus.run_for(START_UP);
        }
        require(rig.applications_run(), "success was reported, but the application does not run")?;
        return Ok(true);
    };
    let is_excused = scenario.loss > BEARABLE_LOSS || stops_the_host(scenario);
    require(is_excused, &format!("it did not finish: {error}"))?;
    let after = |breach| format!("after \"{error}\": {breach}");
    if scenario.power_cycle_after_failure {
        rig.check_power_up().map_err(after)?;
    }
    rig.check_update_succeeds().map_err(after)?;
    Ok(false)
}

fn run_campaign(seeds: Vec<u64>) {
    let scenarios: Vec<_> = seeds.into_iter().map(Scenario::new).collect();
    let results = in_parallel(&scenarios, |scenario| {
        let mut rig = scenario.rig();
        let result = catch_unwind(AssertUnwindSafe(|| run(scenario, &mut rig)))
            .unwrap_or_else(|_| Err("it panicked or hung".into()));
        rig.print_frames();
        result.inspect_err(|breach| println!("SEED={}: {breach}\n  {scenario:?}", scenario.seed))
    });

    let (mut tally, mut breaches) = (BTreeMap::<_, [u32; 2]>::new(), 0);
    for (scenario, result) in scenarios.iter().zip(results) {
        let row = (stops_the_host(scenario), scenario.loss);
        match result {
            Ok(finished) => tally.entry(row).or_default()[usize::from(finished)] += 1,
            Err(_) => breaches += 1,
        }
    }
    for ((host_stopped, loss), [failed, finished]) in tally {
        let (percent, host) =
            (f64::from(loss) / 10.0, if host_stopped { ", host stopped" } else { "" });
        println!("loss {percent}%{host}: {finished} finished, {failed} failed cleanly");
    }
    assert_eq!(breaches, 0, "breaches in {} updates", scenarios.len());
}

#[test]
fn five_hundred_updates() {
    run_campaign(seeds(500));
}

/// In these, a delay comes just where silence could pass for an answer.
#[test]
fn an_adapters_stall_is_not_taken_for_the_modules_silence() {
    run_campaign(vec![3446, 3581, 5737, 8960, 9737, 11_074, 11_169]);
}

#[test]
#[ignore = "takes minutes"]
fn twenty_thousand_updates() {
    run_campaign(seeds(20_000));
}
