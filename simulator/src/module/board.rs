//! The bootloader's [`Board`] on the host. Each call costs about the CPU cycles it takes on an AVR.

use std::time::Duration;

use elmbflash_bootloader::{Board, Channel, Frame};
use elmbflash_protocol::settings::TICKS_PER_SECOND;
use elmbflash_protocol::{ByteAddress, Chip, PAGE_SIZE, Page, PageData, crc16_from, crc32_from};

use super::hardware::Hardware;

const TICK: Duration = Duration::from_nanos(1_000_000_000 / TICKS_PER_SECOND as u64);

const CYCLES_PER_FRAME: usize = 400;
/// The decoder's work is invisible to a board, so its frames and flash reads pay for it: about
/// 10,000 cycles for a typical page.
const DECODING_CYCLES_PER_FRAME: usize = 300;
const CYCLES_PER_FLASH_READ: usize = 100;
const CYCLES_PER_FLASH_BYTE: usize = 60;
const READ_CYCLES_PER_BYTE: usize = 8;
const COMPARE_CYCLES_PER_BYTE: usize = 10;
const CRC16_CYCLES_PER_BYTE: usize = 22;
const CRC32_CYCLES_PER_BYTE: usize = 30;
const MONTGOMERY_CYCLES_PER_BYTE: usize = 25;
const SHA256_CYCLES_PER_BLOCK: usize = 35_000;

impl Hardware {
    fn elapsed_ticks(&self) -> u32 {
        ((self.now - self.started).as_nanos() as u64 / TICK.as_nanos() as u64) as u32
    }

    pub(super) fn next_tick(&self) -> Duration {
        self.started + TICK * (self.elapsed_ticks() + 1)
    }
}

/// The chip's loops count in one byte, so a greater length would go wrong there.
fn checked_length(bytes: &[u8]) -> usize {
    assert!(bytes.len() <= PAGE_SIZE, "a board was given {} bytes", bytes.len());
    bytes.len()
}

impl Board for Hardware {
    fn chip(&self) -> Chip {
        self.chip
    }

    fn is_secure(&self) -> bool {
        self.secure
    }

    fn is_anti_rollback(&self) -> bool {
        self.secure && self.anti_rollback
    }

    fn offers_trial(&self) -> bool {
        true
    }

    fn block_segments(&mut self) -> u8 {
        self.block_segments
    }

    fn reset_flags(&self) -> u8 {
        self.reset_flags
    }

    fn ticks(&mut self) -> u8 {
        self.elapsed_ticks() as u8
    }

    fn listen(&mut self, channel: Channel, id: u16) {
        // The controller's registers hold eleven bits.
        let id = Some(id & 0x7FF);
        match channel {
            Channel::Nmt => {}
            Channel::Sdo => self.can.sdo_id = id,
            Channel::Stream => self.can.stream_id = id,
        }
    }

    fn receive(&mut self, frame: &mut Frame) -> bool {
        let Some((channel, received)) = self.can.inbox.pop_front() else {
            return false;
        };
        let data = received.data();
        (frame.channel, frame.length) = (channel, data.len() as u8);
        frame.data[..data.len()].copy_from_slice(data);
        self.spend(CYCLES_PER_FRAME);
        if channel == Channel::Stream {
            self.spend(DECODING_CYCLES_PER_FRAME);
        }
        true
    }

    fn can_send(&mut self) -> bool {
        self.can.outbox.is_none()
    }

    fn send(&mut self, id: u16, data: &[u8; 8], length: u8) {
        self.transmit(id, &data[..usize::from(length)]);
    }

    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]) {
        self.spend(CYCLES_PER_FLASH_READ + READ_CYCLES_PER_BYTE * checked_length(into));
        let flash = &self.flash.bytes;
        let start = from.0 as usize % flash.len();
        let (before_end, wrapped) = into.split_at_mut(into.len().min(flash.len() - start));
        before_end.copy_from_slice(&flash[start..start + before_end.len()]);
        wrapped.copy_from_slice(&flash[..wrapped.len()]);
    }

    fn flash_byte(&mut self, page: Page, offset: u8) -> u8 {
        self.spend(CYCLES_PER_FLASH_BYTE);
        self.flash.bytes[page.byte(offset).0 as usize % self.flash.bytes.len()]
    }

    fn erase_page(&mut self, page: Page) {
        self.program(page, None);
    }

    fn write_page(&mut self, page: Page, data: &PageData) {
        self.spend(READ_CYCLES_PER_BYTE * PAGE_SIZE);
        self.program(page, Some(data));
    }

    fn read_eeprom(&mut self, address: u16) -> u8 {
        self.load_eeprom(address)
    }

    fn write_eeprom(&mut self, address: u16, value: u8) {
        self.store_eeprom(address, value);
    }

    fn sha256_compress(&mut self, state: &mut [u8; 32], block: &mut [u8; 64]) {
        self.spend(SHA256_CYCLES_PER_BLOCK);
        let printed = state.as_chunks_mut().0;
        let mut words = std::array::from_fn(|i| u32::from_be_bytes(printed[i]));
        sha2::block_api::compress256(&mut words, &[*block]);
        printed.copy_from_slice(&words.map(u32::to_be_bytes));
        // The chip's kernel uses the block as scratch space.
        block.fill(0xA5);
    }

    fn first_difference(&mut self, page: Page, data: &PageData) -> Option<u8> {
        let stored = self.flash.page(page);
        let offset =
            if stored == data { None } else { stored.iter().zip(data).position(|(a, b)| a != b) };
        self.spend(COMPARE_CYCLES_PER_BYTE * offset.map_or(PAGE_SIZE, |offset| offset + 1));
        offset.map(|offset| offset as u8)
    }

    fn crc16(&mut self, crc: u16, bytes: &[u8]) -> u16 {
        self.spend(CRC16_CYCLES_PER_BYTE * checked_length(bytes));
        crc16_from(crc, bytes)
    }

    fn flash_crc32(&mut self, crc: u32, page: Page, length: usize) -> u32 {
        self.spend(CRC32_CYCLES_PER_BYTE * length);
        crc32_from(crc, &self.flash.page(page)[..length])
    }

    fn montgomery_row(
        &mut self,
        (sum, top): (&mut PageData, u8),
        (a, b): (&PageData, u8),
        (n, m): (&PageData, u8),
    ) -> u8 {
        self.spend(MONTGOMERY_CYCLES_PER_BYTE * PAGE_SIZE);
        // Eight bytes at a time, since campaigns check thousands of signatures.
        let word =
            |number: &PageData, i: usize| u128::from(u64::from_le_bytes(number.as_chunks().0[i]));
        let mut carry = 0;
        for i in 0..PAGE_SIZE / 8 {
            carry += word(sum, i) + word(a, i) * u128::from(b) + word(n, i) * u128::from(m);
            sum.as_chunks_mut().0[i] = (carry as u64).to_le_bytes();
            carry >>= 64;
        }
        carry += u128::from(top);
        sum.copy_within(1.., 0);
        sum[PAGE_SIZE - 1] = carry as u8;
        (carry >> 8) as u8
    }
}
