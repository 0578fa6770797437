//! `elmbflash info`.

use clap::Args;
use elmbflash_flasher::{Module, serial_text};
use elmbflash_protocol::status::{Capabilities, Fault, Status};

use crate::connection::Target;
use crate::console::Console;
use crate::failure::Failure;
use crate::output;
use crate::output::table::labelled;
use crate::report::Report;

/// The bits of object 1001h, lowest first.
const ERROR_BITS: [&str; 8] = [
    "generic",
    "current",
    "voltage",
    "temperature",
    "communication",
    "device profile",
    "reserved",
    "manufacturer-specific",
];

#[derive(Args)]
pub struct Info {
    #[command(flatten)]
    target: Target,
}

impl Info {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let node = self.target.node()?;
        self.target.connection.run(console, &[], |flasher| {
            let info = flasher.info(node)?;
            output::module::warn_if_shared(&info.module, console);
            let mut fields = output::module::fields(&info.module);
            fields["device_type"] = info.device_type.into();
            fields["error_register"] = info.error_register.into();
            fields["hardware_version"] = info.hardware_version.clone().into();
            fields["vendor_id"] = info.vendor_id.into();
            fields["reset_cause"] = reset_cause(&info.module).into();
            fields["startable"] = info.status.map(|status| status.condition.startable).into();
            fields["features"] = features(&info.module).into();
            fields["fault"] = info.status.and_then(fault).into();
            Ok(Report::new(text(&info), fields))
        })
    }
}

fn text(info: &elmbflash_flasher::Info) -> String {
    let module = &info.module;
    let in_hex = |value: u32| format!("{value:08X}h");
    let facts = [
        ("Node", Some(module.node.to_string())),
        ("Running", Some(output::module::running(module))),
        ("Name", module.name.clone()),
        ("Version", module.version.clone()),
        ("Hardware", info.hardware_version.clone()),
        ("Serial number", module.serial.map(serial_text)),
        ("Chip", module.chip.map(|chip| chip.to_string())),
        ("Device type", info.device_type.map(in_hex)),
        ("Vendor", info.vendor_id.map(in_hex)),
        ("Stored CRC", Some(output::module::stored_crc(module.stored_crc))),
        ("Errors", info.error_register.map(errors)),
        ("Protocols", module.capabilities.map(protocols)),
        ("Features", Some(features(module).join(", ")).filter(|list| !list.is_empty())),
        ("Application", info.status.map(application)),
        ("Last update", info.status.and_then(fault)),
        ("Last reset", reset_cause(module)),
    ];
    let emergencies = module.emergencies.iter().map(|heard| ("Emergency", heard.to_string()));
    labelled(
        facts.into_iter().filter_map(|(label, value)| Some((label, value?))).chain(emergencies),
    )
}

fn reset_cause(module: &Module) -> Option<String> {
    module.emergencies.iter().rev().find_map(|emergency| emergency.reset_cause())
}

fn errors(register: u8) -> String {
    let set = (0..).zip(ERROR_BITS).filter(|(bit, _)| register >> bit & 1 != 0);
    let names: Vec<_> = set.map(|(_, name)| name).collect();
    if names.is_empty() { "none".into() } else { format!("{} ({register:02X}h)", names.join(", ")) }
}

fn protocols(capabilities: Capabilities) -> String {
    if capabilities.secure { "stream, signed images only" } else { "elmb, block, stream" }.into()
}

fn features(module: &Module) -> Vec<&'static str> {
    let it = module.features;
    let all =
        [(it.trial, "trial"), (it.burst_read, "burst-read"), (it.anti_rollback, "anti-rollback")];
    all.into_iter().filter_map(|(has, name)| has.then_some(name)).collect()
}

fn application(status: Status) -> String {
    match status.condition {
        condition if condition.busy => "being checked or written",
        condition if condition.startable => "checked, and may start",
        _ => "cannot start: missing, corrupt or half-written",
    }
    .into()
}

fn fault(status: Status) -> Option<String> {
    Some(match status.condition.fault? {
        Fault::PageCheck => "a page arrived damaged".into(),
        Fault::Address => "data lay outside the application section".into(),
        Fault::FlashCell => format!("the flash cell at {} does not program", status.address),
        Fault::ImageCheck => "the flash did not hold the image announced".into(),
        Fault::Unsigned => "the image was not signed".into(),
        Fault::Signature => "the signature was refused".into(),
        Fault::Manifest => {
            "the image was signed for another chip, or with too low a counter".into()
        }
    })
}
