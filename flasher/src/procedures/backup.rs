//! Copies a module's flash or EEPROM, through its bootloader.

use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, Page, Trailer, crc16, crc32};

use crate::handover::{Bootloader, Purpose, enter, identify, resume};
use crate::memory::{Programmer, page_digest};
use crate::sdo_client::Peer;
use crate::{Cause, Control, ModuleState, Stage, Warning};

/// A byte of code, and the CRC.
const SHORTEST_SEALED: ByteAddress = ByteAddress(3);

/// A copy of a module's flash or EEPROM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The module's chip.
    pub chip: Chip,
    /// The memory from address 0.
    pub bytes: Vec<u8>,
    /// For a sealed application, what stands at [`Chip::trailer_address`].
    pub trailer: Option<Trailer>,
}

#[derive(Clone, Copy)]
pub(crate) enum Memory {
    Flash,
    Eeprom,
}

/// Whether or not it succeeds, an application that ran is started again.
pub(crate) async fn read(peer: &Peer<'_>, memory: Memory) -> Result<Backup, Cause> {
    let backup = stop_and_read(peer, memory).await;
    resume(peer).await;
    if backup.is_ok() && peer.interrupted.get() && peer.state.get() != ModuleState::Restarted {
        peer.warn(Warning::NotRestarted);
    }
    backup
}

async fn stop_and_read(peer: &Peer<'_>, memory: Memory) -> Result<Backup, Cause> {
    peer.stage(Stage::Identifying);
    let found = identify(peer, Purpose::Control).await?;
    let bootloader = enter(peer, found.as_ref()).await?;
    let lacking = |cause: Cause| cause.unless_lacking(Control::Bootloader, "reading its memories");
    let programmer = bootloader.programmer(peer).await.map_err(lacking)?;
    let reader = Reader { peer, bootloader, programmer };
    let backup = match memory {
        Memory::Flash => reader.flash().await?,
        Memory::Eeprom => reader.eeprom().await?,
    };
    // The copy is complete, whatever becomes of this.
    let _ = reader.programmer.end().await;
    Ok(backup)
}

struct Reader<'a> {
    peer: &'a Peer<'a>,
    bootloader: Bootloader<'a>,
    programmer: Programmer<'a>,
}

impl Reader<'_> {
    async fn eeprom(&self) -> Result<Backup, Cause> {
        let chip = self.bootloader.chip();
        let mut bytes = Vec::new();
        for address in 0..chip.eeprom_size() {
            if address % 32 == 0 {
                self.peer.progress(Stage::Reading, bytes.len(), chip.eeprom_size().into());
            }
            bytes.push(self.programmer.read_eeprom(address).await?);
        }
        Ok(Backup { chip, bytes, trailer: None })
    }

    async fn flash(&self) -> Result<Backup, Cause> {
        let chip = self.bootloader.chip();
        let mut trailer = Trailer::ABSENT;
        for (byte, address) in trailer.0.iter_mut().zip(chip.trailer_address().0..) {
            *byte = self.programmer.read_flash(ByteAddress(address)).await?;
        }
        let is_possible =
            |length: &ByteAddress| (SHORTEST_SEALED..=chip.trailer_address()).contains(length);
        let sealed = trailer.length().filter(is_possible);

        let mut bytes = self.flash_up_to(sealed.unwrap_or(chip.boot_start())).await?;
        let is_corrupt = match sealed {
            Some(_) => crc16(&bytes) != 0,
            None => {
                let used = bytes.iter().rposition(|&byte| byte != ERASED);
                // Flash is made of words, whose second byte may well be FFh.
                bytes.truncate(used.map_or(0, |last| (last | 1) + 1));
                trailer.length().is_some()
            }
        };
        if is_corrupt {
            self.peer.warn(Warning::CorruptApplication);
        }
        Ok(Backup { chip, bytes, trailer: sealed.map(|_| trailer) })
    }

    async fn flash_up_to(&self, end: ByteAddress) -> Result<Vec<u8>, Cause> {
        let mut bytes = vec![ERASED; end.0 as usize];
        for (part, page) in bytes.chunks_mut(PAGE_SIZE).zip((0..).map(Page)) {
            self.peer.progress(Stage::Reading, page.start().0 as usize, end.0 as usize);
            if !self.is_known_blank(page).await? {
                for (byte, offset) in part.iter_mut().zip(0..=u8::MAX) {
                    *byte = self.programmer.read_flash(page.byte(offset)).await?;
                }
            }
        }
        Ok(bytes)
    }

    async fn is_known_blank(&self, page: Page) -> Result<bool, Cause> {
        Ok(self.bootloader.capabilities().is_some()
            && page_digest(self.peer, page).await? == Some(crc32(&[ERASED; PAGE_SIZE])))
    }
}
