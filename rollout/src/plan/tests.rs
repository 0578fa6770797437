//! The plans, as tables of what the journal says, what answers, and what follows.

use std::collections::HashMap;

use elmbflash_flasher::{Cause, StoredCrc};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::*;
use crate::record::store::Stored;
use crate::record::{Change, Event, StoredImage};
use crate::{BusAddress, Firmware};

const NODE: NodeId = NodeId::DEFAULT;
const OLD: u16 = 0x01D0;
const NEW: u16 = 0x0E00;
const SERIAL: u32 = u32::from_le_bytes(*b"M001");

/// How far an earlier run got with the module.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Past {
    Unknown,
    Planned,
    Stopped,
    Erased,
    Updated,
}

fn journal(past: Past, is_proven: bool) -> Journal {
    let (mut journal, mut release) =
        (Journal::default(), Release::new(&Image::from_flash(&[0x0C, 0x94]), "MiHV"));
    (release.content.crcs, release.proven) = (vec![NEW], is_proven);
    journal.apply(Event::ImageAdded(release));
    let stored = Stored { file: "flash.hex".into(), sha256: "hash".into() };
    let changes = [
        (Past::Stopped, Change::Begun { release: 0, running: None }),
        (
            Past::Erased,
            Change::FlashKept(StoredImage { stored, sealed: true, whole: true, shared: false }),
        ),
        (Past::Updated, Change::Updated(Some(NEW))),
        (Past::Updated, running(NEW).answer()),
    ];
    if past >= Past::Planned {
        let before = Firmware { crc: Some(OLD), ..Firmware::default() };
        journal.add(Entry::new("can0", NODE, Some("M001".into()), before));
    }
    changes.into_iter().filter(|(from, _)| past >= *from).for_each(|(_, it)| journal.change(0, it));
    journal
}

fn running(crc: u16) -> Seen {
    Seen {
        node: NODE,
        program: Program::Application,
        name: Some("MiHV".into()),
        version: None,
        serial: Some(SERIAL),
        crc: StoredCrc::Value(crc),
        shares_node_id: false,
        flash: Flash::NoFaultKnown,
    }
}

fn half_written() -> Seen {
    Seen {
        program: Program::Bootloader,
        name: Some("Boot".into()),
        crc: StoredCrc::HalfWritten,
        ..running(0)
    }
}

fn named(name: &str, seen: Seen) -> Seen {
    Seen { name: Some(name.into()), ..seen }
}

fn with_serial(serial: Option<u32>, seen: Seen) -> Seen {
    Seen { serial, ..seen }
}

/// The module's step in a few words.
fn outcome(journal: &Journal, seen: Option<Seen>, plan: impl Fn(Facts) -> Plan) -> String {
    let buses = &[Bus::at(&BusAddress { name: "can0".into(), bitrate: None })];
    let (scans, options) = (&[seen.into_iter().collect()], &JobOptions::default());
    let plan = plan(Facts { journal, buses, scans, damage: &HashMap::new(), options });
    let Some(Step { row, task, .. }) = plan.steps.first() else { return "no row".into() };
    assert!(plan.steps.len() == 1 && row.name.as_deref() != Some("Boot"));
    match (&row.fate, task) {
        (Fate::Planned, Some(Task { kind, entry, needs, .. })) => {
            let words = [(entry.is_none(), ", new entry"), (needs.flash_copy, ", copy flash")];
            words.iter().filter(|it| it.0).fold(format!("{kind:?}"), |text, it| text + it.1)
        }
        (Fate::Failed(Error { cause: Cause::OtherModule { .. }, .. }), _) => "other module".into(),
        (Fate::Failed(Error { cause: Cause::WrongDevice { .. }, .. }), _) => "other device".into(),
        (Fate::Failed(error), _) => error.cause.to_string(),
        (fate, _) => format!("{fate:?}"),
    }
}

#[test]
fn a_rollout() {
    use Past::*;
    let corrupt = Seen { flash: Flash::Corrupt, ..running(NEW) };
    let stranger = |crc| named("BATC", with_serial(None, running(crc)));
    let rows = [
        (Unknown, false, Some(running(OLD)), "Update, new entry, copy flash"),
        (Unknown, false, Some(running(NEW)), "Holds"),
        (Unknown, false, Some(corrupt.clone()), "Repair, new entry, copy flash"),
        (Unknown, false, Some(named("BATC", running(OLD))), "LeftOut(OtherDevice)"),
        (Unknown, false, Some(named("BATC", running(NEW))), "LeftOut(OtherDevice)"),
        (Unknown, false, Some(half_written()), "LeftOut(InBootloader)"),
        (Planned, false, None, "no answer"),
        (Planned, false, Some(half_written()), "Repair"),
        (Planned, false, Some(with_serial(Some(7), running(OLD))), "Update, new entry, copy flash"),
        (Stopped, false, Some(running(OLD)), "Stopped, copy flash"),
        (Erased, false, Some(running(OLD)), "Stopped"),
        (Erased, false, Some(half_written()), "Resumed"),
        (Erased, false, None, "Resumed"),
        (Erased, false, Some(running(NEW)), "Resumed"),
        (Erased, true, Some(running(NEW)), "Holds"),
        (Erased, true, Some(named("BATC", running(NEW))), "Resumed"),
        (Erased, false, Some(with_serial(None, running(NEW))), "Resumed"),
        (Erased, false, Some(with_serial(Some(7), running(NEW))), "other module"),
        (Erased, false, Some(with_serial(Some(7), half_written())), "other module"),
        (Erased, false, Some(stranger(7)), "other device"),
        (Erased, false, Some(stranger(NEW)), "other device"),
        (Updated, true, Some(running(NEW)), "Holds"),
        (Updated, true, Some(corrupt), "Repair"),
        (Updated, true, Some(running(OLD)), "Update"),
        (Updated, true, Some(running(7)), "Update, copy flash"),
        (Updated, true, None, "no row"),
    ];
    let wanted = Wanted { target: Target::Device(0), reflash: false };
    for (past, is_proven, seen, expected) in rows {
        let found = outcome(&journal(past, is_proven), seen.clone(), |it| roll_out(it, wanted));
        assert_eq!(found, expected, "{past:?}, {seen:?}");
    }
}

#[test]
fn a_rollback_without_and_with_force() {
    use Past::*;
    let rows = [
        (Planned, Some(running(OLD)), "no row", "no row"),
        (Stopped, Some(running(OLD)), "Holds", "Holds"),
        (Erased, Some(half_written()), "Resumed", "Resumed"),
        (Erased, None, "Resumed", "Resumed"),
        (Erased, Some(with_serial(Some(7), half_written())), "other module", "Resumed"),
        (Updated, Some(running(NEW)), "Update", "Update"),
        (Updated, Some(running(OLD)), "Holds", "Holds"),
        (Updated, Some(running(7)), "Update, copy flash", "Update, copy flash"),
        (Updated, None, "no answer", "no answer"),
        (Updated, Some(with_serial(Some(7), running(NEW))), "other module", "Update"),
        (Updated, Some(with_serial(None, running(NEW))), "other module", "Update"),
        (Updated, Some(with_serial(Some(7), running(7))), "other module", "other module"),
        (Updated, Some(with_serial(None, running(7))), "other module", "other module"),
        (Updated, Some(named("BATC", running(NEW))), "other device", "other device"),
        (
            Updated,
            Some(named("BATC", with_serial(None, running(7)))),
            "other device",
            "other device",
        ),
    ];
    for (past, seen, plain, forced) in rows {
        let journal = journal(past, true);
        let found = [false, true]
            .map(|force| outcome(&journal, seen.clone(), |it| roll_back(it, force, false)));
        assert_eq!(found, [plain, forced], "{past:?}, {seen:?}");
    }
}
