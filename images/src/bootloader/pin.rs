//! The port pins that a bootloader drives while it is in control.

use std::fmt;
use std::str::FromStr;

use elmbflash_protocol::settings::PINS_SIZE;

use crate::{ErrorKind, ImageError};

/// A pin and its level, written as in `PD7=low`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DrivenPin {
    /// `A` to `G`.
    port: u8,
    bit: u8,
    high: bool,
}

impl DrivenPin {
    /// Whether it is one of PF4 to PF7, which no program can drive while JTAG is on.
    pub fn is_jtag(self) -> bool {
        self.port == b'F' && self.bit >= 4
    }

    fn name(self) -> String {
        format!("P{}{}", char::from(self.port), self.bit)
    }
}

impl FromStr for DrivenPin {
    type Err = ImageError;

    fn from_str(text: &str) -> Result<Self, ImageError> {
        let refuse = |cause: &str, help| Err(ImageError::new(ErrorKind::Setting, cause, help));
        let text = text.to_ascii_uppercase();
        let (name, high) = match text.split_once('=') {
            Some((name, "LOW" | "0")) => (name, false),
            Some((name, "HIGH" | "1")) => (name, true),
            _ => return refuse("a pin needs a level", "write it as PD7=low or PD4=high"),
        };
        match *name.as_bytes() {
            [b'P', b'D', b'5' | b'6'] => refuse(
                "PD5 and PD6 are the CAN controller's own TXCAN and RXCAN",
                "name the pin that goes to the transceiver's enable or standby input",
            ),
            [b'P', port @ b'A'..=b'F', bit @ b'0'..=b'7']
            | [b'P', port @ b'G', bit @ b'0'..=b'4'] => Ok(Self { port, bit: bit - b'0', high }),
            _ => refuse("the AT90CAN has no such pin", "choose from PA0 to PF7 and PG0 to PG4"),
        }
    }
}

impl fmt::Display for DrivenPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.name(), if self.high { "high" } else { "low" })
    }
}

/// The bytes at [`settings::pins`](elmbflash_protocol::settings::pins).
pub(super) fn setting(pins: &[DrivenPin]) -> Result<[u8; PINS_SIZE as usize], ImageError> {
    let mut registers = [0; PINS_SIZE as usize];
    for pin in pins {
        let [levels, outputs] = &mut registers.as_chunks_mut().0[usize::from(b'G' - pin.port)];
        if *outputs & 1 << pin.bit != 0 {
            let cause = format!("{} is given twice", pin.name());
            return Err(ImageError::new(ErrorKind::Setting, cause, "give each pin one level"));
        }
        *outputs |= 1 << pin.bit;
        *levels |= u8::from(pin.high) << pin.bit;
    }
    Ok(registers.map(|register: u8| !register))
}
