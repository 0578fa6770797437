//! Keeping what a module holds before it is erased.

use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::{Chip, NodeId};

use super::{Run, sample};
use crate::handover::check_before_stopping;
use crate::link::{NO_DEADLINE, Turn};
use crate::memory::{Bootloader, Reader, check_flash, digest_of, flash_digest};
use crate::sdo_client::Peer;
use crate::{Backup, Baseline, Cause, Memory, Module, Outcome, Stage};

/// Stores what modules held before an update, and may refuse a module. An error from any method
/// ends that module's update before anything is erased.
pub trait Keeper {
    /// Asked before `module` is stopped, unless it is silent.
    fn admit(&self, _module: &Module) -> Result<(), Cause> {
        Ok(())
    }

    /// Asked once the module's bootloader is in control. `serial` is the number in its EEPROM.
    fn wants(&self, node: NodeId, serial: Option<u32>) -> Result<Kept, Cause>;

    /// Applications that modules may well hold. One that a module is proved to hold is not read
    /// from it.
    fn likely(&self) -> Vec<Image>;

    /// Returns once `backup` is safely stored.
    fn keep(&self, node: NodeId, backup: &Backup) -> Result<(), Cause>;

    /// For [`Options::quick_backup`](crate::Options::quick_backup): a whole copy of the flash of
    /// another module that gave the same version and CRC as this one.
    fn alike(&self, _node: NodeId) -> Option<Image> {
        None
    }

    /// What [`keep_baseline`](Self::keep_baseline) stored in an earlier run, if the module may have
    /// run the new image since. The trial then compares with that.
    fn baseline(&self, _node: NodeId) -> Option<Baseline> {
        None
    }

    /// Asked in a trial once the backups are stored, and before anything is erased. The keeper may
    /// add to [`Baseline::rewritten`] what it knows of the old application.
    fn permit_erase(
        &self,
        _node: NodeId,
        _chip: Chip,
        _before: &mut Baseline,
    ) -> Result<(), Cause> {
        Ok(())
    }

    /// Stores what a trial will compare with, just before the erase.
    fn keep_baseline(&self, _node: NodeId, _before: &Baseline) -> Result<(), Cause> {
        Ok(())
    }

    /// The path of the module's EEPROM backup, for an error message.
    fn eeprom_file(&self, _node: NodeId) -> Option<String> {
        None
    }

    /// One module's update is over, while others may go on.
    fn finished(&self, _outcome: &Outcome) {}
}

/// What a [`Keeper`] has of a module.
#[derive(Clone, Debug)]
pub struct Kept {
    /// It wants a copy of the EEPROM.
    pub wants_eeprom: bool,
    /// What the flash held before the first attempt at this update.
    pub application: Earlier,
}

/// A module's earlier application, to which a failed trial goes back.
#[derive(Clone, Debug)]
pub enum Earlier {
    /// It is still in the flash, and a copy is wanted.
    Wanted,
    /// It is this one.
    Known(Image),
    /// There was none, or it is of no interest.
    Nothing,
}

/// What a module held before its update, as far as that was asked for.
#[derive(Default)]
pub(super) struct Copies {
    /// `None` unless it is whole.
    pub application: Option<SealedImage>,
    pub eeprom: Option<Vec<u8>>,
}

impl Run<'_> {
    /// Has the keeper store what it wants. `is_checked` comes from [`may_share`](Self::may_share).
    pub(super) async fn keep(
        &self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        is_checked: bool,
    ) -> Result<Copies, Cause> {
        let Kept { wants_eeprom, application } = match self.keeper {
            Some(keeper) => keeper.wants(peer.node, bootloader.serial)?,
            None if self.options.trial => {
                Kept { wants_eeprom: false, application: Earlier::Wanted }
            }
            None => return Ok(Copies::default()),
        };
        let shared = |image: Image| Some(self.share(image.seal(bootloader.chip).ok()?));
        let wants_flash = matches!(application, Earlier::Wanted);
        let mut copies = Copies::default();
        // It is shared at once, or every module that waits for its turn would hold a copy.
        if let Earlier::Known(image) = application {
            copies.application = shared(image);
        }
        copies.eeprom = self.keep_eeprom(peer, bootloader, wants_eeprom).await?;
        if wants_flash {
            let backup = self.copy_flash(peer, bootloader, is_checked).await?;
            copies.application = backup.application().and_then(shared);
        }
        Ok(copies)
    }

    /// The first module's EEPROM is read for its trial, also if the keeper has it already.
    async fn keep_eeprom(
        &self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        is_wanted: bool,
    ) -> Result<Option<Vec<u8>>, Cause> {
        if !(is_wanted || self.options.trial && self.options.first) {
            return Ok(None);
        }
        let _turn = self.backup_turn(peer, bootloader).await?;
        let backup = match Reader::new(peer, bootloader).await?.read(Memory::Eeprom).await {
            Err(Cause::ProbeFailed(_)) if !is_wanted => return Ok(None),
            backup => backup?,
        };
        if is_wanted {
            self.store(peer, &backup).await?;
        }
        Ok(Some(backup.bytes))
    }

    /// Whether the running `module` may get a quick backup: it gives the CRC of the keeper's copy,
    /// and passes 3000h:1.
    pub(super) async fn may_share(&self, peer: &Peer<'_>, module: &Module) -> Result<bool, Cause> {
        let Some(copy) = self.alike(peer).filter(|copy| module.holds(copy) == Some(true)) else {
            return Ok(false);
        };
        let copy = self.share(module.likeliest_seal(&copy)?);
        // The check pauses the application, so a module that may not be stopped is refused first.
        check_before_stopping(peer, module).await?;
        Ok(check_flash(peer, &copy).await? == Some(true))
    }

    fn alike(&self, peer: &Peer<'_>) -> Option<Image> {
        self.keeper.filter(|_| self.options.quick_backup)?.alike(peer.node)
    }

    async fn copy_flash(
        &self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        is_checked: bool,
    ) -> Result<Backup, Cause> {
        if is_checked
            && !bootloader.is_ours()
            && let Some(copy) = self.alike(peer)
            && let Some(backup) = sample::share(bootloader, peer, &copy).await?
        {
            return self.store(peer, &backup).await.map(|()| backup);
        }
        // Only our bootloader can prove what it holds in less time than it takes to read it.
        let digest = match bootloader.is_ours() {
            true => Some(flash_digest(peer, bootloader.chip).await?),
            false => None,
        };
        let known = || self.likely(bootloader).find(|image| Some(digest_of(image)) == digest);
        let _turn =
            if known().is_none() { self.backup_turn(peer, bootloader).await? } else { None };
        // The module whose turn it was may hold the same.
        let backup = match known() {
            Some(image) => Backup::of_image(&image),
            None => Reader::new(peer, bootloader).await?.read(Memory::Flash).await?,
        };
        self.store(peer, &backup).await.map(|()| backup)
    }

    fn likely(&self, bootloader: &Bootloader<'_>) -> impl Iterator<Item = SealedImage> {
        let given =
            self.options.from.into_iter().flat_map(|old| [old.clone(), old.clone().without_crc()]);
        let kept = self.keeper.into_iter().flat_map(Keeper::likely);
        let images = kept.chain(given).chain([self.image.clone()]);
        images.filter_map(|image| image.seal(bootloader.chip).ok())
    }

    /// Foreign bootloaders take turns already, and would hold up ours for minutes.
    async fn backup_turn(
        &self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
    ) -> Result<Option<Turn<'_>>, Cause> {
        if !bootloader.is_ours() {
            return Ok(None);
        }
        peer.stage(Stage::Waiting);
        peer.until(NO_DEADLINE, || self.backups.take(1)).await
    }

    async fn store(&self, peer: &Peer<'_>, backup: &Backup) -> Result<(), Cause> {
        self.ask_keeper(peer, |keeper| keeper.keep(peer.node, backup)).await
    }

    /// The bus stands still while the keeper works, which an application on trial has no time for.
    pub(super) async fn ask_keeper(
        &self,
        peer: &Peer<'_>,
        work: impl FnOnce(&dyn Keeper) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        let Some(keeper) = self.keeper else { return Ok(()) };
        let _no_trial = peer.until(NO_DEADLINE, || self.trials.take(1)).await?;
        work(keeper)
    }
}
