//! A module in words and in JSON, for `scan`, `info` and `flash --all`.

use elmbflash_flasher::{Emergency, Module, StoredCrc, serial_text};
use elmbflash_protocol::Chip;
use serde_json::{Value, json};

use crate::console::Console;
use crate::output::table::{UNKNOWN, or_unknown};
use crate::report::hex_digits;

pub fn table(modules: &[Module]) -> String {
    let header = ["NODE", "RUNNING", "NAME", "VERSION", "SERIAL", "CRC"].map(String::from);
    let rows = modules.iter().map(|module| {
        [
            module.node.to_string(),
            running(module),
            or_unknown(module.name.as_ref()),
            or_unknown(module.version.as_ref()),
            or_unknown(module.serial.map(serial_text)),
            stored_crc(module.stored_crc),
        ]
    });
    crate::output::table::table([header].into_iter().chain(rows))
}

pub fn running(module: &Module) -> String {
    let secure = module.capabilities.is_some_and(|capabilities| capabilities.secure);
    let stopped = if module.nmt_stopped { " (NMT Stopped)" } else { "" };
    format!("{}{}{stopped}", if secure { "secure " } else { "" }, module.control)
}

pub fn stored_crc(crc: StoredCrc) -> String {
    match crc {
        StoredCrc::Value(crc) => format!("{crc:04X}h"),
        StoredCrc::Absent => "none".into(),
        StoredCrc::HalfWritten => "half-written".into(),
        _ => UNKNOWN.into(),
    }
}

pub fn warn_if_shared(module: &Module, console: &Console) {
    if module.shared_node_id {
        console.warn(format_args!("more than one module answers as node {}", module.node));
    }
}

pub fn fields(module: &Module) -> Value {
    let (crc, seal) = match module.stored_crc {
        StoredCrc::Value(crc) => (Some(crc), Some("sealed")),
        StoredCrc::Absent => (None, Some("none")),
        StoredCrc::HalfWritten => (None, Some("half-written")),
        _ => (None, None),
    };
    json!({
        "node": module.node.get(),
        "running": module.control.to_string(),
        "name": module.name,
        "version": module.version,
        "serial": module.serial.map(serial_text),
        "crc": crc,
        "seal": seal,
        "chip": module.chip.map(Chip::name),
        "secure": module.capabilities.map(|capabilities| capabilities.secure),
        "nmt_stopped": module.nmt_stopped,
        "shared_node_id": module.shared_node_id,
        "emergencies": module.emergencies.iter().map(emergency_fields).collect::<Vec<_>>(),
    })
}

fn emergency_fields(emergency: &Emergency) -> Value {
    json!({
        "data": hex_digits(&emergency.0),
        "meaning": emergency.to_string(),
        "reset_cause": emergency.reset_cause(),
    })
}
