//! One command on one module.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Frame};
use elmbflash_flasher::{Backup, ByNode, Error, Event, FlashCheck, Options, Started, Warning};
use elmbflash_protocol::{NMT_ID, NodeId, eeprom, object, sdo};
use elmbflash_simulator::{Faults, Port, Quirk, When};

use super::setting::{Boot, Command, Dialect, Disturbance, Flaw, Outset, Setting};
use crate::case::Case;
use crate::master;
use crate::rig::{NODE, Rig, START_UP, builder};

pub const NEW_NODE: NodeId = NodeId::new(12).unwrap();
pub const NEW_SERIAL: [u8; 4] = *b"M077";

/// What a successful command claims.
#[derive(Debug)]
pub enum Claim {
    Nothing,
    Flashed,
    Copy(Box<Hidden<Backup>>),
    Started(Started),
    HoldsOld,
    Restored { running: bool },
    Moved,
    Checked(FlashCheck),
    SerialSet,
}

/// Too long to print.
pub struct Hidden<T>(pub T);

impl<T> std::fmt::Debug for Hidden<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

#[derive(Debug)]
pub struct Report {
    pub result: Result<Claim, Error>,
    pub warnings: Vec<Warning>,
    pub left_stopped: bool,
}

pub struct Trial {
    pub setting: Setting,
    pub rig: Rig<'static>,
    pub flash_before: Vec<u8>,
    pub eeprom_before: Vec<u8>,
    pub starts_before: usize,
    /// What `restore` is given.
    pub backup: Vec<u8>,
    /// Where the module answers at the outset.
    node: NodeId,
}

impl Trial {
    pub fn new(setting: Setting) -> Self {
        let Setting { command, outset, boot } = setting;
        let case = boot.case();
        let module =
            boot.quirk().into_iter().fold(builder(case, NODE), |it, quirk| it.quirk(quirk));
        let module = match command {
            Command::FlashOnTrial(Some(Flaw::Hangs)) => {
                module.quirk_of(&case.new.image, Quirk::Hung)
            }
            Command::FlashOnTrial(Some(Flaw::Resets)) => {
                module.quirk_of(&case.new.image, Quirk::ResetsAtOnce)
            }
            Command::FlashOnTrial(Some(Flaw::GoesLive)) => module
                .quirk_of(&case.new.image, Quirk::StartsLive)
                .quirk_of(&case.new.image, Quirk::Renamed),
            _ => module,
        };
        let module = match outset {
            Outset::Live => module.quirk(Quirk::StartsLive).running(),
            Outset::VoltageUnknown => module.quirk(Quirk::IgnoresVoltageRequests).running(),
            Outset::RefusesToStop => module.quirk(Quirk::RefusesToStop).running(),
            Outset::InWindow(_) => module.powering_up(),
            Outset::Blank => module.flash(&[]).powering_up(),
            Outset::HalfWritten => module.flash(&half_written(case, boot)).powering_up(),
            _ => module.running(),
        };
        let mut rig = Rig::around(module, case, 0);
        if outset == Outset::Corrupt {
            rig.module_mut().flash_mut()[100] ^= 0x10;
        }
        let mut send = |id, data: &[u8]| rig.bus.send(&Frame::new(id, data)).unwrap();
        match outset {
            Outset::NmtStopped => send(NMT_ID, &[0x02, NODE.get()]),
            Outset::Operational => send(NMT_ID, &[0x01, NODE.get()]),
            Outset::Waiting => {
                let write = sdo::DOWNLOAD | sdo::expedited(1);
                send(
                    NODE.sdo_request_id(),
                    &master::request(write, object::ENTER_BOOTLOADER, &[1]),
                );
            }
            _ => {}
        }
        rig.bus.run_for(match outset {
            Outset::InWindow(age) => Duration::from_millis(age),
            _ => START_UP,
        });
        rig.bus.restart_log(crate::chosen_seed().is_some());

        let module = rig.module();
        let mut backup = module.eeprom().to_vec();
        backup[0x200..0x208].iter_mut().for_each(|byte| *byte = !*byte);
        backup[usize::from(eeprom::NODE_ID)] = NEW_NODE.get();
        let is_at_31 = boot == Boot::Foreign(Dialect::AtNode31) && !outset.is_in_service();
        Self {
            setting,
            flash_before: module.application_section().to_vec(),
            eeprom_before: module.eeprom().to_vec(),
            starts_before: module.starts().len(),
            backup,
            node: if is_at_31 { NodeId::DEFAULT } else { NODE },
            rig,
        }
    }

    /// Also gives the number of frames that the host sent. The disturbance has ended afterwards.
    pub fn run(&mut self, disturbance: Option<(Disturbance, u64)>) -> (Report, u64) {
        let before = self.rig.bus.host_frame_count();
        let is_armed = Arc::new(std::sync::atomic::AtomicBool::new(true));
        if let Some((disturbance, after)) = disturbance {
            let (cancel, is_armed) = (self.rig.cancel.clone(), is_armed.clone());
            self.rig.bus.schedule(When::HostFrames(before + after), move |bus| match disturbance {
                _ if !is_armed.load(Ordering::Relaxed) => {}
                Disturbance::CtrlC => cancel.store(true, Ordering::Relaxed),
                Disturbance::Deaf => {
                    bus.set_faults(Faults { loss_to_host: 1.0, ..Faults::default() })
                }
                Disturbance::Unplugged => bus.set_port(Port::Absent),
            });
        }
        let report = self.command();
        // What the adapter holds still leaves.
        let _ = self.rig.bus.flush();
        is_armed.store(false, Ordering::Relaxed);
        self.rig.cancel.store(false, Ordering::Relaxed);
        self.rig.bus.set_faults(Faults::default());
        self.rig.bus.set_port(Port::Active);
        (report, self.rig.bus.host_frame_count() - before)
    }

    fn command(&mut self) -> Report {
        let (case, node, backup) = (self.rig.case, self.node, &self.backup);
        let mut warnings = Vec::new();
        let mut flasher = self.rig.flasher().on_event(|event| {
            if let Event::Warning { warning, .. } = event {
                warnings.push(warning.clone());
            }
        });
        flasher.require_idle(true);
        // This stands for a rollout's record, which knows what a module in its bootloader is.
        flasher.remember_supply(node);
        let mut options = Options::default();
        match self.setting.command {
            Command::Flash(protocol) => options.protocol = protocol,
            Command::FlashOnTrial(_) => options.trial = true,
            Command::DryRun => options.dry_run = true,
            _ => {}
        }
        let copy = |backup| Claim::Copy(Box::new(Hidden(backup)));
        let result = match self.setting.command {
            Command::Flash(_) | Command::FlashOnTrial(_) | Command::DryRun => flasher
                .flash(&[node], &case.new.image, &options)
                .and_then(|mut outcomes| outcomes.remove(0).result)
                .map(|_| if options.dry_run { Claim::Nothing } else { Claim::Flashed }),
            Command::Recover => flasher
                .recover(None, Duration::from_secs(8), &case.new.image, &options)
                .and_then(|outcome| outcome.result)
                .map(|_| Claim::Flashed),
            Command::ReadFlash => flasher.read_flash(node).map(copy),
            Command::ReadEeprom => flasher.read_eeprom(node).map(copy),
            Command::Restore => flasher
                .restore_eeprom(node, backup, false, |_| Ok(()))
                .map(|restored| Claim::Restored { running: restored.running }),
            Command::Start => flasher.start(node).map(Claim::Started),
            Command::Verify => flasher.verify(node, &case.old.image).map(|_| Claim::HoldsOld),
            Command::Scan => flasher.scan(&[node]).map(|_| Claim::Nothing),
            Command::SetNodeId { restart: true } => {
                flasher.move_node(node, NEW_NODE).map(|()| Claim::Moved)
            }
            Command::SetNodeId { .. } => flasher.set_node_id(node, NEW_NODE).map(|()| Claim::Moved),
            Command::Probe { writes } => flasher.probe(node, writes).1.map(|()| Claim::Nothing),
            Command::CheckFlash => only(flasher.check_flash(&[node])).map(Claim::Checked),
            Command::BackUp => {
                let mut kept = None;
                let keep = |_, backup: &Backup| {
                    kept = Some(backup.clone());
                    Ok(())
                };
                only(flasher.back_up(&[node], false, keep)).map(|()| copy(kept.unwrap()))
            }
            Command::RecoverAll => flasher
                .recover_all(&[node], Duration::from_secs(8), &case.new.image, &options)
                .and_then(|mut outcomes| outcomes.remove(0).result)
                .map(|_| Claim::Flashed),
            Command::SetSerial => flasher
                .set_serial(node, u32::from_le_bytes(NEW_SERIAL), true)
                .map(|_| Claim::SerialSet),
            Command::MoveByBootloader => {
                flasher.move_node_by_bootloader(node, NEW_NODE).map(|()| Claim::Moved)
            }
        };
        let left_stopped = flasher.left_stopped().is_some();
        drop(flasher);
        Report { result, warnings, left_stopped }
    }
}

fn only<T>(results: ByNode<T>) -> Result<T, Error> {
    results.into_values().next().unwrap()
}

/// As an interrupted update leaves each kind of bootloader.
fn half_written(case: &Case, boot: Boot) -> Vec<u8> {
    let mut section = case.new.section.clone();
    if let Boot::Foreign(_) = boot {
        section[..256].fill(0xFF);
    } else {
        section[256..512].copy_from_slice(&case.old.section[256..512]);
        *section.last_chunk_mut().unwrap() = elmbflash_protocol::Trailer::HALF_WRITTEN.0;
    }
    section
}
