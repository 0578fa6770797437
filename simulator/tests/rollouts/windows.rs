//! Batches, limits and the site's hooks.

use elmbflash_rollout::Ending;
use elmbflash_simulator::Quirk;

use crate::field::*;

fn six() -> Field {
    Field::new([(1..=6).map(module).collect()])
}

#[test]
fn the_first_module_is_a_batch_of_its_own() {
    for size in ["2", "30%"] {
        let mut field = six();
        field.care.batch = size.parse().ok();
        assert_eq!(fates(&field.roll_out()), "DDDDDD");
        assert_eq!(field.take_batches(), [vec![1], vec![2, 3], vec![4, 5], vec![6]]);
    }
}

#[test]
fn no_batch_follows_a_failed_trial_today_or_tomorrow() {
    let mut field = six();
    field.lines[0].swap(2, module(3).quirk_of(&new(), Quirk::Hung));
    field.care.batch = "2".parse().ok();
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("DDFPPP".into(), Ending::TrialFailed));
    let results = |at: usize| field.batches.lock().unwrap()[1].modules[at].ok;
    assert_eq!([results(0), results(1)], [Some(true), Some(false)]);
    assert_eq!(fates(&field.roll_out()), "HHLLLL");
    assert!((3..6).all(|index| field.lines[0].was_never_stopped(index)));
}

#[test]
fn a_limit_leaves_the_rest_for_the_same_command_and_minds_only_its_own_supplies() {
    let mut field = six();
    field.care.limit = 4.try_into().ok();
    field.lines[0].module(5, |module| module.set_voltage(900));
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("DDDDLL".into(), Ending::Done));
    assert_eq!(field.roll_out().ending, Ending::Live);
    field.lines[0].module(5, |module| module.set_voltage(0));
    assert_eq!(fates(&field.roll_out()), "HHHHDD");
    assert_eq!(field.take_batches(), [vec![1], vec![2, 3, 4], vec![5, 6]]);
}

#[test]
fn the_voltages_are_checked_after_the_hook_and_one_live_supply_spares_its_whole_batch() {
    let mut field = six();
    (0..6).for_each(|index| field.lines[0].module(index, |module| module.set_voltage(900)));
    field.care.batch = "2".parse().ok();
    field.before = Some(|field, batch| {
        let nodes = batch.modules.iter().map(|module| usize::from(module.node.get()));
        nodes
            .filter(|&it| it != 5)
            .for_each(|it| field.lines[0].module(it - 1, |it| it.set_voltage(0)));
        Ok(())
    });
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("DDDPFP".into(), Ending::FoundLive));
    assert_eq!(field.take_batches(), [vec![1], vec![2, 3], vec![4, 5]]);
    assert!((3..6).all(|index| field.lines[0].was_never_stopped(index)));
}

#[test]
fn a_failing_hook_stops_nothing_and_is_still_followed_by_the_other() {
    let mut field = Field::new([vec![module(1), module(2)]]);
    field.before =
        Some(
            |_, batch| {
                if batch.modules.len() == 2 || batch.number == 2 {
                    Err("no".into())
                } else {
                    Ok(())
                }
            },
        );
    let summary = field.roll_out();
    assert_eq!((fates(&summary), summary.ending), ("DP".into(), Ending::HookFailed));
    assert!(summary.hook_errors == ["no"] && field.lines[0].was_never_stopped(1));
    assert_eq!(fates(&field.roll_out()), "HD");
    assert_eq!(fates(&field.roll_back()), "PP");
    assert_eq!(field.take_batches(), [vec![1], vec![2], vec![2], vec![1, 2]]);
    assert_eq!(field.journal()["modules"][0]["holds"], "new");
}
