//! Every command, from every state, on every bootloader, disturbed after some frame: what it reports
//! must be the simulated module's truth. SIGHUP needs a real process, so it is tested in
//! `flasher-cli/tests`.

mod judge;
mod setting;
mod trial;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::case::pick;
use crate::{in_parallel, seeds};
use setting::{Boot, Command, Disturbance, Outset, Setting};
use trial::Trial;

fn settings() -> Vec<Setting> {
    let mut all = Vec::new();
    for command in Command::ALL {
        for outset in Outset::ALL {
            all.extend(Boot::ALL.map(|boot| Setting { command, outset, boot }));
        }
    }
    // What the application is like does not depend on a foreign bootloader's dialect.
    all.retain(|it| Boot::USUAL.contains(&it.boot) || !it.is_about_the_application());
    all
}

/// Gives the frames that the host sent and the state that it reported, or else how it lied.
fn run(setting: Setting, disturbance: Option<(Disturbance, u64)>) -> Result<(u64, String), String> {
    let mut trial = Trial::new(setting);
    let verdict = catch_unwind(AssertUnwindSafe(|| {
        let (report, frames) = trial.run(disturbance);
        trial.rig.print_frames();
        let outcome = match &report.result {
            Ok(_) => "done".into(),
            Err(error) => format!("{:?}", error.state),
        };
        let verdict = judge::judge(&mut trial, &report, disturbance.map(|it| it.0));
        verdict.map(|()| (frames, outcome)).map_err(|lie| format!("{lie}; it said {report:?}"))
    }));
    let verdict = verdict.unwrap_or_else(|_| Err("it panicked or hung".into()));
    verdict.map_err(|lie| format!("{setting:?}, {disturbance:?}: {lie}"))
}

fn assert_no_lie(results: Vec<Result<(u64, String), String>>) {
    let mut tally = BTreeMap::<_, u32>::new();
    for result in &results {
        match result {
            Ok((_, outcome)) => *tally.entry(outcome).or_default() += 1,
            Err(lie) => println!("{lie}"),
        }
    }
    println!("{} runs: {tally:?}", results.len());
    assert_eq!(results.iter().filter(|result| result.is_err()).count(), 0, "untrue reports");
}

fn disturbed(runs: u64) {
    let settings = settings();
    assert_no_lie(in_parallel(&seeds(runs), |&seed| {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut setting = pick(random, &settings);
        // A running application has the most to lose, so it is picked more often.
        setting.outset = pick(random, &[setting.outset, setting.outset, Outset::Running]);
        let frames = setting.frames();
        // Most of what can go wrong lies in the few frames at either end.
        let (early, late) = (random.u64(..60), frames.saturating_sub(random.u64(..30)));
        let anywhere = random.u64(..=frames);
        let after = pick(random, &[early.min(anywhere), early.min(frames), anywhere, late]);
        let disturbance = Some((pick(random, &Disturbance::ALL), after));
        run(setting, disturbance).map_err(|lie| format!("SEED={seed}: {lie}"))
    }));
}

#[test]
fn every_command_from_every_state_on_every_bootloader() {
    assert_no_lie(in_parallel(&settings(), |&setting| run(setting, None)));
}

/// The last look at the module takes so few frames that a random sample easily misses them.
#[test]
fn a_start_that_goes_deaf_after_every_frame() {
    let cases: Vec<_> = (settings().into_iter())
        .filter(|it| it.command == Command::Start && !it.outset.is_in_service())
        .flat_map(|setting| (0..=setting.frames()).map(move |after| (setting, after)))
        .collect();
    let deaf = |&(setting, after): &_| run(setting, Some((Disturbance::Deaf, after)));
    assert_no_lie(in_parallel(&cases, deaf));
}

#[test]
fn two_thousand_disturbed_commands() {
    disturbed(2000);
}

#[test]
#[ignore = "takes minutes"]
fn forty_thousand_disturbed_commands() {
    disturbed(40_000);
}
