//! A board that panics when the bootloader does what it never may.

use std::collections::VecDeque;

use elmbflash_bootloader::{Board, Channel, Frame};
use elmbflash_protocol::{ByteAddress, Chip, ERASED, PAGE_SIZE, Page, PageData, eeprom, isp};

pub struct StrictBoard {
    pub chip: Chip,
    pub secure: bool,
    pub anti_rollback: bool,
    pub flash: Vec<u8>,
    /// A byte that stays blank whatever is written to it.
    pub dead_cell: Option<usize>,
    pub reset_flags: u8,
    pub ticks: u8,
    pub sender_is_free: bool,
    pub received: VecDeque<Frame>,
    /// The frame being handled: the only one that can justify an EEPROM write.
    pub request: Option<Frame>,
    pub may_change_flash: bool,
}

impl StrictBoard {
    fn page(&self, page: Page) -> &[u8] {
        &self.flash[page.start().0 as usize..][..PAGE_SIZE]
    }

    fn page_to_change(&mut self, page: Page) -> &mut [u8] {
        assert!(page <= self.chip.last_page(), "changed the boot section");
        assert!(self.may_change_flash, "changed the flash without a signed manifest");
        &mut self.flash[page.start().0 as usize..][..PAGE_SIZE]
    }
}

impl Board for StrictBoard {
    fn chip(&self) -> Chip {
        self.chip
    }

    fn is_secure(&self) -> bool {
        self.secure
    }

    fn is_anti_rollback(&self) -> bool {
        self.anti_rollback
    }

    fn offers_trial(&self) -> bool {
        true
    }

    fn reset_flags(&self) -> u8 {
        self.reset_flags
    }

    fn ticks(&mut self) -> u8 {
        self.ticks
    }

    fn listen(&mut self, _: Channel, _: u16) {}

    fn receive(&mut self, frame: &mut Frame) -> bool {
        self.request = self.received.pop_front();
        self.request.inspect(|&request| *frame = request).is_some()
    }

    fn can_send(&mut self) -> bool {
        self.sender_is_free
    }

    fn send(&mut self, id: u16, _: &[u8; 8], length: u8) {
        assert!(self.sender_is_free && length <= 8);
        assert!(matches!(id, 0x081..=0x0FF | 0x581..=0x5FF), "sent on {id:03X}h");
    }

    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]) {
        assert!(into.len() <= PAGE_SIZE);
        let from = from.0 as usize % self.flash.len();
        let (first, wrapped) = into.split_at_mut(into.len().min(self.flash.len() - from));
        first.copy_from_slice(&self.flash[from..][..first.len()]);
        wrapped.copy_from_slice(&self.flash[..wrapped.len()]);
    }

    fn erase_page(&mut self, page: Page) {
        self.page_to_change(page).fill(ERASED);
    }

    fn write_page(&mut self, page: Page, data: &PageData) {
        self.page_to_change(page).iter_mut().zip(data).for_each(|(cell, byte)| *cell &= byte);
        if let Some(cell) = self.dead_cell.filter(|cell| cell / PAGE_SIZE == page.0.into()) {
            self.flash[cell] = ERASED;
        }
    }

    fn read_eeprom(&mut self, address: u16) -> u8 {
        assert!(address < self.chip.eeprom_size());
        ERASED
    }

    fn write_eeprom(&mut self, address: u16, value: u8) {
        let asked = match self.request.take().filter(|frame| frame.channel == Channel::Sdo) {
            Some(Frame { data: [0x20..0x40, 0x00, 0x33, 0, id, ..], .. }) => {
                (eeprom::NODE_ID, id) == (address, value)
            }
            Some(Frame {
                data: [0x20..0x40, 0x50, 0x1F | 0x5F, 1, isp::WRITE_EEPROM, high, low, byte],
                ..
            }) => !self.secure && (u16::from_be_bytes([high, low]), byte) == (address, value),
            _ => false,
        };
        assert!(asked && address < self.chip.eeprom_size(), "wrote the EEPROM unasked");
    }

    fn sha256_compress(&mut self, state: &mut [u8; 32], block: &mut [u8; 64]) {
        let printed = state.as_chunks_mut().0;
        let mut words = std::array::from_fn(|i| u32::from_be_bytes(printed[i]));
        sha2::block_api::compress256(&mut words, &[*block]);
        printed.copy_from_slice(&words.map(u32::to_be_bytes));
    }

    // Tracing a comparison for every byte of blank flash would take most of the fuzzer's time.
    fn is_blank(&mut self, page: Page) -> bool {
        self.page(page) == [ERASED; PAGE_SIZE]
    }
}
