//! Rollouts from a site file.

use elmbflash_flasher::Cause;
use elmbflash_rollout::{Ending, Fate, Reason};
use elmbflash_simulator::Quirk;

use crate::field::*;
use crate::killing::host_frames;

#[test]
fn every_listed_module_gets_its_own_image_in_one_record_whatever_its_port() {
    let rack = || vec![module(1), module(2).name("BATC"), module(3).name("ELMB"), module(4)];
    let mut field = Field::new([rack(), rack()]);
    let own = listed("MiHV", [1]) + &listed("BATC", [2]) + &listed("ELMB", [3]);
    let other = own.clone() + "{ node = 9, device = 'MiHV', label = '<b>' }";
    let summary = field.roll_out_site(&[&own, &other]);
    assert_eq!((fates(&summary), summary.ending), ("DDLLDDLLF".into(), Ending::Done));
    assert_eq!(
        [2, 3].map(|row| summary.rows[row].fate.clone()),
        [Reason::NoImage, Reason::Unlisted].map(Fate::LeftOut)
    );
    assert!(field.lines.iter().all(|line| line.runs(0, &new()) && line.runs(1, &other_new())));
    assert!(field.lines.iter().all(|line| line.was_never_stopped(2) && line.was_never_stopped(3)));
    let firsts = field.batches.lock().unwrap()[0].modules.clone();
    assert_eq!(
        Vec::from_iter(firsts.iter().map(|it| (&*it.bus, &*it.port))),
        [("rack0", "bus0"), ("rack1", "bus1")]
    );
    let page = field.text("report.html");
    assert!(page.contains("missing") && page.contains("&lt;b&gt;"), "{page}");

    field.names = vec!["can7".into(), "can8".into()];
    assert_eq!(fates(&field.roll_out_site(&[&own, &own])), "HHLLHHLL");
    assert_eq!(fates(&field.roll_back()), "DDDD");
    assert!(field.lines.iter().all(|line| line.runs(0, &old()) && line.runs(1, &old())));
}

#[test]
fn an_image_that_fails_its_first_module_holds_up_no_other_image() {
    let bad = |id| module(id).name("BATC").quirk_of(&other_new(), Quirk::Hung);
    let field = Field::new([vec![module(1), module(2), bad(3), bad(4)]]);
    let modules = listed("MiHV", [1, 2]) + &listed("BATC", [3, 4]);
    let summary = field.roll_out_site(&[&modules]);
    assert_eq!((fates(&summary), summary.ending), ("DDFP".into(), Ending::FirstFailed));
    let summary = field.roll_out_site(&[&modules]);
    assert_eq!((&*fates(&summary), &*summary.failed_images[0].device), ("HHLL", "BATC"));
    assert!(field.lines[0].runs(2, &old()) && field.lines[0].was_never_stopped(3));
}

#[test]
fn a_waiting_module_is_repaired_unless_its_serial_number_is_anothers() {
    let waiting =
        [module(1), module(2), module(3).serial(*b"S002"), original(4)].map(|it| it.flash(&[]));
    let field = Field::new([waiting.into_iter().chain([module(5)]).collect()]);
    let modules = "{ node = 1, device = 'MiHV', serial = 'S001' }, { node = 2, device = 'MiHV', serial = 'X002' },
        { node = 4, device = 'MiHV', serial = 'S002' },"
        .to_owned()
        + &listed("MiHV", [3, 5]);
    let summary = field.roll_out_site(&[&modules]);
    assert_eq!(fates(&summary), "DFFFD");
    assert_eq!(field.take_batches()[0], [5], "a module that can be compared goes first");
    for index in 1..4 {
        assert!(matches!(error(&summary, index).cause, Cause::OtherModule { .. }));
        assert_eq!(field.lines[0].flash_operations(index), 0);
    }
    assert!(field.lines[0].runs(0, &new()));
}

#[test]
fn a_quick_backup_reads_one_flash_and_the_record_says_so() {
    let mut field = Field::new([vec![original(1), original(2), original(3)]]);
    field.tune = |rollout| rollout.quick_backup = true;
    assert_eq!(fates(&field.roll_out()), "DDD");
    assert!(host_frames(&field) < 2 * u64::from(CHIP.boot_start().0));
    let shared =
        [0, 1, 2].map(|index| field.journal()["modules"][index]["flash"][0]["shared"] == true);
    assert_eq!(shared, [false, true, true]);
    assert_eq!(field.text("report.md").matches("(shared").count(), 2);
    assert_eq!(fates(&field.roll_back()), "DDD");
    assert!(field.lines[0].runs(2, &old()));
}
