//! Finds the modules on one bus, by reading alone.

use std::collections::BTreeMap;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Cause, Control, Error, Flasher, Module, StoredCrc};
use elmbflash_protocol::NodeId;

use super::SiteBus;
use crate::scan::POWER_UP_TIME;

pub(super) type Found = BTreeMap<NodeId, Module>;

/// Asks every node-ID, except those whose requests a neighbour would take as commands.
///
/// A module that is only starting, or whose replies were lost, must not pass for a waiting or a
/// missing one. So those are asked a second time.
pub(super) fn scan(flasher: &mut Flasher, bus: &SiteBus) -> Result<Found, Error> {
    let mut found = ask(flasher, NodeId::all().collect())?;
    let may_be_starting =
        |it: &Module| it.control == Control::Bootloader && it.stored_crc != StoredCrc::HalfWritten;
    if found.values().any(may_be_starting) {
        flasher.listen(POWER_UP_TIME)?;
        // An application may come up at another node-ID than its bootloader's.
        found = ask(flasher, NodeId::all().collect())?;
    }
    let is_in_doubt = |node: &NodeId| match (found.get(node), bus.module(*node)) {
        (Some(module), listed) => {
            let should_have_serial = listed.is_some_and(|it| it.serial.is_some());
            module.name.is_none() || module.serial.is_none() && should_have_serial
        }
        (None, listed) => listed.is_some(),
    };
    let again = NodeId::all().filter(is_in_doubt).collect();
    found.extend(ask(flasher, again)?);
    drop_the_mute(flasher, &mut found);
    Ok(found)
}

/// A scan also lists a node that was only heard, such as one whose application hangs after its
/// boot-up message. A flash check tells that from a node which answers and merely has no name.
fn drop_the_mute(flasher: &mut Flasher, found: &mut Found) {
    let is_nameless =
        |it: &&Module| it.control == Control::Application && it.name.is_none() && !it.nmt_stopped;
    let nameless: Vec<_> = found.values().filter(is_nameless).map(|it| it.node).collect();
    if nameless.is_empty() {
        return;
    }
    flasher.require_idle(true);
    for (node, check) in flasher.check_flash(&nameless) {
        if check.is_err_and(|error| error.cause == Cause::NoAnswer) {
            found.remove(&node);
        }
    }
}

fn ask(flasher: &mut Flasher, mut nodes: Vec<NodeId>) -> Result<Found, Error> {
    while !nodes.is_empty() {
        let error = match flasher.scan(&nodes) {
            Ok(survey) => return Ok(survey.modules.into_iter().map(|it| (it.node, it)).collect()),
            Err(error) => error,
        };
        let Cause::IdentifierInUse { neighbour, .. } = error.cause else { return Err(error) };
        let before = nodes.len();
        let identifiers = |node: &NodeId| [node.sdo_request_id(), node.boot_up_id()];
        nodes.retain(|node| !identifiers(node).into_iter().any(|id| neighbour.listens_on(id)));
        if nodes.len() == before {
            return Err(error);
        }
    }
    Ok(Found::new())
}

/// The serial number, if it can be relied on. A bootloader gives the EEPROM's bytes unchecked, and
/// those of a lost serial number are not text.
pub(super) fn serial(module: &Module) -> Option<u32> {
    module.serial.filter(|&serial| module.control == Control::Application || is_text(serial))
}

pub(super) fn is_text(serial: u32) -> bool {
    serial.to_le_bytes().iter().all(u8::is_ascii_alphanumeric)
}

/// Why a bus on which nothing answers counts as dead.
pub(super) fn silence() -> Error {
    let help = "check the modules' power, the bit rate, the cable and its terminators";
    Cause::Bus(BusError::new("no module answers", help)).into()
}
