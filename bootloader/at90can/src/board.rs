//! The chip as the bootloader's [`Board`].

use elmbflash_bootloader::{Board, Channel, Frame};
use elmbflash_protocol::{ByteAddress, Chip, Page, PageData, settings};

use crate::can::{self, Identifier};
use crate::clock::Clock;
use crate::flash::{self, Operation};
use crate::receiver::Receiver;
use crate::{CHIP, crc, eeprom, montgomery, peripherals, registers, set, sha256};

/// The chip. `SECURE` chooses the bootloader that takes signed images only, and `ANTI_ROLLBACK`
/// the one of those that keeps a security counter.
pub struct At90can<const SECURE: bool, const ANTI_ROLLBACK: bool = false> {
    clock: Clock,
    receiver: Receiver,
    hash_scratch: [u8; 32],
}

impl<const SECURE: bool, const ANTI_ROLLBACK: bool> At90can<SECURE, ANTI_ROLLBACK> {
    /// Touches nothing until [`start`](Self::start).
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self { clock: Clock::new(), receiver: Receiver::new(), hash_scratch: [0; 32] }
    }

    /// Takes the chip over, from a reset or from the application.
    pub fn start(&mut self) {
        // The application may have jumped here in the middle of an EEPROM write.
        while eeprom::is_busy() {}
        peripherals::stop();
        peripherals::drive_pins(settings::pins(SECURE));
        self.clock.start();
        can::enable(flash::bit_timing());
        self.receiver.start();
    }

    #[inline(never)]
    fn program(&mut self, operation: Operation, page: Page) {
        flash::start(operation, page);
        while flash::is_busy() {
            self.receiver.poll();
        }
        flash::enable_reading();
        while flash::is_busy() {}
    }
}

impl<const SECURE: bool, const ANTI_ROLLBACK: bool> Board for At90can<SECURE, ANTI_ROLLBACK> {
    #[inline(always)]
    fn chip(&self) -> Chip {
        CHIP
    }

    #[inline(always)]
    fn is_secure(&self) -> bool {
        SECURE
    }

    #[inline(always)]
    fn is_anti_rollback(&self) -> bool {
        ANTI_ROLLBACK
    }

    #[inline(always)]
    fn offers_trial(&self) -> bool {
        true
    }

    #[inline(always)]
    fn block_segments(&mut self) -> u8 {
        flash::setting(settings::BLOCK_SEGMENTS)
    }

    #[inline(always)]
    fn take_pending_stop(&mut self) -> bool {
        let note = registers!(CPU).gpior1();
        let is_pending = note.read().bits() == settings::PENDING_STOP;
        set!(note, 0);
        is_pending
    }

    fn reset_flags(&self) -> u8 {
        registers!(CPU).mcusr().read().bits()
    }

    fn ticks(&mut self) -> u8 {
        self.receiver.poll();
        self.clock.ticks()
    }

    #[inline(always)]
    fn listen(&mut self, channel: Channel, id: u16) {
        self.receiver.listen(channel, id);
    }

    fn receive(&mut self, frame: &mut Frame) -> bool {
        self.receiver.pop(frame)
    }

    fn can_send(&mut self) -> bool {
        can::can_send()
    }

    fn send(&mut self, id: u16, data: &[u8; 8], length: u8) {
        can::send(Identifier::new(id), data, length);
    }

    #[inline(never)]
    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]) {
        flash::read(from, into);
        self.receiver.poll();
    }

    #[inline(always)]
    fn flash_byte(&mut self, page: Page, offset: u8) -> u8 {
        flash::byte(page, offset)
    }

    #[inline(always)]
    fn flash_bytes<const N: usize>(&mut self, from: ByteAddress) -> [u8; N] {
        flash::bytes(from)
    }

    #[inline(never)]
    fn read_page(&mut self, page: Page, into: &mut PageData) {
        self.read_flash(page.start(), into);
    }

    fn erase_page(&mut self, page: Page) {
        self.program(Operation::Erase, page);
    }

    fn write_page(&mut self, page: Page, data: &PageData) {
        flash::load_buffer(data);
        self.program(Operation::Write, page);
    }

    fn read_eeprom(&mut self, address: u16) -> u8 {
        eeprom::read(address)
    }

    fn write_eeprom(&mut self, address: u16, value: u8) {
        eeprom::start_write(address, value);
        while eeprom::is_busy() {
            self.receiver.poll();
        }
    }

    fn sha256_compress(&mut self, state: &mut [u8; 32], block: &mut [u8; 64]) {
        sha256::compress(state, block, &mut self.hash_scratch, || self.receiver.poll());
    }

    #[inline(never)]
    fn first_difference(&mut self, page: Page, data: &PageData) -> Option<u8> {
        self.receiver.poll();
        flash::first_difference(page, data)
    }

    #[inline(always)]
    fn is_blank(&mut self, page: Page) -> bool {
        self.receiver.poll();
        flash::is_blank(page)
    }

    fn crc16(&mut self, crc: u16, bytes: &[u8]) -> u16 {
        self.receiver.poll();
        crc::crc16(crc, bytes)
    }

    fn flash_crc32(&mut self, crc: u32, page: Page, length: usize) -> u32 {
        let crc = crc::flash_crc32(crc, page, length);
        self.receiver.poll();
        crc
    }

    #[inline(never)]
    fn subtract(&mut self, difference: &mut PageData, a: &PageData, b: &PageData) -> bool {
        montgomery::subtract(difference, a, b)
    }

    #[inline(always)]
    fn montgomery_row(
        &mut self,
        sum: (&mut PageData, u8),
        a: (&PageData, u8),
        n: (&PageData, u8),
    ) -> u8 {
        let top = montgomery::row(sum, a, n);
        self.receiver.poll();
        top
    }
}
