//! Compares a report with the module.

use elmbflash_flasher::{Cause, FlashCheck, Memory, ModuleState, Protocol, Started, Warning};
use elmbflash_protocol::{Trailer, eeprom};
use elmbflash_simulator::{ResetCause, Running};

use super::setting::{Boot, Command, Dialect, Disturbance, Flaw, Outset, Setting};
use super::trial::{Claim, NEW_NODE, NEW_SERIAL, Report, Trial};
use crate::master::PAUSE;
use crate::rig::{START_UP, Verdict, require};

/// The module once it has had time to settle.
struct Truth {
    runs: bool,
    /// It has neither been stopped nor started, beyond what it would have done by itself.
    was_left_alone: bool,
    flash_is_unchanged: bool,
    /// So is its application, though a test write may lie beyond it.
    application_is_unchanged: bool,
    holds_new: bool,
    eeprom_is_unchanged: bool,
    starts_at_power_up: bool,
}

impl Truth {
    fn of(trial: &mut Trial) -> Self {
        trial.rig.bus.run_for(START_UP);
        let (module, case, outset) = (trial.rig.module(), trial.rig.case, trial.setting.outset);
        let section = module.application_section();
        let runs = module.running() == Running::Application;
        let own_starts = usize::from(matches!(outset, Outset::InWindow(_)));
        let ends = |flash: &[u8]| (flash[..2048].to_vec(), *flash.last_chunk::<3>().unwrap());
        let truth = Self {
            runs,
            was_left_alone: runs == outset.is_in_service()
                && module.starts().len() == trial.starts_before + own_starts,
            flash_is_unchanged: section == trial.flash_before,
            application_is_unchanged: ends(section) == ends(&trial.flash_before),
            holds_new: section == case.new.section,
            eeprom_is_unchanged: module.eeprom() == trial.eeprom_before,
            starts_at_power_up: false,
        };
        let starts = module.starts().len();
        trial.rig.module_mut().reset(ResetCause::PowerOn);
        trial.rig.bus.run_for(START_UP);
        Self { starts_at_power_up: trial.rig.module().starts().len() > starts, ..truth }
    }
}

pub fn judge(trial: &mut Trial, report: &Report, disturbance: Option<Disturbance>) -> Verdict {
    let setting = trial.setting;
    let is_nmt_stopped = trial.rig.module().is_nmt_stopped();
    // A host that cannot hear must say what may be so.
    let could_look = matches!(disturbance, None | Some(Disturbance::CtrlC));
    if could_look {
        judge_care(trial, report)?;
    }
    let truth = Truth::of(trial);
    let is_kept_running = setting.outset.must_keep_running()
        || setting.outset == Outset::Corrupt && !setting.command.updates() && could_look;
    require(!is_kept_running || truth.was_left_alone, "it was stopped")?;
    let writes_eeprom = setting.command.writes_eeprom();
    require(writes_eeprom || truth.eeprom_is_unchanged, "the EEPROM changed")?;
    let case = trial.rig.case;
    let is_whole = |flash: &[u8]| {
        flash.starts_with(&case.old.body)
            || flash.starts_with(&case.new.body)
            || setting.outset == Outset::Corrupt && flash == trial.flash_before
    };
    require(trial.rig.module().starts().iter().all(|it| is_whole(&it.flash)), "half an image ran")?;
    if setting.boot == Boot::Foreign(Dialect::NoWrite) {
        require(truth.flash_is_unchanged, "it erased what it cannot write")?;
    }
    if disturbance.is_none() && must_succeed(setting) {
        require(report.result.is_ok(), "it failed without a reason")?;
    }
    let error = match &report.result {
        Ok(claim) => return judge_success(trial, claim, report, &truth),
        Err(error) => error,
    };
    let state = error.state.unwrap_or(ModuleState::Untouched);
    let is_as_before = truth.application_is_unchanged && truth.eeprom_is_unchanged;
    let is_true = match state {
        ModuleState::Untouched => {
            let stays_stopped = setting.outset != Outset::NmtStopped
                || is_nmt_stopped
                || report.warnings.contains(&Warning::Woken);
            let is_unchanged = truth.flash_is_unchanged || left_proof(&report.warnings);
            is_unchanged && is_as_before && truth.was_left_alone && stays_stopped
        }
        ModuleState::Restarted => (is_as_before || writes_eeprom) && truth.runs,
        ModuleState::Stopped => {
            truth.application_is_unchanged && !truth.runs && truth.starts_at_power_up
        }
        ModuleState::PerhapsStopped => truth.application_is_unchanged && !could_look,
        ModuleState::NoApplication => is_as_before && !truth.runs && !truth.starts_at_power_up,
        ModuleState::HalfWritten => {
            let is_ours = !matches!(setting.boot, Boot::Foreign(_));
            !(truth.runs || could_look && is_ours && truth.starts_at_power_up)
        }
        ModuleState::Written => truth.holds_new,
        ModuleState::RolledBack => truth.flash_is_unchanged && truth.runs,
        ModuleState::EepromChanged => writes_eeprom && truth.flash_is_unchanged,
        _ => false,
    };
    require(is_true, "the state is untrue")?;
    let must_go_back = matches!(setting.command, Command::FlashOnTrial(Some(flaw))
        if flaw == Flaw::Resets || !matches!(setting.boot, Boot::Foreign(_)))
        && setting.outset.has_application()
        && matches!(error.cause, Cause::TrialFailed { .. });
    require(!(must_go_back && could_look) || state == ModuleState::RolledBack, "it did not go back")
}

/// What a command owes to a module that is in use, whatever its result.
fn judge_care(trial: &mut Trial, report: &Report) -> Verdict {
    trial.rig.bus.run_for(PAUSE);
    let (setting, module) = (trial.setting, trial.rig.module());
    let state = report.result.as_ref().err().and_then(|error| error.state);
    let runs_as_before = matches!(
        state,
        None | Some(ModuleState::Untouched | ModuleState::Restarted | ModuleState::RolledBack)
    );
    if setting.outset == Outset::Operational && runs_as_before {
        require(module.is_operational(), "it is not Operational again")?;
    }
    if setting.command == Command::FlashOnTrial(Some(Flaw::GoesLive)) {
        let new =
            module.starts().iter().filter(|it| it.flash == trial.rig.case.new.section).count();
        require(new == 0 || new == 1 && module.voltage() > 0, "a live supply was switched off")?;
    }
    Ok(())
}

fn judge_success(trial: &Trial, claim: &Claim, report: &Report, truth: &Truth) -> Verdict {
    let warnings = &report.warnings[..];
    let Setting { command, outset, .. } = trial.setting;
    let eeprom = trial.rig.module().eeprom();
    if !matches!(claim, Claim::Flashed) {
        let is_unchanged =
            truth.flash_is_unchanged || left_proof(warnings) && truth.application_is_unchanged;
        require(is_unchanged, "the flash changed")?;
    }
    // A bootloader in its window had no running application to leave stopped.
    let is_excused = report.left_stopped
        || matches!(outset, Outset::InWindow(_)) && warnings.contains(&Warning::NotRestarted);
    require(
        truth.runs || !outset.is_in_service() || is_excused,
        "it ran before, and does not now",
    )?;
    let is_true = match claim {
        Claim::Flashed => {
            let is_bad = matches!(command, Command::FlashOnTrial(Some(_)));
            truth.holds_new && truth.runs && !is_bad
        }
        Claim::Copy(copy) if copy.0.memory == Memory::Eeprom => copy.0.bytes == eeprom,
        Claim::Copy(copy) => {
            let mut section = copy.0.bytes.clone();
            section.resize(trial.flash_before.len(), 0xFF);
            if let Some(Trailer(trailer)) = copy.0.trailer {
                *section.last_chunk_mut().unwrap() = trailer;
            }
            let warns = |it: &Warning| matches!(it, Warning::CorruptApplication | Warning::Blank);
            section == trial.flash_before && outset.has_application() != warnings.iter().any(warns)
        }
        Claim::Started(Started::Silent) => true,
        Claim::Started(_) => truth.runs,
        Claim::HoldsOld => outset.has_application() && truth.was_left_alone,
        Claim::Restored { running } => eeprom == trial.backup && (truth.runs || !running),
        Claim::Moved => eeprom[usize::from(eeprom::NODE_ID)] == NEW_NODE.get(),
        Claim::SerialSet => eeprom[eeprom::SERIAL_NUMBER.into()..].starts_with(&NEW_SERIAL),
        Claim::Checked(FlashCheck::Good) => outset.has_application() && truth.was_left_alone,
        Claim::Checked(FlashCheck::Corrupt) => !outset.has_application() && truth.was_left_alone,
        Claim::Checked(_) => truth.was_left_alone,
        Claim::Nothing => matches!(command, Command::Probe { .. }) || truth.was_left_alone,
    };
    require(is_true, "the success is untrue")
}

fn left_proof(warnings: &[Warning]) -> bool {
    warnings.iter().any(|warning| matches!(warning, Warning::ProofLeft(_)))
}

/// Keeps the campaign from passing with commands that only ever fail.
fn must_succeed(Setting { command, outset, boot }: Setting) -> bool {
    let dialect = if let Boot::Foreign(dialect) = boot { Some(dialect) } else { None };
    // Nothing shows that such a bootloader is there, unless it is heard to arrive.
    let is_hidden = dialect == Some(Dialect::Taciturn) && !outset.is_in_service();
    let is_far = dialect == Some(Dialect::AtNode31) && matches!(outset, Outset::InWindow(_));
    let can_write = dialect != Some(Dialect::NoWrite);
    let is_refused = outset.must_keep_running() || outset == Outset::Corrupt && !command.updates();
    let runs = matches!(outset, Outset::Running | Outset::Operational);
    !is_far
        && (!is_refused || matches!(command, Command::Scan | Command::CheckFlash))
        && match command {
            Command::Flash(None) | Command::FlashOnTrial(None) => can_write,
            Command::Flash(Some(Protocol::Elmb)) => can_write && boot != Boot::Secure,
            Command::Flash(_) => boot == Boot::Open,
            Command::FlashOnTrial(Some(_)) => false,
            Command::Recover | Command::RecoverAll => {
                can_write && !outset.is_in_service() && !is_hidden
            }
            Command::ReadFlash | Command::ReadEeprom | Command::Scan | Command::Probe { .. } => {
                true
            }
            Command::DryRun | Command::BackUp => !is_hidden,
            Command::Restore | Command::SetSerial => boot != Boot::Secure,
            Command::Start => outset.has_application() && !is_hidden,
            Command::Verify | Command::SetNodeId { .. } => runs,
            Command::CheckFlash => {
                outset.is_in_service()
                    && outset != Outset::NmtStopped
                    && dialect != Some(Dialect::Taciturn)
            }
            Command::MoveByBootloader => runs && dialect.is_none(),
        }
}
