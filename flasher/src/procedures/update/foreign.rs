//! Updates through a bootloader that is not ours. Nothing is erased until a write has been proved on
//! that very module.

use std::cell::Cell;

use elmbflash_images::SealedImage;
use elmbflash_protocol::{ByteAddress, ERASED, PAGE_SIZE, Page, PageData};

use super::estimate::foreign_requests;
use super::{Queue, elmb};
use crate::memory::{self, Programmer, Proof, Write, blank_page, prove_write};
use crate::sdo_client::{Patience, Peer};
use crate::state::Fact;
use crate::{Cause, Stage, StoredCrc, Warning};

/// How often a page is written before it is taken to have failed.
const PAGE_WRITES: u32 = 3;

const NO_WRITE: Cause = Cause::ProbeFailed("the test write failed, both by pages and byte by byte");

pub(super) struct Writer<'a> {
    peer: &'a Peer<'a>,
    programmer: Programmer<'a>,
    image: &'a SealedImage,
    queue: &'a Queue,
    requests_left: Cell<u32>,
}

impl<'a> Writer<'a> {
    pub fn new(programmer: Programmer<'a>, image: &'a SealedImage, queue: &'a Queue) -> Self {
        let requests_left = Cell::new(foreign_requests(image));
        Self { peer: programmer.peer(), programmer, image, queue, requests_left }
    }

    /// Whether the flash holds the image already. What it holds beyond that is left alone.
    pub async fn holds(&self) -> Result<bool, Cause> {
        match self.read_back(Stage::Comparing, |_| true).await {
            Err(Cause::Mismatch(_)) => Ok(false),
            compared => compared.map(|()| true),
        }
    }

    /// A foreign bootloader may start anything that has a reset vector, so the first page goes last.
    pub async fn update(&self) -> Result<(), Cause> {
        let (peer, image) = (self.peer, self.image);
        self.requests_left.set(foreign_requests(image));
        let stored = memory::stored_crc(peer, Patience::Glance).await?;
        let may_check = image.is_plain() && stored.is_some_and(|is| is != StoredCrc::Unknown);
        let is_first = |address: ByteAddress| address.page() == Page(0);

        let write = self.prove_and_erase().await?;
        let total = image.pages().count();
        for (done, (page, data)) in image.pages().skip(1).enumerate() {
            self.show(Stage::Writing, done * PAGE_SIZE, total * PAGE_SIZE);
            self.write_page(write, page, &data).await?;
        }
        if !may_check {
            self.read_back(Stage::Verifying, |address| !is_first(address)).await?;
        }
        peer.check()?;
        // From here on the module may start, so only its verification can tell what it holds.
        peer.uncancelled(async {
            self.write_page(write, Page(0), &image.page(Page(0))).await?;
            if !(may_check && self.passes_check().await?) {
                self.read_back(Stage::Verifying, |address| may_check || is_first(address)).await?;
            }
            self.programmer.end(Patience::Glance).await
        })
        .await
    }

    async fn prove_and_erase(&self) -> Result<Write, Cause> {
        let (peer, programmer, chip) = (self.peer, self.programmer, self.image.chip());
        peer.stage(Stage::Proving);
        let Some(page) = blank_page(programmer, chip).await? else {
            peer.warn(Warning::NoBlankPage);
            // The user gets time to press Ctrl-C after the warning.
            peer.pause(std::time::Duration::from_secs(3)).await?;
            elmb::erase(programmer, self.image).await?;
            let proof =
                prove_write(programmer, Page(chip.last_page().0 - 1)).await?.ok_or(NO_WRITE)?;
            programmer.erase().await?;
            return Ok(proof.write);
        };
        peer.check()?;
        let proof = peer.uncancelled(prove_write(programmer, page)).await?.ok_or(NO_WRITE)?;
        let erased = self.erase(proof).await;
        if erased.is_err() && !peer.tracker.write_is_open() {
            peer.warn(Warning::ProofLeft(proof.at));
        }
        erased.map(|()| proof.write)
    }

    /// Erases the application, and checks on the test page that the erase worked. A bootloader that
    /// ignores it is still usable if each page write erases its page.
    async fn erase(&self, proof: Proof) -> Result<(), Cause> {
        let (peer, programmer) = (self.peer, self.programmer);
        let was_whole = !peer.tracker.write_is_open();
        let vector: [u8; 4] = programmer.read_bytes(ByteAddress(0)).await?;
        match elmb::erase(programmer, self.image).await {
            Ok(()) | Err(Cause::Refused { .. }) => {}
            Err(cause) => return Err(cause),
        }
        if !proof.stands(programmer).await? {
            return Ok(());
        }
        if proof.wipe(programmer).await? {
            // Pages that the image leaves blank keep their old bytes, which its CRC does not cover.
            return self.write_page(proof.write, Page(0), &[ERASED; PAGE_SIZE]).await;
        }
        if was_whole && programmer.read_bytes(ByteAddress(0)).await? == vector {
            peer.tracker.saw(Fact::NothingWritten);
        }
        Err(Cause::ProbeFailed("it does not erase"))
    }

    /// A repeated request may harm a foreign bootloader's write, so one byte of each page is read
    /// back.
    async fn write_page(&self, write: Write, page: Page, data: &PageData) -> Result<(), Cause> {
        let witness = data.iter().position(|&byte| byte != ERASED).unwrap_or(0);
        let address = page.byte(witness as u8);
        // A bootloader that writes each byte at once gets the reset vector last.
        let first = if write == Write::Bytewise && page == Page(0) { 2 } else { 0 };
        for _ in 0..PAGE_WRITES {
            for offset in (0..=u8::MAX).map(|offset| offset.wrapping_add(first)) {
                let (at, byte) = (page.byte(offset), data[usize::from(offset)]);
                let word = &data[usize::from(offset & !1)..][..2];
                match write {
                    Write::Paged => self.programmer.load(at, byte).await?,
                    Write::Bytewise if word == [ERASED; 2] => {}
                    Write::Bytewise => self.programmer.write_byte(at, byte).await?,
                }
            }
            if write == Write::Paged {
                self.programmer.write_page(page).await?;
            }
            if self.programmer.read_flash(address).await? == data[witness] {
                return Ok(());
            }
        }
        Err(Cause::Mismatch(Some(address)))
    }

    async fn passes_check(&self) -> Result<bool, Cause> {
        self.peer.stage(Stage::Verifying);
        let stored = memory::stored_crc(self.peer, Patience::Glance).await?;
        Ok(stored == Some(StoredCrc::of(self.image))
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
                self.show(stage, address.0 as usize, body.len());
            }
            if self.programmer.read_flash(address).await? != byte {
                return Err(Cause::Mismatch(Some(address)));
            }
        }
        Ok(())
    }

    /// Reports the progress. It is called as each page begins.
    fn show(&self, stage: Stage, done: usize, total: usize) {
        self.peer.progress(stage, done, total);
        self.queue.advance(self.peer, self.requests_left.get());
        self.requests_left.set(self.requests_left.get().saturating_sub(PAGE_SIZE as u32));
    }
}
