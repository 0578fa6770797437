//! Updates through object 5F50h, a byte to each request.

use elmbflash_images::SealedImage;
use elmbflash_protocol::{ByteAddress, ERASED, PAGE_SIZE, Page, PageData};

use crate::handover::Bootloader;
use crate::memory::{self, Programmer};
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, ModuleState, Stage, StoredCrc};

/// How often a page is written to a foreign bootloader before it is taken to have failed.
const PAGE_WRITES: u32 = 3;

pub(super) async fn update(
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
    image: &SealedImage,
) -> Result<(), Cause> {
    let writer = Writer { peer, programmer: bootloader.programmer(peer).await?, image };
    match bootloader {
        Bootloader::Ours(_) => memory::explained(peer, writer.update_ours().await).await,
        Bootloader::Foreign(..) => writer.update_foreign().await,
    }
}

/// Whether the flash holds `image`, by more than its CRC.
pub(super) async fn holds(
    peer: &Peer<'_>,
    bootloader: &Bootloader<'_>,
    image: &SealedImage,
) -> Result<bool, Cause> {
    let compared = match *bootloader {
        Bootloader::Ours(_) => memory::compare_digests(peer, image, Stage::Comparing).await,
        Bootloader::Foreign(programmer, _) => {
            Writer { peer, programmer, image }.read_back(Stage::Comparing, |_| true).await
        }
    };
    match compared {
        Err(Cause::Mismatch(_)) => Ok(false),
        compared => compared.map(|()| true),
    }
}

struct Writer<'a> {
    peer: &'a Peer<'a>,
    programmer: Programmer<'a>,
    image: &'a SealedImage,
}

impl Writer<'_> {
    async fn update_ours(&self) -> Result<(), Cause> {
        self.erase().await?;
        for (done, (page, data)) in self.image.pages().enumerate() {
            self.show_writing(done);
            // Its page buffer starts out blank.
            for (offset, byte) in (0..=u8::MAX).zip(data).filter(|&(_, byte)| byte != ERASED) {
                self.programmer.load(offset, byte).await?;
            }
            self.programmer.write_page(page).await?;
        }
        self.programmer.end().await?;
        memory::await_sealed(self.peer, self.image).await?;
        if !self.image.is_plain() {
            memory::compare_digests(self.peer, self.image, Stage::Verifying).await?;
        }
        Ok(())
    }

    /// A foreign bootloader may start anything that has a reset vector, so the first page goes last.
    async fn update_foreign(&self) -> Result<(), Cause> {
        let stored = memory::stored_crc(self.peer, Patience::Glance).await?;
        let may_check = self.image.is_plain() && stored.is_some_and(|is| is != StoredCrc::Unknown);
        let is_first = |address: ByteAddress| address.page() == Page(0);

        self.erase().await?;
        for (done, (page, data)) in self.image.pages().skip(1).enumerate() {
            self.show_writing(done);
            self.write_foreign_page(page, &data).await?;
        }
        if !may_check {
            self.read_back(Stage::Verifying, |address| !is_first(address)).await?;
        }
        self.write_foreign_page(Page(0), &self.image.page(Page(0))).await?;
        if !(may_check && self.passes_check().await?) {
            self.read_back(Stage::Verifying, |address| may_check || is_first(address)).await?;
        }
        self.programmer.end().await
    }

    async fn erase(&self) -> Result<(), Cause> {
        self.peer.stage(Stage::Erasing);
        self.peer.check()?;
        self.peer.state.set(ModuleState::HalfWritten);
        self.programmer.erase().await
    }

    fn show_writing(&self, pages_done: usize) {
        let total = self.image.body().len().next_multiple_of(PAGE_SIZE);
        self.peer.progress(Stage::Writing, pages_done * PAGE_SIZE, total);
    }

    /// Nothing says that a write that had to be repeated does no harm there, so a byte is read back.
    async fn write_foreign_page(&self, page: Page, data: &PageData) -> Result<(), Cause> {
        let witness = data.iter().position(|&byte| byte != ERASED).unwrap_or(0);
        let address = page.byte(witness as u8);
        for _ in 0..PAGE_WRITES {
            for (offset, &byte) in (0..=u8::MAX).zip(data) {
                self.programmer.load(offset, byte).await?;
            }
            self.programmer.write_page(page).await?;
            if self.programmer.read_flash(address).await? == data[witness] {
                return Ok(());
            }
        }
        Err(Cause::Mismatch(Some(address)))
    }

    async fn passes_check(&self) -> Result<bool, Cause> {
        self.peer.stage(Stage::Verifying);
        let stored = memory::stored_crc(self.peer, Patience::Glance).await?;
        Ok(stored == Some(StoredCrc::Value(self.image.crc()))
            && memory::check_flash(self.peer, self.image).await? == Some(true))
    }

    /// Compares the `chosen` bytes of the image and its trailer with the flash.
    async fn read_back(
        &self,
        stage: Stage,
        chosen: impl Fn(ByteAddress) -> bool,
    ) -> Result<(), Cause> {
        let (body, trailer) = (self.image.body(), self.image.trailer().0);
        let trailer = (self.image.chip().trailer_address().0..).zip(&trailer);
        let bytes = (0..).zip(body).chain(trailer).map(|(at, &byte)| (ByteAddress(at), byte));
        for (address, byte) in bytes.filter(|&(address, _)| chosen(address)) {
            if address.offset() == 0 {
                self.peer.progress(stage, address.0 as usize, body.len());
            }
            if self.programmer.read_flash(address).await? != byte {
                return Err(Cause::Mismatch(Some(address)));
            }
        }
        Ok(())
    }
}
