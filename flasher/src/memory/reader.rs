//! Copies a module's flash or EEPROM, through its bootloader.

use std::ops::Range;

use elmbflash_protocol::{ByteAddress, ERASED, PAGE_SIZE, Page, Trailer, crc32, object};

use super::check::blank_digest;
use super::{
    Backup, Bootloader, Memory, Programmer, burst, page_digest, sealed_length, stored_crc,
};
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Control, Stage, StoredCrc};

pub(crate) struct Reader<'a> {
    peer: &'a Peer<'a>,
    bootloader: &'a Bootloader<'a>,
    pub programmer: Programmer<'a>,
}

impl<'a> Reader<'a> {
    pub async fn new(peer: &'a Peer<'a>, bootloader: &'a Bootloader<'a>) -> Result<Self, Cause> {
        let lacking =
            |cause: Cause| cause.unless_lacking(Control::Bootloader, "reading its memories");
        Ok(Self {
            peer,
            bootloader,
            programmer: bootloader.programmer(peer).await.map_err(lacking)?,
        })
    }

    pub async fn read(&self, memory: Memory) -> Result<Backup, Cause> {
        let backup = match memory {
            Memory::Flash => self.flash().await?,
            Memory::Eeprom => self.eeprom().await?,
        };
        // The copy would be a blend of both.
        self.peer.check_unshared().map(|()| backup)
    }

    async fn eeprom(&self) -> Result<Backup, Cause> {
        let chip = self.bootloader.chip;
        let size = chip.eeprom_size();
        let show = |done| self.peer.progress(Stage::Reading, done, size.into());
        let mut bytes = Vec::new();
        if self.bootloader.features().burst_read {
            bytes = burst::read(self.peer, Memory::Eeprom, 0..size.into(), show).await?;
        } else if self.programmer.try_read_eeprom(0).await?.is_none() {
            return Err(Cause::ProbeFailed("it does not read its EEPROM"));
        }
        for address in bytes.len() as u16..size {
            if address % 32 == 0 {
                show(address.into());
                self.peer.check_unshared()?;
            }
            bytes.push(self.programmer.read_eeprom(address).await?);
        }
        Ok(Backup { chip, memory: Memory::Eeprom, bytes, trailer: None, shared: false })
    }

    /// All of the application section is looked at: an application may keep data beyond its CRC.
    async fn flash(&self) -> Result<Backup, Cause> {
        let chip = self.bootloader.chip;
        let mut section = vec![ERASED; chip.boot_start().0 as usize];
        if self.bootloader.features().burst_read {
            self.flash_in_bursts(&mut section).await?;
        } else {
            self.flash_by_instructions(&mut section).await?;
        }
        let backup = Backup::of_section(chip, section);
        backup.flaw().into_iter().for_each(|flaw| self.peer.warn(flaw));
        Ok(backup)
    }

    /// Reads up to the application's likely end. The section's digest shows whether that was all.
    async fn flash_in_bursts(&self, section: &mut [u8]) -> Result<(), Cause> {
        let (peer, chip) = (self.peer, self.bootloader.chip);
        let fill = async |section: &mut [u8], range: Range<u32>, total: u32| {
            let show =
                |done| peer.progress(Stage::Reading, range.start as usize + done, total as usize);
            let bytes = burst::read(peer, Memory::Flash, range.clone(), show).await?;
            section[range.start as usize..][..bytes.len()].copy_from_slice(&bytes);
            Ok::<_, Cause>(())
        };
        fill(section, chip.trailer_address().0..chip.boot_start().0, 0).await?;
        let trailer = Trailer(*section.last_chunk().expect("a whole application section"));
        let end = match sealed_length(trailer, chip) {
            Some(length) => length,
            None => self.start_of_blank().await?,
        };
        fill(section, 0..end.0, end.0).await?;
        let digest = burst::flash_digest(peer, chip).await?;
        if crc32(section) == digest {
            return Ok(());
        }
        for page in (end.page().0..=chip.last_page().0).map(Page) {
            let range = page.start().0..Page(page.0 + 1).start().0;
            if !self.is_known_blank(page).await? {
                fill(section, range, chip.boot_start().0).await?;
            }
        }
        if crc32(section) == digest { Ok(()) } else { Err(Cause::BadReply(object::BURST)) }
    }

    /// A blank page that follows one in use, found by halving.
    async fn start_of_blank(&self) -> Result<ByteAddress, Cause> {
        let (mut low, mut high) = (0, self.bootloader.chip.last_page().0);
        while low < high {
            let middle = low.midpoint(high);
            if self.is_known_blank(Page(middle)).await? { high = middle } else { low = middle + 1 }
        }
        Ok(Page(low).start())
    }

    async fn flash_by_instructions(&self, section: &mut [u8]) -> Result<(), Cause> {
        let size = section.len();
        for (part, page) in section.chunks_mut(PAGE_SIZE).zip((0..).map(Page)) {
            self.peer.progress(Stage::Reading, page.start().0 as usize, size);
            if !self.is_known_blank(page).await? {
                part.copy_from_slice(&self.programmer.read_bytes::<PAGE_SIZE>(page.start()).await?);
            }
        }
        // Our bootloader hides its mark from these reads, and the copy must not run.
        if self.bootloader.is_ours()
            && stored_crc(self.peer, Patience::PROMPT).await? == Some(StoredCrc::HalfWritten)
        {
            section[size - Trailer::SIZE..].copy_from_slice(&Trailer::HALF_WRITTEN.0);
        }
        Ok(())
    }

    async fn is_known_blank(&self, page: Page) -> Result<bool, Cause> {
        Ok(self.bootloader.is_ours() && page_digest(self.peer, page).await? == Some(blank_digest()))
    }
}
