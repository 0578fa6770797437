//! An application that is ready for one chip.

use std::sync::Arc;

use elmbflash_protocol::stream::{COMMIT, Commit};
use elmbflash_protocol::{
    ByteAddress, Chip, ERASED, PAGE_SIZE, Page, PageData, Trailer, crc16, crc32,
};

use crate::{Command, Image};

pub(crate) const CRC_SIZE: usize = 2;

/// An application that fits its chip and has a reset vector. It has a good CRC and a trailer, unless
/// it comes from [`Image::without_crc`].
#[derive(Clone, Debug)]
pub struct SealedImage {
    pub(crate) name: String,
    chip: Chip,
    /// Shared, since every module of a fleet has its copy.
    body: Arc<[u8]>,
    length: usize,
    has_crc: bool,
}

/// Two images are equal if they give the same flash, whatever files they came from.
impl PartialEq for SealedImage {
    fn eq(&self, other: &Self) -> bool {
        (self.chip, self.trailer(), &self.body) == (other.chip, other.trailer(), &other.body)
    }
}

impl Eq for SealedImage {}

impl SealedImage {
    pub(crate) fn new(name: &str, chip: Chip, body: &[u8], length: usize) -> Self {
        Self { name: name.to_owned(), chip, body: body.into(), length, has_crc: true }
    }

    pub(crate) fn from_code(name: &str, chip: Chip, code: &[u8]) -> Self {
        let body = [code, &crc16(code).to_be_bytes()].concat();
        Self { name: name.to_owned(), chip, length: body.len(), body: body.into(), has_crc: true }
    }

    pub(crate) fn bare(name: &str, chip: Chip, code: &[u8]) -> Self {
        Self { has_crc: false, ..Self::new(name, chip, code, code.len()) }
    }

    /// False if it comes from [`Image::without_crc`].
    pub fn has_crc(&self) -> bool {
        self.has_crc
    }

    /// The chip that it is sealed for.
    pub fn chip(&self) -> Chip {
        self.chip
    }

    /// The flash from address 0 to the image's end, trailer aside: the code, the CRC, and any data
    /// after the CRC.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// What the CRC covers. Without a CRC, the whole body.
    pub fn code(&self) -> &[u8] {
        if self.has_crc { &self.body[..self.length - CRC_SIZE] } else { &self.body }
    }

    /// The length of code and CRC, as the trailer gives it. Without a CRC, that of the code.
    pub fn length(&self) -> ByteAddress {
        ByteAddress(self.length as u32)
    }

    /// The stored CRC, as 3000h:3 gives it. Without a CRC, the one that the code would have.
    pub fn crc(&self) -> u16 {
        if !self.has_crc {
            return crc16(&self.body);
        }
        u16::from_be_bytes([self.body[self.length - 2], self.body[self.length - 1]])
    }

    /// The last three bytes of the application section.
    pub fn trailer(&self) -> Trailer {
        if self.has_crc { Trailer::sealed(self.length()) } else { Trailer::ABSENT }
    }

    /// Whether it has a CRC and nothing between that and the trailer, so that a bootloader which seals
    /// [`code`](Self::code) itself arrives at this image.
    pub fn is_plain(&self) -> bool {
        self.has_crc && self.body.len() == self.length
    }

    /// What `page` holds once the image is in flash, trailer included.
    pub fn page(&self, page: Page) -> PageData {
        let mut data = page_of(&self.body, page);
        if page == self.chip.last_page() {
            data[PAGE_SIZE - Trailer::SIZE..].copy_from_slice(&self.trailer().0);
        }
        data
    }

    /// The pages that are not blank, in order. The last one holds the trailer, if there is a CRC.
    pub fn pages(&self) -> impl Iterator<Item = (Page, PageData)> {
        (0..=self.chip.last_page().0)
            .map(|page| (Page(page), self.page(Page(page))))
            .filter(|(_, data)| *data != [ERASED; PAGE_SIZE])
    }

    /// What ends this image's stream.
    pub fn commit(&self) -> Commit {
        Commit {
            end: ByteAddress(self.body.len() as u32),
            digest: crc32(&self.body),
            trailer: self.trailer(),
        }
    }

    /// [`commit`](Self::commit) as a record for [`Stream::pack`](crate::Stream::pack).
    pub fn commit_record(&self) -> Command {
        (COMMIT, self.commit().to_page())
    }

    /// The body and the trailer as Intel HEX. Gaps are written out as FFh, which the CRC relies on.
    pub fn to_hex(&self) -> String {
        let image = Image::from_flash(&self.body);
        if self.has_crc { image.with_trailer(self.chip, self.trailer()) } else { image }.to_hex()
    }
}

/// One page of `body`, with FFh beyond its end.
pub(crate) fn page_of(body: &[u8], page: Page) -> PageData {
    let rest = body.get(page.start().0 as usize..).unwrap_or_default();
    let used = rest.len().min(PAGE_SIZE);
    let mut data = [ERASED; PAGE_SIZE];
    data[..used].copy_from_slice(&rest[..used]);
    data
}
