//! The test on the emulated chip gives each release its verdict.

use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_emulator::check::{Error, Outcome, Report, Stage, Symbols, Test, Verdict};
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::firmware::{demo, test_key};

use crate::release::Release;
use crate::verdicts::{KINDS, MORE_KINDS, Row, SWITCHES};

fn run(test: &Test) -> Report {
    test.run(None, &mut |_| ControlFlow::Continue(())).unwrap()
}

fn check(rows: &[Row]) {
    let mut wrong = Vec::new();
    for &(defines, control, (verdict, subject, words)) in rows {
        let release = Release::build(&[defines, &["VERSION=\"MH25\""]].concat());
        let (symbols, control) = (Symbols::from_elf(&release.elf), control.map(Release::build));
        let mut test = Test::new(Chip::At90can64, &release.image);
        (test.device, test.symbols, test.run) =
            (Some("MiHV"), Some(&symbols), Duration::from_secs(4));
        test.control = control.as_ref().map(|control| &control.image);
        let report = run(&test);

        let deciding = report.checks.iter().filter(|check| check.outcome > Outcome::Skipped);
        let text =
            if verdict == Verdict::Pass { report.warnings.join("\n") } else { report.reason() };
        println!("{defines:?}: {}: {text}", report.verdict);
        let is_right = report.verdict == verdict
            && deciding.map(|check| check.subject).eq(subject)
            && words.iter().all(|word| text.contains(word))
            && text.is_empty() == words.is_empty();
        if !is_right {
            wrong.push(format!(
                "{defines:?}: {}: {} {:?}",
                report.verdict,
                report.reason(),
                report.warnings
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn each_switch_of_the_release_gets_its_verdict() {
    check(SWITCHES);
}

#[test]
fn other_mistakes_fail_and_the_missing_board_does_not() {
    check(KINDS);
}

#[test]
#[ignore = "the long form"]
fn many_more_releases_get_their_verdicts() {
    check(MORE_KINDS);
}

#[test]
fn the_secure_bootloader_takes_only_the_signed_image() {
    let (chip, key) = (Chip::At90can128, test_key());
    let (plain, public) = (demo(chip), key.public_key());
    let signed = plain.signing_request(chip, "Demo", "1.0").unwrap().sign(&key).unwrap();
    let signed = Image::parse("signed.hex", signed.to_hex().as_bytes()).unwrap();
    let verdict = |image| {
        let mut test = Test::new(chip, image);
        (test.key, test.run) = (Some(&public), Duration::from_millis(100));
        run(&test)
    };
    let report = verdict(&signed);
    assert_eq!(
        (report.verdict, report.name.as_deref()),
        (Verdict::Pass, Some("Demo")),
        "{report:#?}"
    );
    assert!(verdict(&plain).reason().contains("not signed"));
}

#[test]
fn a_release_that_is_signed_for_its_old_name_must_still_hand_control_back() {
    for (switch, verdict) in [("HEALTHY", Verdict::Pass), ("LACKS_5E00", Verdict::Fail)] {
        let plain = Release::build(&[switch]).image;
        let request = plain.signing_request(Chip::At90can64, "Old", "2.0").unwrap();
        let signed = request.sign(&test_key()).unwrap().to_hex();
        let signed = Image::parse("signed.hex", signed.as_bytes()).unwrap();
        let mut test = Test::new(Chip::At90can64, &signed);
        (test.accept, test.run) = ("name".parse().unwrap(), Duration::from_millis(100));
        let report = run(&test);
        assert_eq!(report.verdict, verdict, "{report:#?}");
    }
}

#[test]
fn a_test_can_be_cancelled_at_each_stage() {
    let image = demo(Chip::At90can64);
    for stage in [Stage::Control, Stage::Installing, Stage::Running] {
        let mut test = Test::new(Chip::At90can64, &image);
        (test.control, test.run) = (Some(&image), Duration::from_secs(86_400));
        let result = test.run(None, &mut |progress| match progress.stage == stage {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        });
        assert!(matches!(result, Err(Error::Cancelled(_))), "{stage}: {result:?}");
    }
}
