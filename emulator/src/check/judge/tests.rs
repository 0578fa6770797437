//! The verdict for each pair of an image and a control, as a table.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_flasher::{Emergency, Faults};
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, NodeId};

use super::*;
use crate::check::frames::Stray;
use crate::check::observation::*;
use crate::check::{Occasion, Verdict};
use crate::{Outside, Reset, RestartCause};

const NODE: NodeId = NodeId::new(43).unwrap();
const CRC: u16 = 0x1234;
const WATCHDOG: MishapKind = MishapKind::Restart(RestartCause::Reset(Reset::Watchdog));
const SILENCE: MishapKind = MishapKind::Silence { bitrate: Some(125_000) };

fn moment(occasion: Occasion, millis: u64) -> Moment {
    Moment { occasion, after: Duration::from_millis(millis), addresses: vec![ByteAddress(0x1A4)] }
}

fn healthy() -> Observation {
    let start = |occasion| Start {
        arrival: Some(Arrival { node: NODE, is_boot_up: true, moment: moment(occasion, 20) }),
        ..Start::new(occasion, NODE)
    };
    let (stored_crc, flash_check) = (Answer::Value(CRC.into()), Answer::Value(0));
    Observation {
        starts: [Occasion::Update, Occasion::PowerUp, Occasion::SecondUpdate].map(start).into(),
        identity: Some(Identity {
            name: Some("MiHV".into()),
            version: None,
            stored_crc,
            flash_check,
        }),
        hand_back: Some(HandBack::default()),
        eeprom: Eeprom { before: vec![0x11; 2048], after: vec![0x11; 2048], ..Eeprom::default() },
        ..Observation::default()
    }
}

/// Makes an application do what `word` stands for.
fn apply(word: &str, seen: &mut Observation) {
    let late = moment(Occasion::PowerUp, 10_000);
    let pin = Outside::Pin { port: 'E', bit: Some(4) };
    let mishap = |kind, is_before_arrival, waits: &[Outside]| {
        Some(Mishap { kind, moment: late.clone(), is_before_arrival, waits: waits.into() })
    };
    let never_starts = |seen: &mut Observation, mishap: Option<Mishap>| {
        seen.starts.iter_mut().for_each(|it| (it.arrival, it.mishap) = (None, mishap.clone()));
        (seen.identity, seen.hand_back) = (None, None);
    };
    let report = |starts: &mut [Start], byte| {
        let mut faults = Faults::default();
        faults.add(Emergency([0x00, 0x50, 0x80, byte, 0, 0, 0, 0]));
        starts.iter_mut().for_each(|it| it.faults.push((faults.clone(), moment(it.occasion, 21))));
    };
    let write = |eeprom: &mut Eeprom, address: u16| {
        eeprom.after[usize::from(address)] = 0;
        eeprom.changed.insert(address, moment(Occasion::Update, 1));
        eeprom.written.insert(address);
    };
    let abort = |code, waits: &[Outside]| {
        let (error, refusal) =
            (Some("it does not jump".into()), Some((AbortCode(code), late.clone())));
        Some(HandBack { error, refusal, waits: waits.into(), ..HandBack::default() })
    };
    let mut identity = seen.identity.clone().unwrap_or_default();
    match word {
        "healthy" => {}
        "hangs" => never_starts(seen, mishap(MishapKind::Silence { bitrate: None }, true, &[])),
        "polls" => never_starts(seen, mishap(MishapKind::Silence { bitrate: None }, true, &[pin])),
        "slow-bus" => {
            never_starts(seen, mishap(MishapKind::Silence { bitrate: Some(62_500) }, true, &[pin]))
        }
        "node-31" => seen.starts[1].arrival.iter_mut().for_each(|it| it.node = NodeId::DEFAULT),
        "resets-once" => seen.starts[0].mishap = mishap(WATCHDOG, true, &[]),
        "crashes" => seen.starts[1].mishap = mishap(WATCHDOG, false, &[]),
        "polls-late" => seen.starts[1].mishap = mishap(WATCHDOG, false, &[pin]),
        "falls-silent" => {
            (seen.starts[1].mishap, seen.hand_back) = (mishap(SILENCE, false, &[]), None)
        }
        "overflows" => seen.broken_rules.push((Rule::StackOutsideSram, late.clone())),
        "adc" => report(&mut seen.starts, 0x04),
        "settings" => report(&mut seen.starts, 0x42),
        "settings-once" => report(&mut seen.starts[..1], 0x42),
        "counter" => write(&mut seen.eeprom, 0x300),
        "working-copy" => write(&mut seen.eeprom, 0xA1),
        "calibration" => write(&mut seen.eeprom, 0x200),
        "serial" => write(&mut seen.eeprom, 0x100),
        "200h" => {
            seen.strays.push((Frame::new(0x200, &[0, 1]), Stray::MiniHvBroadcast, late.clone()))
        }
        "sync" => seen.strays.push((Frame::new(0x080, &[]), Stray::Other, late.clone())),
        "no-5e00" => seen.hand_back = abort(0x0602_0000, &[pin]),
        "refuses" => seen.hand_back = abort(0x0800_0022, &[]),
        "interlock" => seen.hand_back = abort(0x0800_0022, &[pin]),
        "batcan" => identity.name = Some("BATC".into()),
        "nameless" => identity.name = None,
        "version" => identity.version = Some("MH24".into()),
        "bad-flash" => identity.flash_check = Answer::Value(7),
        "other-crc" => identity.stored_crc = Answer::Value(1),
        "finds-no-crc" => identity.flash_check = Answer::Abort(AbortCode(0x0601_0000)),
        "no-3000" => {
            (identity.stored_crc, identity.flash_check) = (Answer::Silence, Answer::Silence)
        }
        _ => panic!("no such word: {word}"),
    }
    seen.identity = seen.identity.take().map(|_| identity);
}

/// The image, the control, the options, the verdict, and a part of the reason or of a warning.
const TABLE: &str = "
    healthy               |                    |             | pass      |
    version               | version            |             | pass      | that of the old release
    healthy               | hangs              |             | pass      | the control does not run
    hangs                 |                    |             | fail      | CAN controller on, 10.00 s
    hangs                 | crashes            |             | fail      | at 01A4h
    hangs                 | hangs              |             | undecided | does not run either
    polls                 | healthy            |             | undecided | pin PE4
    slow-bus              |                    |             | fail      | 62.5 kbit/s
    slow-bus              | slow-bus           |             | undecided | a clock of 8 MHz
    node-31               | healthy            |             | fail      | as node 31
    node-31               | node-31            |             | undecided | as node 31
    resets-once           |                    |             | fail      | watchdog
    resets-once counter   |                    |             | pass      | first start
    resets-once counter   |                    | real-eeprom | fail      | watchdog
    crashes               | healthy            | faults      | fail      | it restarts
    crashes               | falls-silent       |             | undecided | does not run either
    falls-silent          |                    |             | fail      | stops answering
    polls-late            |                    |             | undecided | pin PE4
    polls-late overflows  |                    |             | fail      | stack
    polls calibration     | polls              |             | fail      | calibration
    adc                   |                    |             | fail      | --from
    adc                   | adc                |             | pass      | the control reports too
    adc                   | hangs              |             | undecided | missing board
    adc settings          | adc                |             | fail      | fault: an EEPROM read failed
    adc settings          | adc                | faults      | pass      | accepted
    settings-once counter |                    |             | pass      | first start
    settings-once counter | counter            |             | fail      | --accept faults
    settings-once         |                    |             | fail      | rejected
    settings counter      |                    |             | fail      | rejected
    counter               |                    |             | pass      | 0300h
    counter               | counter            |             | pass      | 0300h
    counter               | healthy            |             | fail      | --accept eeprom
    counter               | healthy            | eeprom      | pass      | accepted
    counter               | hangs              |             | pass      | 0300h
    working-copy          | healthy            |             | pass      | 00A1h
    calibration           |                    |             | fail      | 0200h (calibration)
    calibration           | calibration        |             | fail      | 0200h (calibration)
    batcan calibration    | batcan calibration |             | pass      | 0200h
    batcan serial         | batcan serial      |             | fail      | serial number
    200h                  | healthy            |             | fail      | every miniHV (200h: 00 01)
    200h                  | 200h               |             | pass      | so does the old release
    sync                  |                    |             | pass      | 080h
    no-5e00               | no-5e00            |             | fail      | 06020000h
    refuses               | healthy            |             | fail      | 08000022h
    refuses               | refuses            |             | undecided | refuses too
    interlock             | healthy            |             | undecided | pin PE4
    batcan                |                    |             | pass      |
    batcan                |                    | device      | fail      | --accept name
    batcan                |                    | signed      | fail      | signed for
    batcan                | healthy            |             | fail      | the old release is
    batcan                | healthy            | name        | pass      | accepted
    healthy               | batcan             | device      | pass      |
    nameless              | nameless           |             | pass      |
    nameless              |                    | device      | fail      | gives no name
    bad-flash             |                    |             | fail      | 3000h:1
    other-crc             |                    |             | fail      | 0001h
    finds-no-crc          |                    |             | pass      | does not find its CRC
    finds-no-crc          | healthy            |             | fail      | does not find its CRC
    finds-no-crc          | healthy            | no-crc      | pass      |
    no-3000               | healthy            |             | pass      | no check of its flash";

#[test]
fn each_pair_of_image_and_control_gets_its_verdict() {
    let observe = |words: &str| {
        let mut seen = healthy();
        words.split_whitespace().for_each(|word| apply(word, &mut seen));
        seen
    };
    for row in TABLE.trim().lines() {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        let [image, control, option, verdict, part] = cells[..] else { panic!("{row}") };
        let report = judge(&Case {
            image: &observe(image),
            control: (!control.is_empty()).then(|| observe(control)).as_ref(),
            clock: 4_000_000,
            bitrate: 125_000,
            device: (option == "device").then_some("MiHV"),
            signed_for: (option == "signed").then_some("MiHV"),
            crc: (option != "no-crc").then_some(CRC),
            eeprom_is_made_up: option != "real-eeprom",
            accept: option.parse().unwrap_or_default(),
            symbols: &Symbols::default(),
        });
        assert_eq!(report.verdict.to_string(), verdict, "{row}\n{report:#?}");
        let text = match report.verdict {
            Verdict::Pass => report.warnings.join("\n"),
            _ => report.reason(),
        };
        assert!(text.contains(part) && text.is_empty() == part.is_empty(), "{row}\n{text}");
    }
}
