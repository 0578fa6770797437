//! The test on the emulated chip gives each release its verdict.

use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_emulator::check::{Error, Outcome, Report, Stage, Subject, Symbols, Test, Verdict};
use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_tests::firmware::{demo, test_key};

use crate::release::Release;

/// What the test must say: a verdict, the check that decides it, and words of its reason. For a
/// pass they are words of a warning, and no words mean that there is none.
type Expected = (Verdict, Option<Subject>, &'static [&'static str]);
/// The image's defines, the control's, and the result.
type Row = (&'static [&'static str], Option<&'static [&'static str]>, Expected);

const CLEAN: Expected = (Verdict::Pass, None, &[]);
const OLD: Option<&[&str]> = Some(&[]);

const fn warns(words: &'static [&'static str]) -> Expected {
    (Verdict::Pass, None, words)
}

const fn fails(subject: Subject, words: &'static [&'static str]) -> Expected {
    (Verdict::Fail, Some(subject), words)
}

const fn undecided(subject: Subject, words: &'static [&'static str]) -> Expected {
    (Verdict::Undecided, Some(subject), words)
}

/// The first byte says whether the settings are valid, and with which layout.
const LAYOUT_1: &str = "AT_START=uint8_t *at = (uint8_t *)1; if (eeprom_read_byte(at) != 1) \
    { errors = 1; eeprom_write_byte(at, 1); }";
const LAYOUT_2: &str = "AT_START=uint8_t *at = (uint8_t *)1; if (eeprom_read_byte(at) != 2) \
    { errors = 1; eeprom_write_byte(at, 2); }";
const NEEDS_ADC: &str = "IN_LOOP=if (!errors && !(PINB & 8)) \
    { errors = 0x80; send(0x80 + node, (const uint8_t[]){0, 0x50, 0x80, 4, 1, 0, 0, 0}, 8); }";
const RECURSES: &str = "IN_LOOP=__attribute__((noinline)) int deeper(volatile int n) \
    { volatile char room[40]; room[0] = n; return n ? deeper(n - 1) + room[0] : 0; } \
    if (seconds() >= 2) volts = deeper(200)";

/// Takes a write to 5E00h, in `d`, away from the main loop and runs `$code`.
macro_rules! on_5e00 {
    ($code:literal) => {
        concat!(
            "IN_LOOP=CANPAGE = 0x10; if (!(CANSTMOB & 0x20)) continue; ",
            "for (uint8_t i = 0; i < 8; i++) d[i] = CANMSG; ",
            "if (d[0] >> 5 == 1 && d[2] == 0x5e) { listen(1, 0x600 + node); ",
            $code,
            " continue; }"
        )
    };
}

/// The switches of release.c.
const SWITCHES: &[Row] = &[
    (&[], OLD, CLEAN),
    (
        &["WIPES_CALIBRATION"],
        None,
        fails(Subject::Eeprom, &["0200h to 020Fh (calibration)", "from main"]),
    ),
    (&["WIPES_SERIAL"], None, fails(Subject::Eeprom, &["serial number"])),
    (&["NAME=\"BATC\""], None, fails(Subject::Identity, &["\"BATC\""])),
    (
        &["REPORTS_A_FAULT"],
        None,
        fails(Subject::Health, &["settings were rejected", "1001h", "in send"]),
    ),
    (&["CRASHES_AFTER=3"], None, fails(Subject::Health, &["watchdog", "in main"])),
    (&["HANGS_AFTER=3"], None, fails(Subject::Health, &["stops answering", "in main"])),
    (&["HANGS"], None, fails(Subject::Start, &["CAN controller", "in main"])),
    (&["LACKS_5E00"], None, fails(Subject::HandBack, &["06020000h"])),
    (&["F_CPU=8000000UL"], None, fails(Subject::Start, &["62.5 kbit/s", "8 MHz"])),
    (&["COUNTS_BOOTS"], Some(&["COUNTS_BOOTS"]), warns(&["0300h"])),
];

/// One case of each other kind.
const KINDS: &[Row] = &[
    (&["AT_START=node = 31"], None, fails(Subject::Start, &["as node 31"])),
    (&["AT_START=while (!(PINE & 16)) {}"], None, undecided(Subject::Start, &["pin PE4"])),
    (
        &["IN_LOOP=if (seconds() >= 3) while (!(PINE & 16)) {}"],
        None,
        undecided(Subject::Health, &["pin PE4"]),
    ),
    (
        &["IN_LOOP=if (state == 5 && !volts++) send(0x200, d, 2)"],
        None,
        fails(Subject::OtherNodes, &["200h"]),
    ),
    (&[NEEDS_ADC], Some(&[NEEDS_ADC]), warns(&["the ADC fails"])),
    (
        &[LAYOUT_2],
        Some(&[LAYOUT_1]),
        fails(Subject::Health, &["1001h", "after its start from the update"]),
    ),
    (&[on_5e00!("cli(); wdt_enable(WDTO_15MS); for (;;) {}")], None, CLEAN),
];

const MORE_KINDS: &[Row] = &[
    (&["AT_START=while (seconds() < 5) {}"], None, CLEAN),
    (&["AT_START=while (seconds() < 13) {}"], None, warns(&["takes 13 s"])),
    (&["COUNTS_BOOTS"], OLD, fails(Subject::Eeprom, &["0300h", "--accept eeprom"])),
    (&["COUNTS_BOOTS"], None, warns(&["0300h"])),
    (&[LAYOUT_1], None, warns(&["first start"])),
    (&[LAYOUT_1], Some(&[LAYOUT_1]), CLEAN),
    (&[NEEDS_ADC], None, fails(Subject::Health, &["--from"])),
    (&["HANGS"], Some(&["HANGS"]), undecided(Subject::Start, &["does not run either"])),
    (&["F_CPU=8000000UL"], Some(&["F_CPU=8000000UL"]), undecided(Subject::Start, &["8 MHz"])),
    (&["CRASHES_AFTER=20"], None, CLEAN),
    (
        &["AT_START=eeprom_update_byte((uint8_t *)0x107, 9)"],
        None,
        fails(Subject::Eeprom, &["node-ID"]),
    ),
    (
        &["AT_START=eeprom_update_byte((uint8_t *)0x247, 0xff)"],
        None,
        fails(Subject::Eeprom, &["0247h"]),
    ),
    (&["AT_START=TCCR0A = 5; TIMSK0 = 1"], None, fails(Subject::Start, &["has no handler"])),
    (
        &["AT_START=UCSR0B = 0x10; while (!(UCSR0A & 0x80)) {}"],
        None,
        undecided(Subject::Start, &["USART0"]),
    ),
    (
        &["AT_START=wdt_enable(WDTO_15MS); while (!(PINE & 16)) {}"],
        None,
        undecided(Subject::Start, &["pin PE4"]),
    ),
    (
        &["AT_START=wdt_enable(WDTO_15MS); while (seconds() < 1) {}"],
        None,
        fails(Subject::Start, &["watchdog"]),
    ),
    (
        &["AT_START=volts = PINC; while (ticks || 1 + toggle) { if (ticks > 9) ticks = 1; }"],
        None,
        fails(Subject::Start, &["CAN controller"]),
    ),
    (
        &["AT_START=CLKPR = 0x80; CLKPR = 1", "F_CPU=2000000UL"],
        None,
        fails(Subject::HandBack, &["62.5 kbit/s"]),
    ),
    (&["IN_LOOP=PORTA = PINC", "CRASHES_AFTER=3"], None, fails(Subject::Health, &["watchdog"])),
    (
        &["IN_LOOP=PORTA = PINC", "HANGS_AFTER=3"],
        None,
        fails(Subject::Health, &["stops answering"]),
    ),
    (
        &["IN_LOOP=PORTA = PINC; if (seconds() >= 3) while (ticks) {}"],
        None,
        fails(Subject::Health, &["watchdog"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) ((void (*)(void))0)()"],
        None,
        fails(Subject::Health, &["address 0"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) ((void (*)(void))0x3000)()"],
        None,
        fails(Subject::Health, &["erased flash"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) CANGCON = 0"],
        None,
        fails(Subject::Health, &["stops answering"]),
    ),
    (&["IN_LOOP=if (seconds() >= 3) errors = 4"], None, fails(Subject::Health, &["voltage"])),
    (&["IN_LOOP=while (seconds() == 3) wdt_reset()"], None, CLEAN),
    (&[RECURSES], None, fails(Subject::Health, &["stack"])),
    (
        &["IN_LOOP=static uint16_t last; if (seconds() != last) \
           { last = seconds(); send(0x700 + node, &state, 1); send(0x180 + node, d, 8); }"],
        None,
        CLEAN,
    ),
    (
        &["IN_LOOP=if (!toggle) { toggle = 1; send(0, (const uint8_t[]){1, 0}, 2); }"],
        None,
        fails(Subject::OtherNodes, &["NMT command to every node"]),
    ),
    (
        &["IN_LOOP=if (seconds() == 3 && !toggle) { toggle = 1; send(0x601, d, 8); }"],
        None,
        fails(Subject::OtherNodes, &["SDO request to node 1"]),
    ),
    (&[on_5e00!("cli(); wdt_disable(); ((void (*)(void))0x7000)();")], None, CLEAN),
    (&[on_5e00!("")], None, fails(Subject::HandBack, &["stays in control"])),
    (&[on_5e00!("cli(); __asm__(\"jmp 0\");")], None, fails(Subject::HandBack, &["address 0"])),
    (
        &[on_5e00!(
            "d[0] = 0x80; d[4] = 0x22; d[5] = d[6] = 0; d[7] = 8; send(0x580 + node, d, 8);"
        )],
        None,
        fails(Subject::HandBack, &["08000022h"]),
    ),
    (
        &[on_5e00!(
            "if (PINE & 16) ((void (*)(void))0x7000)(); \
                    d[0] = 0x80; d[4] = 0x22; d[5] = d[6] = 0; d[7] = 8; send(0x580 + node, d, 8);"
        )],
        None,
        undecided(Subject::HandBack, &["pin PE4"]),
    ),
];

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
