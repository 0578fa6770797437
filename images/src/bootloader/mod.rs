//! Turns a prebuilt bootloader into one for a board, by filling in its
//! [`settings`](elmbflash_protocol::settings).

mod pin;
mod timing;

use std::ops::RangeInclusive;

use elmbflash_protocol::manifest::SIGNATURE_SIZE;
use elmbflash_protocol::{Chip, settings};
use rsa::BoxedUint;
use rsa::traits::PublicKeyParts;

use crate::sign::CHIP_BITS;
use crate::{ErrorKind, Image, ImageError, PublicKey};
pub use pin::DrivenPin;
pub use timing::BitTiming;

/// Any slower, and the timer is too coarse for the 4 s window.
const CLOCKS: RangeInclusive<u32> = 100_000..=16_000_000;

/// In the high fuse: EESAVE, BOOTSZ1, BOOTSZ0 and BOOTRST, all of which are to be 0.
const BOOT_BITS_AND_EESAVE: u8 = 0x0F;
/// In the high fuse: 0 turns JTAG on.
const JTAGEN: u8 = 0x40;

/// What a board may need beyond [`ready_bootloader`]'s arguments. The default is nothing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BootloaderOptions {
    /// Driven while the bootloader is in control, and released before the application starts.
    pub pins: Vec<DrivenPin>,
    /// The board's present high fuse, of which all but the boot bits and EESAVE are kept.
    pub high_fuse: Option<u8>,
    /// Refuse images below the security counter. This needs a key.
    pub anti_rollback: bool,
}

/// A bootloader for one chip, clock and bit rate, to be installed with an ISP programmer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadyBootloader {
    /// The boot section's contents.
    pub image: Image,
    /// The bit timing that it uses.
    pub timing: BitTiming,
    /// The high fuse to program.
    pub high_fuse: u8,
    chip: Chip,
}

/// The bootloader for `chip` running at `clock` Hz, on a bus at `bitrate` bit/s. With a `key` it is
/// the secure one, which takes only images signed by that key.
pub fn ready_bootloader(
    chip: Chip,
    clock: u32,
    bitrate: u32,
    key: Option<&PublicKey>,
) -> Result<ReadyBootloader, ImageError> {
    ready_bootloader_with(chip, clock, bitrate, key, &BootloaderOptions::default())
}

/// [`ready_bootloader`] with `options`.
pub fn ready_bootloader_with(
    chip: Chip,
    clock: u32,
    bitrate: u32,
    key: Option<&PublicKey>,
    options: &BootloaderOptions,
) -> Result<ReadyBootloader, ImageError> {
    if options.anti_rollback && key.is_none() {
        return Err(ImageError::new(
            ErrorKind::Setting,
            "anti-rollback needs signed images, as only a signature protects the counter",
            "give the public key as well",
        ));
    }
    let mut image = prebuilt(chip, key.is_some(), options.anti_rollback)?;
    if !CLOCKS.contains(&clock) {
        return Err(ImageError::new(
            ErrorKind::Setting,
            format!("a clock of {} MHz is outside 0.1 to 16 MHz", f64::from(clock) / 1e6),
            "give the CPU's clock with its unit, after any division by 8, such as 4MHz",
        ));
    }
    let timing = BitTiming::new(clock, bitrate)?;
    let cycles_per_count = settings::TIMER_PRESCALER * u32::from(settings::TICKS_PER_SECOND);
    let counts_per_tick = ((clock + cycles_per_count / 2) / cycles_per_count) as u16;

    let mut fill = |offset: u32, bytes: &[u8]| {
        let at = (chip.boot_start().0 + offset) as usize;
        image.bytes[at..][..bytes.len()].copy_from_slice(bytes);
    };
    fill(settings::BIT_TIMING, &timing.registers());
    fill(settings::TIMER_COUNTS_PER_TICK, &counts_per_tick.to_le_bytes());
    fill(settings::pins(key.is_some()), &pin::setting(&options.pins)?);
    if let Some(key) = key {
        let [modulus, r_squared] = montgomery_constants(key)?;
        fill(settings::KEY_INVERSE, &[negative_inverse(modulus[0])]);
        fill(settings::KEY_MODULUS, &modulus);
        fill(settings::KEY_R_SQUARED, &r_squared);
    } else {
        fill(settings::BLOCK_SEGMENTS, &[settings::block_segments(bitrate)]);
    }
    let high_fuse = options.high_fuse.unwrap_or(ReadyBootloader::HIGH_FUSE) & !BOOT_BITS_AND_EESAVE;
    Ok(ReadyBootloader { image, timing, high_fuse, chip })
}

impl ReadyBootloader {
    /// The high fuse unless the board's own is given.
    ///
    /// BOOTRST, an 8 KiB boot section and EESAVE. The other bits are as from the factory: ISP and
    /// JTAG on, on-chip debugging off, and the watchdog not forced on. No clock fuse is among them.
    pub const HIGH_FUSE: u8 = 0x90;
    /// SPM may not write the boot section. The application may still read it, as NIKHEF's do.
    pub const LOCK_BITS: u8 = 0xEF;

    /// Whether [`high_fuse`](Self::high_fuse) turns JTAG on, which takes the pins PF4 to PF7.
    pub fn enables_jtag(&self) -> bool {
        self.high_fuse & JTAGEN == 0
    }

    /// The shell command that installs `file`. It runs avrdude twice, because avrdude erases the
    /// chip before it writes any fuse, and EESAVE has to be in force by then.
    pub fn avrdude_command(&self, file: &str) -> String {
        let part = if self.chip == Chip::At90can64 { "c64" } else { "c128" };
        let avrdude = format!("avrdude -c PROGRAMMER -p {part}");
        let is_plain = |c: char| c.is_alphanumeric() || "._-/:".contains(c);
        let flash = if file.chars().all(is_plain) {
            format!("flash:w:{file}:i")
        } else if cfg!(windows) {
            format!("\"flash:w:{file}:i\"")
        } else {
            format!("'flash:w:{}:i'", file.replace('\'', r"'\''"))
        };
        format!(
            "{avrdude} -U hfuse:w:{:#04X}:m && {avrdude} -U {flash} -U lock:w:{:#04X}:m",
            self.high_fuse,
            Self::LOCK_BITS
        )
    }
}

fn prebuilt(chip: Chip, secure: bool, anti_rollback: bool) -> Result<Image, ImageError> {
    let hex = match (chip, secure) {
        (Chip::At90can64, false) => include_str!("../../prebuilt/bootloader-at90can64.hex"),
        (Chip::At90can128, false) => include_str!("../../prebuilt/bootloader-at90can128.hex"),
        (Chip::At90can64, true) if anti_rollback => {
            include_str!("../../prebuilt/anti-rollback-bootloader-at90can64.hex")
        }
        (Chip::At90can128, true) if anti_rollback => {
            include_str!("../../prebuilt/anti-rollback-bootloader-at90can128.hex")
        }
        (Chip::At90can64, true) => include_str!("../../prebuilt/secure-bootloader-at90can64.hex"),
        (Chip::At90can128, true) => include_str!("../../prebuilt/secure-bootloader-at90can128.hex"),
        _ => {
            return Err(ImageError::new(
                ErrorKind::Setting,
                format!("there is no bootloader for the {chip}"),
                "choose at90can64 or at90can128; other chips are updated through NIKHEF's bootloader",
            ));
        }
    };
    Image::parse("the bootloader", hex.as_bytes())
}

/// The modulus n and 2⁴⁰⁹⁶ mod n, low byte first.
fn montgomery_constants(key: &PublicKey) -> Result<[Vec<u8>; 2], ImageError> {
    if key.bits() != CHIP_BITS {
        return Err(ImageError::new(
            ErrorKind::Key,
            format!(
                "the key has {} bits, and the chip takes {CHIP_BITS}-bit keys only",
                key.bits()
            ),
            "make one with `elmbflash keygen` or `openssl genrsa 2048`",
        ));
    }
    let modulus = key.parts().n();
    let power = BoxedUint::one_with_precision(2 * CHIP_BITS + 1) << (2 * CHIP_BITS);
    let r_squared = power.rem_vartime(modulus);
    Ok([modulus.as_ref(), &r_squared].map(|number| number.to_le_bytes()[..SIGNATURE_SIZE].to_vec()))
}

/// −n⁻¹ mod 256.
fn negative_inverse(n: u8) -> u8 {
    (0..=u8::MAX).find(|m| m.wrapping_mul(n) == u8::MAX).expect("an RSA modulus is odd")
}
