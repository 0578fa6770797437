//! The site jobs on a [`Field`], and what can befall its modules.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_images::parse_eeprom;
use elmbflash_protocol::{NMT_ID, object, sdo};
use elmbflash_rollout::sites::{
    Audit, AuditReport, EepromSummary, SiteBackup, SiteBus, SiteFile, SiteRestore,
};
use elmbflash_rollout::{Error, Fate};
use elmbflash_simulator::Running;

use crate::field::*;

pub const CALIBRATION: usize = 0x200;

/// A site file that lists on each bus these nodes, as [`module`] builds them, with the old image.
pub fn site_file(field: &Field, nodes: &[&[u8]]) -> SiteFile {
    let path = field.folder().with_file_name("site.toml");
    fs::write(path.with_file_name("old.hex"), old().to_hex()).unwrap();
    let mut text = "version = 1\nimages = { MiHV = 'old.hex' }\n".to_owned();
    for (port, nodes) in field.names.iter().zip(nodes) {
        let module = |id| format!("{{ node = {id}, device = 'MiHV', serial = 'S{id:03}' }},");
        let modules = String::from_iter(nodes.iter().map(module));
        text += &format!("[[bus]]\nname = 'rack-{port}'\nport = '{port}'\nmodules = [{modules}]\n");
    }
    SiteFile::parse(&path, text.as_bytes()).unwrap()
}

pub fn audit(field: &Field, file: &SiteFile) -> AuditReport {
    let mut audit = Audit::new(file).unwrap();
    audit.allow_live = field.care.allow_live;
    audit.run(field)
}

pub fn statuses(report: &AuditReport) -> Vec<(u8, &'static str)> {
    report.findings().map(|(_, it)| (it.node.get(), it.status.name())).collect()
}

pub fn buses(field: &Field) -> Vec<SiteBus> {
    field.names.iter().map(|port| SiteBus::new(port, port, None)).collect()
}

/// Saves all that answer.
pub fn back_up(field: &Field) -> EepromSummary {
    let (buses, folder) = (buses(field), field.folder());
    let mut backup = SiteBackup::new(&buses, &folder);
    backup.care = field.care.clone();
    backup.run(field, |_| field.approves).unwrap()
}

pub fn replaced(field: &Field) -> PathBuf {
    field.folder().with_file_name("replaced")
}

pub fn restore(field: &Field) -> Result<EepromSummary, Error> {
    let mut restore = SiteRestore::open(&field.folder(), &replaced(field))?;
    restore.care = field.care.clone();
    restore.run(field, |_, _| true)
}

/// A letter for each row: Planned, Holds, Left out, Done or Failed.
pub fn results(summary: &EepromSummary) -> String {
    let letter = |fate: &Fate| match fate {
        Fate::Planned => 'P',
        Fate::Holds => 'H',
        Fate::LeftOut(_) => 'L',
        Fate::Done => 'D',
        _ => 'F',
    };
    summary.rows.iter().map(|row| letter(&row.fate)).collect()
}

/// The EEPROM in the file that a row names.
pub fn saved(summary: &EepromSummary, row: usize) -> Vec<u8> {
    parse_eeprom("", &fs::read(summary.rows[row].eeprom.as_ref().unwrap()).unwrap()).unwrap()
}

impl Line {
    pub fn is_running(&self, index: usize) -> bool {
        self.module(index, |it| it.running() == Running::Application)
    }

    pub fn start_count(&self, index: usize) -> usize {
        self.module(index, |it| it.starts().len())
    }

    pub fn flip_flash_bit(&self, index: usize) {
        self.module(index, |it| it.flash_mut()[300] ^= 0x10);
    }

    pub fn damage_calibration(&self, index: usize) {
        self.module(index, |it| {
            it.eeprom_mut()[CALIBRATION..][..4].iter_mut().for_each(|it| *it ^= 0xFF)
        });
    }

    pub fn disconnect(&self, index: usize) {
        self.with(move |rack| rack.bus.set_connected(rack.ids[index], false));
    }

    /// Makes the module at node `id` wait in its bootloader.
    pub fn stop_application(&self, id: u8) {
        let [low, high] = object::ENTER_BOOTLOADER.index.to_le_bytes();
        let request = [sdo::DOWNLOAD | sdo::expedited(1), low, high, 0, 0, 0, 0, 0];
        self.send_frame(Frame::new(node(id).sdo_request_id(), &request));
    }

    pub fn send_nmt_stop(&self, id: u8) {
        self.send_frame(Frame::new(NMT_ID, &[0x02, id]));
    }

    fn send_frame(&self, frame: Frame) {
        self.with(move |rack| {
            rack.bus.send(&frame).unwrap();
            rack.bus.run_for(Duration::from_millis(500));
        });
    }
}
