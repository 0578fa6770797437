//! The application's view of its own flash, and the CRC behind object 3000h.

use core::arch::asm;
use core::task::Poll;

pub(crate) const BOOT_START: u32 = if cfg!(feature = "at90can128") { 0x1_E000 } else { 0xE000 };

/// The application section's last three bytes hold the length of code and CRC.
const TRAILER: u32 = BOOT_START - 3;

/// Loads `{byte}` from `{bank}`:Z, and advances both. Interrupts are off meanwhile, since a handler
/// that Rust compiles does not preserve RAMPZ.
#[cfg(feature = "at90can128")]
macro_rules! load {
    () => {
        "in r0, 0x3F \n cli \n out 0x3B, {bank} \n elpm {byte}, Z+ \n in {bank}, 0x3B \n out 0x3F, r0"
    };
}
#[cfg(not(feature = "at90can128"))]
macro_rules! load {
    () => {
        "lpm {byte}, Z+ ; There is no {bank} to select."
    };
}

/// Why an image's CRC cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealError {
    /// The image has no CRC.
    NoCrc,
    /// The image's length is impossible.
    BadLength,
}

impl SealError {
    /// The SDO abort code that says so.
    pub const fn abort_code(self) -> u32 {
        match self {
            Self::NoCrc => 0x0601_0000,
            Self::BadLength => 0x0606_0000,
        }
    }
}

/// Object 3000h:3: the CRC that follows the code.
#[inline(never)]
pub fn stored_crc() -> Result<u16, SealError> {
    let length = sealed_length()?;
    Ok(read_pair(length - 2).swap_bytes())
}

/// Object 3000h:1: checks the flash against its CRC, a piece at a time.
#[derive(Clone, Copy)]
pub struct FlashCheck {
    piece: u8,
    next: u32,
    crc: u16,
}

impl FlashCheck {
    /// A check whose every step takes under 1 ms at `clock_hz`, if that is 1 MHz or more.
    pub const fn new(clock_hz: u32) -> Self {
        // A byte takes up to 24 cycles, and a step about 400 more.
        let piece = match (clock_hz / 1000).saturating_sub(600) / 26 {
            0 => 1,
            bytes @ 1..=255 => bytes as u8,
            _ => 255,
        };
        Self { piece, next: 0, crc: 0xFFFF }
    }

    /// Checks one piece. After the last one it gives 0 if the flash is good, and begins again.
    pub fn step(&mut self) -> Poll<Result<u16, SealError>> {
        let length = sealed_length()?;
        let left = length.wrapping_sub(self.next);
        let is_last = left <= self.piece.into();
        let crc = crc16(self.crc, self.next, if is_last { left as u8 } else { self.piece });
        if !is_last {
            (self.next, self.crc) = (self.next + u32::from(self.piece), crc);
            return Poll::Pending;
        }
        self.restart();
        Poll::Ready(Ok(crc))
    }

    pub(crate) fn restart(&mut self) {
        (self.next, self.crc) = (0, 0xFFFF);
    }
}

#[inline(never)]
fn sealed_length() -> Result<u32, SealError> {
    let bank = read_pair(TRAILER) as u8;
    if bank > 1 {
        return Err(SealError::NoCrc);
    }
    let length = u32::from(bank) << 16 | u32::from(read_pair(TRAILER + 1));
    if (2..=TRAILER).contains(&length) { Ok(length) } else { Err(SealError::BadLength) }
}

/// The two bytes at `address`, the first one low.
#[inline(never)]
pub(crate) fn read_pair(address: u32) -> u16 {
    let pair;
    // SAFETY: reads flash only, and leaves interrupts as they were.
    unsafe {
        asm!(
            load!(),
            "mov {pair:l}, {byte}",
            load!(),
            "mov {pair:h}, {byte}",
            pair = out(reg_pair) pair,
            byte = out(reg) _,
            bank = inout(reg) (address >> 16) as u8 => _,
            inout("Z") address as u16 => _,
            options(nostack),
        );
    }
    pair
}

/// Polynomial 1021h. With `x` the high byte plus the data and `x ^= x >> 4`, the next CRC is
/// `(low << 8) ^ (x << 12) ^ (x << 5) ^ x`. MUL by 16 leaves `x << 4` in r0 and `x >> 4` in r1.
fn crc16(mut crc: u16, from: u32, count: u8) -> u16 {
    if count != 0 {
        // SAFETY: reads flash only, leaves interrupts as they were, and clears r1 again.
        unsafe {
            asm!(
                "1:",
                load!(),
                "eor {byte}, {crc:h}",
                "mul {byte}, {sixteen}",
                "eor {byte}, r1",
                "mul {byte}, {sixteen}",
                "mov {crc:h}, {crc:l}",
                "eor {crc:h}, r0",
                "lsl r0",
                "rol r1",
                "eor {crc:h}, r1",
                "mov {crc:l}, r0",
                "eor {crc:l}, {byte}",
                "dec {count}",
                "brne 1b",
                "clr r1",
                crc = inout(reg_pair) crc,
                byte = out(reg) _,
                bank = inout(reg) (from >> 16) as u8 => _,
                sixteen = in(reg) 16u8,
                count = inout(reg) count => _,
                inout("Z") from as u16 => _,
                options(nostack),
            );
        }
    }
    crc
}
