//! Writes a site file with one line for each module, so that a change reads well in a diff.

use std::fmt::Write;

use super::{SiteFile, SiteModule, VERSION};

pub(super) fn to_toml(site: &SiteFile) -> String {
    let mut lines = vec![format!("version = {VERSION}"), String::new()];
    if site.images.is_empty() {
        lines.push("# [images]  # by device name, relative to this file".into());
        lines.push("# MiHV = \"minihv.hex\"".into());
    } else {
        lines.push("[images]".into());
    }
    for (device, image) in &site.images {
        lines.push(format!("{} = {}", key(device), quoted(&image.written)));
    }
    for bus in &site.buses {
        lines.push("\n[[bus]]".into());
        lines.push(format!("name = {}", quoted(&bus.name)));
        lines.push(format!("port = {}", quoted(&bus.port)));
        lines.extend(bus.bitrate.map(|rate| format!("bitrate = \"{}k\"", f64::from(rate) / 1e3)));
        lines.push("modules = [".into());
        lines.extend(bus.modules.iter().map(module_line));
        lines.push("]".into());
    }
    lines.join("\n") + "\n"
}

fn module_line(module: &SiteModule) -> String {
    let image = module.image.as_ref().map(|image| &image.written);
    let values = [
        ("device", Some(&module.device)),
        ("serial", module.serial.as_ref()),
        ("label", module.label.as_ref()),
        ("image", image),
    ];
    let pair = |(key, value): (_, Option<&String>)| Some(format!(", {key} = {}", quoted(value?)));
    format!(
        "  {{ node = {}{} }},",
        module.node,
        String::from_iter(values.into_iter().filter_map(pair))
    )
}

fn key(name: &str) -> String {
    let is_bare = |it: char| it.is_ascii_alphanumeric() || matches!(it, '_' | '-');
    if !name.is_empty() && name.chars().all(is_bare) { name.into() } else { quoted(name) }
}

/// A TOML string on one line. The `toml` crate would spread a text with a line feed over several.
fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            _ if character.is_control() => {
                let _ = write!(quoted, "\\u{:04X}", u32::from(character));
            }
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}
