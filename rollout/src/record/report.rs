//! `report.md`: the journal, for people.

use super::{Entry, Holds, Journal, Omission, Release, Status, StoredImage};
use crate::Firmware;

const UNKNOWN: &str = "-";

pub(super) fn markdown(journal: &Journal) -> String {
    let (header, modules) = (journal.header(), journal.modules());
    let devices: Vec<_> = header.releases.iter().map(|release| text(&release.device)).collect();
    let mut report = format!(
        "# Rollout to {}\n\nBegun {}; last changed {}.\n",
        devices.join(", "),
        text(&header.begun),
        super::now(),
    );
    report.extend(header.releases.iter().map(image));
    let left_out = &header.left_out;
    let header = "Bus|Node|Serial number|Version before|CRC before|Version after|CRC after|Result";
    report += &table("Modules", header, modules.iter().map(module));
    let backed_up = modules.iter().filter(|entry| !entry.eeprom.is_empty());
    report += &table("Backups", "Bus|Node|EEPROM|Flash", backed_up.map(backups));
    report + &table("Left out", "Bus|Node|Serial number|Why", left_out.iter().map(omission))
}

fn image(Release { device, image, failed, .. }: &Release) -> String {
    let [device, file, hash] =
        [device, &image.stored.file, &image.stored.sha256].map(|it| text(it));
    let failure =
        failed.as_ref().map(|it| format!(" It has failed a trial: {}.", text(&it.reason)));
    format!("\nThe image for {device} is {file}, SHA-256 {hash}.{}\n", failure.unwrap_or_default())
}

fn table(title: &str, header: &str, rows: impl Iterator<Item = Vec<String>>) -> String {
    let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
    let body: String = rows.map(|row| line(row.iter().map(|it| text(it)).collect())).collect();
    if body.is_empty() {
        return body;
    }
    let header: Vec<_> = header.split('|').map(String::from).collect();
    let rule = "---|".repeat(header.len());
    format!("\n## {title}\n\n{}|{rule}\n{body}", line(header))
}

fn module(entry: &Entry) -> Vec<String> {
    let result = match entry.result {
        Status::Planned => "not begun",
        Status::Begun => "begun, and not finished",
        Status::Updated => "updated",
        Status::Unchanged => "held the image already",
        Status::Failed if entry.holds == Holds::Unknown => "failed, and not finished",
        Status::Failed if entry.holds == Holds::New => "failed, and holds the image",
        Status::Failed => "failed",
        Status::RolledBack => "rolled back",
    };
    let mut result =
        entry.error.as_ref().map_or(result.into(), |error| format!("{result}: {error}"));
    if let Some(trial) = entry.failed_trial.as_ref().filter(|&trial| !result.contains(trial)) {
        result += &format!("; earlier, {trial}");
    }
    if let Some(changes) = &entry.eeprom_changes {
        result += &format!("; its EEPROM differed from its backup: {changes}");
    }
    let mut cells = vec![entry.bus.clone(), entry.node.to_string(), or_unknown(entry.any_serial())];
    cells.extend(firmware(entry.last_before()));
    cells.extend(firmware(&entry.after.clone().unwrap_or_default()));
    cells.push(result);
    cells
}

fn firmware(Firmware { version, crc, .. }: &Firmware) -> [String; 2] {
    [or_unknown(version.as_ref()), or_unknown(crc.map(|crc| format!("{crc:04X}h")))]
}

fn backups(entry: &Entry) -> Vec<String> {
    let eeprom: Vec<_> = entry.eeprom.iter().map(|it| it.file.as_str()).collect();
    let flash: Vec<_> = entry.flash.iter().map(flash_backup).collect();
    vec![entry.bus.clone(), entry.node.to_string(), eeprom.join(", "), flash.join(", ")]
}

fn flash_backup(copy: &StoredImage) -> String {
    let remark = if copy.shared { " (shared: only samples were compared)" } else { "" };
    format!("{}{remark}", copy.stored.file)
}

fn omission(Omission { bus, node, serial, reason }: &Omission) -> Vec<String> {
    let node = node.map_or("all".into(), |node| node.to_string());
    vec![bus.clone(), node, or_unknown(serial.as_ref()), reason.clone()]
}

fn or_unknown(value: Option<impl ToString>) -> String {
    value.map_or(UNKNOWN.into(), |value| value.to_string())
}

/// `raw` as it is to be read: never markup, a link, a new cell, or something for a terminal.
fn text(raw: &str) -> String {
    let shown = |character: char| match character {
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '&' => "&amp;".into(),
        '|' | '\\' | '`' | '*' | '_' | '~' | '[' | ']' | '!' | '#' | '$' | '@' | '{' | '}' => {
            format!("&#{};", character as u32)
        }
        ' '..='~' => character.into(),
        // Latin, Greek and Cyrillic letters, as in a port's path. Other scripts may turn the line.
        '\u{C0}'..='\u{52F}' if character.is_alphabetic() => character.into(),
        _ => format!("U+{:04X}", character as u32),
    };
    let text: String = raw.chars().map(shown).collect();
    text.replace("://", "&#58;//").replace("www.", "www&#46;")
}

#[cfg(test)]
mod tests {
    use super::text;

    #[test]
    fn text_stays_text() {
        for (raw, shown) in [
            ("slcan:/dev/é-1 (a)", "slcan:/dev/é-1 (a)"),
            ("a|b\n# c", "a&#124;bU+000A&#35; c"),
            ("<img src=x>", "&lt;img src=x&gt;"),
            ("![a](http://b)", "&#33;&#91;a&#93;(http&#58;//b)"),
            ("\u{1b}[2J\u{202E}", "U+001B&#91;2JU+202E"),
        ] {
            assert_eq!(text(raw), shown);
        }
    }
}
