//! The cells of the flash, and what a power cut does to them.

use std::ops::Range;

use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, Page, PageData};
use fastrand::Rng;

/// An erase or a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlashOperation {
    /// Sets every bit of the page.
    Erase(Page),
    /// Clears some bits of the page.
    Write(Page),
}

impl FlashOperation {
    /// The page that it changes.
    pub fn page(self) -> Page {
        let (Self::Erase(page) | Self::Write(page)) = self;
        page
    }
}

/// When power fails, relative to a flash operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The operation does not begin.
    Before,
    /// Half-way: the page is left undefined.
    Inside,
    /// Just as it ends.
    After,
}

struct StuckCell {
    address: ByteAddress,
    mask: u8,
    value: u8,
}

pub struct Flash {
    memory: Vec<u8>,
    /// The bytes that have changed since they were last taken.
    pub changed: Option<Range<usize>>,
    /// The operations since the history was last forgotten.
    pub operations: Vec<FlashOperation>,
    /// Each operation's page as it was before.
    overwritten: Vec<PageData>,
    stuck: Vec<StuckCell>,
}

impl Flash {
    pub fn new(chip: Chip) -> Self {
        Self {
            memory: vec![ERASED; chip.flash_size() as usize],
            changed: None,
            operations: Vec::new(),
            overwritten: Vec::new(),
            stuck: Vec::new(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.memory
    }

    /// Addresses wrap around at the end of the flash.
    #[inline(always)]
    pub fn wrap(&self, address: u32) -> ByteAddress {
        ByteAddress(address & (self.memory.len() as u32 - 1))
    }

    pub fn word(&self, word_address: u16) -> u16 {
        let at = self.wrap(u32::from(word_address) * 2).0 as usize;
        u16::from_le_bytes([self.memory[at], self.memory[at + 1]])
    }

    /// Sets bytes as a programmer would, and leaves out what does not fit.
    pub fn program(&mut self, at: ByteAddress, bytes: &[u8]) {
        let start = (at.0 as usize).min(self.memory.len());
        let length = bytes.len().min(self.memory.len() - start);
        self.change(start..start + length, |cells| cells.copy_from_slice(&bytes[..length]));
    }

    /// The page takes its new content at once, since firmware cannot read it before the end.
    pub fn perform(&mut self, operation: FlashOperation, buffer: &PageData) {
        self.operations.push(operation);
        self.overwritten.push(self.memory.as_chunks().0[usize::from(operation.page().0)]);
        self.change(span(operation.page()), |cells| match operation {
            FlashOperation::Erase(_) => cells.fill(ERASED),
            FlashOperation::Write(_) => cells.iter_mut().zip(buffer).for_each(|(c, new)| *c &= new),
        });
    }

    pub fn forget_history(&mut self) {
        self.operations.clear();
        self.overwritten.clear();
    }

    /// Power has failed during the last operation.
    pub fn spoil_last(&mut self, rng: &mut Rng) {
        if let Some((&operation, &before)) = self.operations.last().zip(self.overwritten.last()) {
            self.change(span(operation.page()), |cells| spoil(cells, &before, rng));
        }
    }

    /// The flash as it would be had power failed at an earlier operation.
    pub fn rewound(&self, operation: usize, moment: Moment, rng: &mut Rng) -> Vec<u8> {
        let mut memory = self.memory.clone();
        let history = self.operations.iter().zip(&self.overwritten).enumerate().skip(operation);
        for (number, (undone, before)) in history.rev() {
            let page = &mut memory[span(undone.page())];
            match moment {
                Moment::Inside if number == operation => spoil(page, before, rng),
                Moment::After if number == operation => {}
                _ => page.copy_from_slice(before),
            }
        }
        memory
    }

    pub fn stick(&mut self, address: ByteAddress, mask: u8, value: u8) {
        self.stuck.push(StuckCell { address, mask, value });
        self.change(span(address.page()), |_| {});
    }

    /// Every change goes through here, so that no decoded instruction outlives its word.
    fn change(&mut self, range: Range<usize>, change: impl FnOnce(&mut [u8])) {
        change(&mut self.memory[range.clone()]);
        for &StuckCell { address, mask, value } in &self.stuck {
            let byte = &mut self.memory[address.0 as usize];
            *byte = *byte & !mask | value & mask;
        }
        let earlier = self.changed.take().unwrap_or(range.clone());
        self.changed = Some(earlier.start.min(range.start)..earlier.end.max(range.end));
    }
}

fn span(page: Page) -> Range<usize> {
    let start = page.start().0 as usize;
    start..start + PAGE_SIZE
}

/// Leaves a page that was being changed undefined: noise, or some bits old and some new.
fn spoil(page: &mut [u8], before: &PageData, rng: &mut Rng) {
    let noise = rng.bool();
    for (byte, old) in page.iter_mut().zip(before) {
        let random = rng.u8(..);
        *byte = if noise { random } else { *byte & random | old & !random };
    }
}
