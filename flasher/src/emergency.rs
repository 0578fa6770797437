//! Emergency messages in words.

use std::fmt;

use elmbflash_protocol::emergency::Emergency as LifeCycle;
use elmbflash_protocol::{Chip, emergency};

/// The eight bytes of an emergency message. It displays as a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Emergency(pub [u8; 8]);

impl Emergency {
    /// CiA 301's error code.
    pub fn code(self) -> u16 {
        u16::from_le_bytes([self.0[0], self.0[1]])
    }

    /// Why the chip was last reset, in words, if this emergency tells.
    pub fn reset_cause(self) -> Option<String> {
        let flags = match (self.code(), self.0[3]) {
            (0x5000, 0xFE) => self.0[6],
            (0x5000, 0xF0) => self.0[4],
            _ => return None,
        };
        if flags == 0 {
            return Some("a jump from the application".into());
        }
        let names = ["power-on", "external reset", "brown-out", "watchdog", "JTAG reset"];
        let causes: Vec<_> = (0..)
            .zip(names)
            .filter(|(bit, _)| flags >> bit & 1 != 0)
            .map(|(_, name)| name)
            .collect();
        Some(if causes.is_empty() { format!("MCUSR {flags:02X}h") } else { causes.join(" and ") })
    }

    /// The chip that a bootloader's announcement names. The manuals print the ATmega128's bytes
    /// for other chips too, so those say nothing.
    pub(crate) fn chip(self) -> Option<Chip> {
        [Chip::At90can32, Chip::At90can64, Chip::At90can128].into_iter().find(|&chip| {
            self.code() == 0x5000 && emergency::in_control(chip, 0)[3..6] == self.0[3..6]
        })
    }

    fn meaning(self) -> &'static str {
        match LifeCycle::parse(&self.0) {
            Some(LifeCycle::InControl { .. }) => "the bootloader is in control",
            Some(LifeCycle::CannotStart) => "the bootloader cannot start the application",
            Some(LifeCycle::NoBootloader) => "there is no bootloader",
            None => match (self.code(), self.0[3]) {
                (0x0000, _) => "an error has cleared",
                (0x5000, 0x01..=0x04) => "the ADC fails",
                (0x5000, 0x30) => "the program in flash fails its CRC",
                (0x5000, 0x41) => "an EEPROM write failed",
                (0x5000, 0x42) => "an EEPROM read failed, so stored settings were rejected",
                (0x5000, 0xF0) => "irregular reset",
                (0x5000, _) => "hardware fault, which the module's manual explains",
                (0x8100, _) => "CAN communication errors",
                (0x8110, _) => "CAN buffer overrun: frames were lost",
                (0x8130, _) => "life guarding timed out",
                (0x8210, _) => "a PDO had too few bytes",
                _ => "an emergency that the module's manual explains",
            },
        }
    }
}

impl fmt::Display for Emergency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.meaning())?;
        if let Some(cause) = self.reset_cause() {
            write!(f, ", after {cause}")?;
        }
        write!(f, " ({:04X}h, {:02X}h)", self.code(), self.0[3])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reset_causes_are_put_in_words() {
        let announcement = Emergency(emergency::in_control(Chip::At90can64, 0x09));
        assert_eq!(
            announcement.to_string(),
            "the bootloader is in control, after power-on and watchdog (5000h, FEh)"
        );
        assert_eq!(announcement.chip(), Some(Chip::At90can64));
        let irregular = Emergency([0x00, 0x50, 0x80, 0xF0, 0x04, 0, 0, 0x80]);
        assert_eq!(irregular.reset_cause().as_deref(), Some("brown-out"));
        assert_eq!(Emergency([0x10, 0x81, 0, 0, 0, 0, 0, 0]).reset_cause(), None);
    }
}
