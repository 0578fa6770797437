//! `elmbflash bootloader`.

use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_images::{
    BootloaderOptions, DrivenPin, ImageError, PublicKey, ReadyBootloader, ready_bootloader_with,
};
use elmbflash_protocol::Chip;
use serde::Serialize;
use serde_json::json;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::Output;
use crate::options::image_file::read_keys_in;
use crate::report::Report;
use crate::values;

const CALIBRATION_WARNING: &str = "an ISP chip erase wipes the EEPROM, and with it the calibration \
    that only the factory can redo, unless the EESAVE fuse is set. The command sets it before it \
    erases; back the EEPROM up first all the same";

const JTAG_WARNING: &str = "the high fuse 0x90 turns JTAG on, which takes the pins PF4 to PF7 from \
    an application that had it off. Read the board's value with `avrdude -U hfuse:r:-:h` and give \
    it as --high-fuse";

const LOCK_BITS_NOTE: &str = "avrdude before 6.4 reads the lock bits back as 0x2F (2Fh) and reports \
    a mismatch; they are set all the same.";

/// In the high fuse: 0 allows ISP programming.
const SPIEN: u8 = 0x20;

#[derive(Args)]
pub struct Bootloader {
    /// at90can64 or at90can128
    #[arg(long, value_parser = values::chip)]
    chip: Chip,

    /// The CPU clock
    #[arg(long, value_name = "FREQUENCY", default_value = "4MHz", value_parser = values::clock)]
    clock: u32,

    /// The CAN bit rate
    #[arg(long, value_name = "RATE", default_value = "125k", value_parser = values::bitrate)]
    bitrate: u32,

    /// Write the secure bootloader, which takes only images signed with this key's private half
    #[arg(long, value_name = "PUBLIC.pem")]
    key: Option<PathBuf>,

    /// If the file of --key holds several keys, take the first
    #[arg(long, requires = "key")]
    first_key: bool,

    /// Also refuse images whose security counter (`sign --counter`) is below the installed one's
    #[arg(long, requires = "key")]
    anti_rollback: bool,

    /// Drive a pin while the bootloader is in control, as in PD7=low for a transceiver's standby
    /// input; may be repeated
    #[arg(long = "pin", value_name = "PIN=LEVEL", value_parser = pin)]
    pins: Vec<DrivenPin>,

    /// The board's present high fuse, such as 0xD9; only its boot bits and EESAVE are changed
    #[arg(long, value_name = "BYTE", value_parser = fuse)]
    high_fuse: Option<u8>,

    /// The Intel HEX file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

#[derive(Serialize)]
struct Fields<'a> {
    output: &'a str,
    chip: &'static str,
    clock: u32,
    bitrate: u32,
    sample_point: f64,
    key_id: Option<String>,
    anti_rollback: bool,
    pins: Vec<String>,
    high_fuse: u8,
    lock_bits: u8,
    avrdude: String,
}

impl Bootloader {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let Self { chip, clock, bitrate, .. } = self;
        let key = self.key.as_deref().map(|path| self.read_key(path)).transpose()?;
        let mut options = BootloaderOptions::default();
        options.pins.clone_from(&self.pins);
        (options.high_fuse, options.anti_rollback) = (self.high_fuse, self.anti_rollback);
        let ready = ready_bootloader_with(chip, clock, bitrate, key.as_ref(), &options)?;
        let output = Output::new(&self.output, self.key.as_deref().as_slice())?;
        if output.is_binary() {
            return Err(Failure::new(
                Kind::Usage,
                "a raw binary cannot say that the bootloader lies at the top of the flash",
                "name a .hex file",
            ));
        }
        output.write(ready.image.to_hex().as_bytes())?;
        console.warn(CALIBRATION_WARNING);
        self.warn_of_fuse(console, &ready);

        let file = self.output.to_string_lossy();
        let command = ready.avrdude_command(&file);
        let key_id = key.map(|key| format!("{:08x}", key.id()));
        let extra = if self.anti_rollback { " with anti-rollback" } else { "" };
        let kind = key_id
            .as_ref()
            .map_or("bootloader".into(), |id| format!("secure bootloader{extra}, key {id},"));
        let pins: Vec<String> = self.pins.iter().map(ToString::to_string).collect();
        let driving =
            if pins.is_empty() { String::new() } else { format!(", driving {}", pins.join(", ")) };
        let sample_point = f64::from(ready.timing.sample_point()) / 10.0;
        let text = format!(
            "{file}: {kind} for the {chip} at {} MHz and {} kbit/s (sampled at {sample_point}%){driving}\n\
             Install it with your programmer's name in place of PROGRAMMER. This sets the boot \
             fuses, EESAVE and the lock bits, and leaves the clock fuses alone:\n  {command}\n{LOCK_BITS_NOTE}",
            f64::from(clock) / 1e6,
            f64::from(bitrate) / 1e3,
        );
        let fields = Fields {
            output: &file,
            chip: chip.name(),
            clock,
            bitrate,
            sample_point,
            key_id,
            anti_rollback: self.anti_rollback,
            pins,
            high_fuse: ready.high_fuse,
            lock_bits: ReadyBootloader::LOCK_BITS,
            avrdude: command,
        };
        Ok(Report::new(text, json!(fields)))
    }

    /// Only an ISP programmer can change the key later, so it is never guessed.
    fn read_key(&self, path: &Path) -> Result<PublicKey, Failure> {
        let mut keys = read_keys_in(path)?;
        if keys.len() > 1 && !self.first_key {
            return Err(Failure::new(
                Kind::Image,
                format!("{} holds {} keys, and a bootloader takes one", path.display(), keys.len()),
                format!(
                    "give a file with one key, or add --first-key to take {:08x}",
                    keys[0].id()
                ),
            ));
        }
        Ok(keys.swap_remove(0))
    }

    fn warn_of_fuse(&self, console: &Console, ready: &ReadyBootloader) {
        if self.high_fuse.is_none() {
            console.warn(JTAG_WARNING);
        }
        if ready.high_fuse & SPIEN != 0 {
            console.warn(
                "this high fuse turns ISP programming off (SPIEN), so no ISP programmer can have \
                 read it: check that it is not the low or the extended fuse",
            );
        }
        for pin in self.pins.iter().filter(|pin| pin.is_jtag() && ready.enables_jtag()) {
            console.warn(format!(
                "{pin} has no effect while JTAG is on, as this high fuse leaves it: give a \
                 --high-fuse with bit 6 set"
            ));
        }
    }
}

fn pin(text: &str) -> Result<DrivenPin, String> {
    text.parse().map_err(|error: ImageError| format!("{error}; {}", error.help()))
}

/// Always hexadecimal, as every tool prints fuses: `90` is 0x90.
fn fuse(text: &str) -> Result<u8, String> {
    let text = text.to_ascii_lowercase();
    let digits = text.strip_prefix("0x").or(text.strip_suffix('h')).unwrap_or(&text);
    let is_byte = digits.len() == 2 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    let byte = u8::from_str_radix(digits, 16).ok().filter(|_| is_byte);
    byte.ok_or_else(|| "give two hexadecimal digits, such as 0xD9".to_owned())
}
