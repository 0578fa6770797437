//! What the bootloader needs from a chip.

use elmbflash_protocol::{
    ByteAddress, Chip, ERASED, PAGE_SIZE, Page, PageData, crc16_from, crc32_from, sdo,
};

/// Which of the bootloader's three identifiers a frame came on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Channel {
    /// Network management.
    Nmt = 0,
    /// SDO requests to this node.
    Sdo,
    /// The stream's data and polls.
    Stream,
}

/// A received data frame with an 11-bit identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Frame {
    /// Where it came.
    pub channel: Channel,
    /// How many bytes of `data` count: 0 to 8.
    pub length: u8,
    /// The data; anything beyond `length`.
    pub data: [u8; 8],
}

/// A chip, as the bootloader sees it.
///
/// Every call may take a while, but the board keeps receiving frames meanwhile, in order, up to
/// [`Board::QUEUE`] of them, and keeps the watchdog quiet. The methods with a default body are
/// the hot loops, which a chip replaces with faster ones.
pub trait Board {
    /// Received frames that a board holds: one SDO block.
    const QUEUE: usize = 127;

    /// Which chip this is.
    fn chip(&self) -> Chip;

    /// Whether only signed images are taken; the key then stands in the boot section. On a real
    /// chip this is a constant, so the other kind's code is compiled out.
    fn is_secure(&self) -> bool;

    /// Whether a secure bootloader also refuses images below its security counter.
    fn is_anti_rollback(&self) -> bool {
        false
    }

    /// Whether the code that starts the application heeds
    /// [`Bootloader::is_trial`](crate::Bootloader::is_trial).
    fn offers_trial(&self) -> bool {
        false
    }

    /// Segments in each block of an SDO block download: 1 to 127.
    fn block_segments(&mut self) -> u8 {
        sdo::BLOCK_SEGMENTS
    }

    /// Whether the application left a [`PENDING_STOP`](elmbflash_protocol::settings::PENDING_STOP),
    /// which is forgotten then.
    fn take_pending_stop(&mut self) -> bool {
        false
    }

    /// MCUSR as found: 0 after a jump from the application.
    fn reset_flags(&self) -> u8;

    /// [`TICKS_PER_SECOND`](elmbflash_protocol::settings::TICKS_PER_SECOND) since the start,
    /// wrapping.
    fn ticks(&mut self) -> u8;

    /// From now on, frames with identifier `id` arrive on `channel`, in place of the identifier
    /// before. [`Channel::Nmt`] is always on, and wins over the others, as `Sdo` does over `Stream`.
    fn listen(&mut self, channel: Channel, id: u16);

    /// Moves the oldest received frame into `frame`, if there is one.
    fn receive(&mut self, frame: &mut Frame) -> bool;

    /// Whether the last frame sent has left the wire. Alone on the bus, it never does.
    fn can_send(&mut self) -> bool;

    /// Starts sending the first `length` bytes of `data`. Called only when [`Board::can_send`].
    fn send(&mut self, id: u16, data: &[u8; 8], length: u8);

    /// Fills `into`, which is at most 256 bytes long. Addresses wrap at the end of flash.
    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]);

    /// Erases an application page, and waits for it.
    fn erase_page(&mut self, page: Page);

    /// Writes an application page, which only clears bits, and waits for it.
    fn write_page(&mut self, page: Page, data: &PageData);

    /// Reads the EEPROM.
    fn read_eeprom(&mut self, address: u16) -> u8;

    /// Writes the EEPROM, and waits for it.
    fn write_eeprom(&mut self, address: u16, value: u8);

    /// SHA-256's compression function. `state` is the hash as its 32 bytes would be printed.
    /// `block` may be overwritten.
    fn sha256_compress(&mut self, state: &mut [u8; 32], block: &mut [u8; 64]);

    /// One byte of flash.
    fn flash_byte(&mut self, page: Page, offset: u8) -> u8 {
        let mut byte = [0];
        self.read_flash(page.byte(offset), &mut byte);
        byte[0]
    }

    /// Up to three bytes of flash, all in one page.
    fn flash_bytes<const N: usize>(&mut self, from: ByteAddress) -> [u8; N] {
        let mut bytes = [0; N];
        self.read_flash(from, &mut bytes);
        bytes
    }

    /// One page of flash.
    fn read_page(&mut self, page: Page, into: &mut PageData) {
        self.read_flash(page.start(), into);
    }

    /// Where `page` first differs from `data`.
    fn first_difference(&mut self, page: Page, data: &PageData) -> Option<u8> {
        let mut stored = [0; PAGE_SIZE];
        self.read_flash(page.start(), &mut stored);
        stored.iter().zip(data).position(|(a, b)| a != b).map(|offset| offset as u8)
    }

    /// Whether `page` is erased.
    fn is_blank(&mut self, page: Page) -> bool {
        self.first_difference(page, &[ERASED; PAGE_SIZE]).is_none()
    }

    /// [`crc16_from`] over at most 256 bytes.
    fn crc16(&mut self, crc: u16, bytes: &[u8]) -> u16 {
        crc16_from(crc, bytes)
    }

    /// [`crc32_from`] over the first `length` bytes of `page`.
    fn flash_crc32(&mut self, crc: u32, page: Page, length: usize) -> u32 {
        let mut stored = [0; PAGE_SIZE];
        self.read_flash(page.start(), &mut stored);
        crc32_from(crc, &stored[..length])
    }

    /// `difference = a - b` on numbers stored low byte first, and whether that borrowed.
    fn subtract(&mut self, difference: &mut PageData, a: &PageData, b: &PageData) -> bool {
        let mut borrow = false;
        for ((difference, a), b) in difference.iter_mut().zip(a).zip(b) {
            let wide = i16::from(*a) - i16::from(*b) - i16::from(borrow);
            (*difference, borrow) = (wide as u8, wide < 0);
        }
        borrow
    }

    /// One row of a Montgomery multiplication, on numbers stored low byte first:
    /// `sum = (sum + a × b + n × m) / 256`, where `top` is byte 256 of `sum`, before and after,
    /// and `m` is such that the division is exact.
    fn montgomery_row(
        &mut self,
        (sum, top): (&mut PageData, u8),
        (a, b): (&PageData, u8),
        (n, m): (&PageData, u8),
    ) -> u8 {
        let mut carry = 0u32;
        for i in 0..PAGE_SIZE {
            carry +=
                u32::from(sum[i]) + u32::from(a[i]) * u32::from(b) + u32::from(n[i]) * u32::from(m);
            if i > 0 {
                sum[i - 1] = carry as u8;
            }
            carry >>= 8;
        }
        carry += u32::from(top);
        sum[PAGE_SIZE - 1] = carry as u8;
        (carry >> 8) as u8
    }
}
